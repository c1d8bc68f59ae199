"""What is known of the population: its size, and the means of its auxiliaries."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number
from samplepower.base.errors import UnseenLevelError, counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import as_frame, get_column, is_dask
from samplepower.inputs.frames.spreadsheets import check_column
from samplepower.inputs.partitions.passes import Partitions
from samplepower.numerics.linalg import is_dependent, triangular_factor, upper_factor
from samplepower.numerics.merging import added
from samplepower.sampling.weighting.categories import Categories, no_sampled_row

# A frame is read in blocks of about this many numbers, so that it is never copied whole.
_CELLS = 500_000


@stored("permutation.population")
@dataclass(frozen=True)
class Population:
    """The auxiliaries' means, and whatever else is known. A ``size`` of None is unknown.

    ``spread`` is their covariance with the divisor N, and ``given_cov`` one that the user supplied.
    """

    means: FloatArray
    size: float | None
    spread: FloatArray | None = None
    given_cov: FloatArray | None = None
    lowest: FloatArray | None = None
    highest: FloatArray | None = None

    def take(self, columns: list[int]) -> Population:
        """What is known of some of the auxiliaries."""
        if len(columns) == len(self.means):
            return self
        lowest, highest = (None if x is None else x[columns] for x in (self.lowest, self.highest))
        spread = None if self.spread is None else self.spread[np.ix_(columns, columns)]
        return Population(self.means[columns], self.size, spread, None, lowest, highest)

    def cov(self, ddof: int) -> FloatArray:
        if self.given_cov is not None:
            return self.given_cov
        if self.spread is None:
            raise ValueError(
                "slope='population' needs the auxiliaries' covariance in the population. Give "
                "population_cov=, or the whole frame as population=."
            )
        roots = np.sqrt(np.abs(np.diag(self.spread)))
        if not roots.all() or np.linalg.eigvalsh(self.spread / np.outer(roots, roots))[0] < 1e-13:
            raise ValueError(
                "slope='population' needs auxiliaries that are not collinear in the population, as "
                "they are if it lacks a sampled category. Use slope='sample'."
            )
        return self.spread / (1 - ddof / (self.size or math.inf))

    def check_size(self, size: float | None, nobs: int, hint: str) -> None:
        """Refuse another ``size`` than the population's, or a sample that is larger."""
        if size not in (None, self.size):
            raise ValueError(
                f"population_size={size:g}, but the population has {self.size:,.0f} rows."
            )
        if self.size is not None and nobs > self.size:
            raise ValueError(
                f"The sample has {counted(nobs)}, more than the population's {self.size:,.0f}. "
                + hint
            )


def read_size(size: Any) -> float | None:
    if size is None or check_number("population_size", size, at_least=1, infinite=True) == math.inf:
        return size
    return float(size)


def from_frame(frame: Any, sample: Categories, exog: FloatArray) -> Population:
    """Summarise a population's frame, in the sample's columns ``exog``."""
    for term in sample.terms:
        if (empty := ~sample.sampled(term.factors)).any():
            shares, spec = np.zeros(empty.shape), sample.indicators(term, empty)
            shares[empty] = _read_frame(frame, spec, shares[empty]).means
            sample.refuse_unsampled(term, shares)
    return _read_frame(frame, sample.spec, exog[:, 1:].mean(axis=0))


def _read_frame(frame: Any, spec: DesignSpec, centre: FloatArray) -> Population:
    names = spec.column_names[1:]
    if not is_dask(frame):
        return from_blocks(_frame_blocks(frame, spec), names, centre)
    if not hasattr(frame, "columns"):
        raise TypeError(f"population must be a DataFrame; got a Dask {type(frame).__name__}.")
    try:
        columns = [get_column(frame._meta, name).name for name in spec.variables]
    except ValueError as error:
        raise ValueError(f"In the population: {error}") from None

    def sums(part: pd.DataFrame, number: int) -> list[Any]:
        return added(_sums(block, centre) for block in _built(part, spec))

    found = Partitions(frame, columns).reduce(sums, added, "Reading the population")
    return _summarised(found, names, centre)


def _frame_blocks(population: Any, spec: DesignSpec) -> Iterator[FloatArray]:
    """The population's auxiliary columns, some rows at a time."""
    if not (isinstance(population, pd.DataFrame) or hasattr(population, "get_columns")):
        population = as_frame(population, "population")
    if isinstance(population, pd.DataFrame):
        for name in set(spec.variables) & set(population.columns):
            check_column(population, get_column(population, name))
    return _built(population, spec)


def _built(population: Any, spec: DesignSpec) -> Iterator[FloatArray]:
    step = max(_CELLS // len(spec.column_names), 1000)
    for start in range(0, len(population), step):
        try:
            yield spec.transform(getattr(population, "iloc", population)[start : start + step])[
                :, 1:
            ]
        except UnseenLevelError as error:
            factor = spec.factors.get(error.code)
            raise no_sampled_row(
                error.code, error.levels, (factor and factor.levels) or ()
            ) from None
        except ValueError as error:
            raise ValueError(f"In the population: {error}") from None


def _sums(block: FloatArray, centre: FloatArray) -> list[Any]:
    """What some rows add: their number, their gaps, sums about ``centre``, and their extremes."""
    centred, extremes = block - centre, [block.min(axis=0), block.max(axis=0)]
    return [
        len(block),
        np.isnan(block).sum(axis=0),
        centred.sum(axis=0),
        centred.T @ centred,
        extremes,
    ]


def from_blocks(blocks: Iterable[FloatArray], names: list[str], centre: FloatArray) -> Population:
    """Summarise a population in one pass. ``centre``, near its mean, keeps the sums accurate."""
    return _summarised(added(_sums(block, centre) for block in blocks), names, centre)


def _summarised(found: list[Any], names: list[str], centre: FloatArray) -> Population:
    if not found:
        raise ValueError("The population has no rows.")
    size, missing, total, products, extremes = found
    lowest, highest = np.min(extremes, axis=0), np.max(extremes, axis=0)
    if missing.any():
        j = int(missing.argmax())
        raise ValueError(
            f"{names[j]!r} is missing in {counted(int(missing[j]))} of the population, so its mean "
            "there is not known. Fill those values in, or leave it out of the formula."
        )
    spread = products / size - np.outer(total / size, total / size)
    return Population(centre + total / size, float(size), spread, None, lowest, highest)


def independent(
    population: Population, exog: FloatArray, names: list[str], spec: DesignSpec | None
) -> tuple[Population, list[int]]:
    """Leave out the categories that earlier columns determine, as overlapping margins do.

    ``exog`` starts with a constant. Also return the positions of the columns that stay.
    """
    of_levels = np.zeros(len(names), dtype=bool)
    for term in spec.terms if spec else []:
        if spec and all(spec.factors[code].levels is not None for code in term.factors):
            of_levels[term.start : term.stop] = True
    categorical = of_levels | [np.isin(column[:50], (0, 1)).all() for column in exog.T]
    kept, means = list(range(len(names))), np.append(1, population.means)
    if categorical[1:].sum() > 1 and len(exog) > 1:
        factor, j = triangular_factor([exog]), 1
        while j < len(kept):
            if not is_dependent(factor, j):
                j += 1
                continue
            if not categorical[kept[j]]:
                break
            parts = np.linalg.solve(factor[:j, :j], factor[:j, j])
            # Published shares are rounded.
            tolerance = 1e-9 if population.lowest is not None or not parts.any() else 1e-3
            if abs(means[kept[j]] - (implied := parts @ means[kept[:j]])) > tolerance:
                partners = [names[kept[i]] for i in np.flatnonzero(np.abs(parts) > 1e-7) if i]
                raise _disagreement(names[kept[j]], partners, means[kept[j]], implied)
            factor = upper_factor(np.delete(factor, j, axis=1))
            del kept[j]
    population = population.take([j - 1 for j in kept[1:]])
    # A category that the population lacks has the target zero.
    flat = (population.lowest == population.highest) & ~of_levels[kept[1:]]
    if population.lowest is not None and flat.any():
        raise ValueError(
            f"{listed(names[kept[j + 1]] for j in np.flatnonzero(flat))} is constant in the "
            "population, so it cannot calibrate the sample."
        )
    return population, kept


def _disagreement(name: str, partners: list[str], given: float, implied: float) -> ValueError:
    if not partners:
        return ValueError(
            f"{name!r} is constant in the sample, at {implied:.4g}, but its mean in the population "
            f"is {given:.4g}. A category has no sampled row: merge it with another."
        )
    return ValueError(
        f"The margins disagree. In the sample {name!r} is collinear with {listed(partners)}, whose "
        f"population shares make its own {implied:.4g}; but it is {given:.4g}. Correct the "
        "margins or, if some combination has no sampled row, merge categories."
    )

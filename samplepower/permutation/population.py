"""What is known of the population: from its frame, or from means given by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_covariance, check_number
from samplepower.base.errors import UnseenLevelError, counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.encoding import DesignSpec, TermSpec
from samplepower.inputs.frames import as_frame

# A frame is read in pieces of about this many numbers, so that it is never copied whole.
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

    def cov(self, ddof: int) -> FloatArray:
        if self.given_cov is not None:
            return self.given_cov
        if self.spread is None:
            raise ValueError(
                "slope='population' needs the auxiliaries' covariance in the population. Give "
                "population_cov=, or the whole frame as population=."
            )
        return self.spread / (1 - ddof / (self.size or math.inf))


def read_size(size: Any) -> float | None:
    if size is None or check_number("population_size", size, at_least=1, infinite=True) == math.inf:
        return size
    return float(size)


def frame_pieces(population: Any, spec: DesignSpec) -> Iterator[FloatArray]:
    """The population's auxiliary columns, some rows at a time."""
    if not (isinstance(population, pd.DataFrame) or hasattr(population, "get_columns")):
        population = as_frame(population, "population")
    step = max(_CELLS // len(spec.column_names), 1000)
    for start in range(0, len(population), step):
        try:
            yield spec.transform(getattr(population, "iloc", population)[start : start + step])[
                :, 1:
            ]
        except UnseenLevelError as error:
            raise _no_sampled_row(error.code, error.levels) from None
        except ValueError as error:
            raise ValueError(f"In the population: {error}") from None


def _no_sampled_row(code: str, levels: Iterable[Any]) -> ValueError:
    return ValueError(
        f"The population has the category {listed(levels)} of {code!r}, but no sampled row does, "
        "so nothing is known of its outcome. Merge it with another category."
    )


def from_pieces(pieces: Iterable[FloatArray], names: list[str], centre: FloatArray) -> Population:
    """Summarise a population in one pass. ``centre``, near its mean, keeps the sums accurate."""
    p, size = len(names), 0
    total, products, missing = np.zeros(p), np.zeros((p, p)), np.zeros(p, dtype=int)
    lowest, highest = np.full(p, np.inf), np.full(p, -np.inf)
    for piece in pieces:
        size += len(piece)
        missing += np.isnan(piece).sum(axis=0)
        lowest = np.minimum(lowest, piece.min(axis=0))
        highest = np.maximum(highest, piece.max(axis=0))
        piece = piece - centre
        total += piece.sum(axis=0)
        products += piece.T @ piece
    if not size:
        raise ValueError("The population has no rows.")
    if missing.any():
        j = int(missing.argmax())
        raise ValueError(
            f"{names[j]!r} is missing in {counted(int(missing[j]))} of the population, so its mean "
            "there is not known. Fill those values in, or leave it out of the formula."
        )
    constant = [name for name, low, high in zip(names, lowest, highest, strict=True) if low == high]
    if constant:
        raise ValueError(
            f"{listed(constant)} is constant in the population but not in the sample, which "
            "therefore does not come from it."
        )
    spread = products / size - np.outer(total / size, total / size)
    return Population(centre + total / size, float(size), spread, None, lowest, highest)


def _squeezed(text: object) -> str:
    return "".join(str(text).split())


def _shares(code: str, levels: list[Any], given: Any, size: float | None) -> FloatArray:
    """A factor's population share of each level, from shares or from counts."""
    if not isinstance(given, Mapping | pd.Series):
        if levels != [0, 1]:
            raise ValueError(
                f"population_means needs the share of each level of {code!r}, as a dict with the "
                f"keys {listed(levels)}; got {given!r}."
            )
        share = check_number(f"The population share of {code!r}", given, at_least=0, at_most=1)
        given = {levels[0]: 1 - share, levels[1]: share}
    position = {**{str(x): j for j, x in enumerate(levels)}, **{x: j for j, x in enumerate(levels)}}
    shares = np.zeros(len(levels))
    for level, value in dict(given).items():
        value = check_number(f"The population share of {code!r} = {level!r}", value, at_least=0)
        if level in position:
            shares[position[level]] = value
        elif value:
            raise _no_sampled_row(code, [level])
    if not shares.all():
        absent = [level for level, share in zip(levels, shares, strict=True) if not share]
        raise ValueError(
            f"The sample has {listed(absent)} in {code!r}, which has no population share."
        )
    # Published shares are rounded, so their sum may be a little off.
    if not any(math.isclose(shares.sum(), total, rel_tol=0.011) for total in (1, size or 1)):
        raise ValueError(
            f"The population shares of {code!r} sum to {shares.sum():g}. They must sum to 1, or be "
            "counts that sum to population_size."
        )
    return shares / shares.sum()


def _term_keys(term: TermSpec, spec: DesignSpec) -> list[str]:
    """The names by which a term's population value may be given."""
    keys = [term.name]
    if len(term.factors) == 1:
        factor = spec.factors[term.factors[0]]
        keys += factor.expression.columns * factor.expression.is_variable
    return [_squeezed(key) for key in keys]


def from_means(given: Any, size: float | None, spec: DesignSpec) -> Population:
    """Read ``population_means``: by variable, by term, or by column of the design matrix."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"population_means must be a dict or Series by name; got {type(given).__name__}."
        )
    known = {_squeezed(key): value for key, value in dict(given).items()}
    means, spread = np.empty(len(spec.column_names)), None
    for term in spec.terms[1:]:
        columns = spec.column_names[term.start : term.stop]
        key = next((key for key in _term_keys(term, spec) if key in known), None)
        levels = spec.factors[term.factors[0]].levels if len(term.factors) == 1 else None
        if key is not None and levels is not None:
            shares, coding = _shares(term.name, levels, known[key], size), term.products[0][0][1]
            assert coding is not None
            means[term.start : term.stop] = shares @ coding
            if len(spec.terms) == 2:
                spread = (coding - shares @ coding).T * shares @ (coding - shares @ coding)
            continue
        keys = (
            [key]
            if key is not None and len(columns) == 1
            else [_squeezed(name) for name in columns]
        )
        absent = [name for name, each in zip(columns, keys, strict=True) if each not in known]
        if absent:
            raise ValueError(
                f"population_means has no mean for {listed([term.name] if levels else absent)}; it "
                f"has {listed(dict(given))}. A transform or a product needs its own mean, under "
                "that name, or the whole frame as population=."
            )
        means[term.start : term.stop] = [
            check_number(f"The population mean of {k!r}", known[k]) for k in keys
        ]
    return Population(means[1:], size, spread)


def read_cov(given: Any, names: list[str], spec: DesignSpec | None) -> FloatArray:
    """Read ``population_cov``: a labelled frame, a matrix in order, or one variance."""
    if isinstance(given, Mapping | pd.Series):
        given = dict(given)
        nested = any(isinstance(value, Mapping) for value in given.values())
        if not nested and len(names) > 1:
            raise ValueError("With several auxiliaries, population_cov must be a whole matrix.")
        given = pd.DataFrame(
            given if nested else np.diag(list(given.values())), list(given), list(given)
        )
    if isinstance(given, pd.DataFrame):
        labels = {_squeezed(label): label for label in given.columns if label in given.index}
        keys = [[_squeezed(name)] for name in names]
        for term in spec.terms[1:] if spec else []:
            if spec and term.stop - term.start == 1:
                keys[term.start - 1] += _term_keys(term, spec)
        found = [next((labels[key] for key in each if key in labels), None) for each in keys]
        if None in found:
            raise ValueError(f"population_cov needs rows and columns for {listed(names, 12)}.")
        given = given.loc[found, found]
    matrix = np.array(given, dtype=float, ndmin=2)
    if matrix.shape != (len(names), len(names)):
        raise ValueError(
            f"population_cov must be square, for {listed(names, 12)}; got shape {matrix.shape}."
        )
    return check_covariance("population_cov", matrix)

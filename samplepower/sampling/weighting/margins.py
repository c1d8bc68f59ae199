"""Published figures of a population, given by name: means, totals and tables of margins."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_covariance, check_number
from samplepower.base.errors import listed, warn
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec, TermSpec
from samplepower.sampling.weighting.categories import Categories, no_sampled_row
from samplepower.sampling.weighting.figures import aliases, by_name, composed, squeezed
from samplepower.sampling.weighting.population import Population


def _positions(levels: list[Any]) -> dict[Any, int]:
    return {str(x): j for j, x in enumerate(levels)} | {x: j for j, x in enumerate(levels)}


def _table(codes: list[str], sample: Categories, given: Any) -> FloatArray:
    """The figure of each cell of some factors, with an axis for each factor.

    ``given`` holds shares or counts, by level or by tuple of levels.
    """
    code, every, sampled = ":".join(codes), sample.levels(codes), sample.sampled(codes)
    if not isinstance(given, Mapping):
        if every != [[0, 1]]:
            raise ValueError(
                f"The population needs the share or count of each level of {code!r}, as a dict "
                f"with the keys {listed(sample.labels(codes, sampled))}; got {given!r}."
            )
        share = check_number(f"The population share of {code!r}", given, at_least=0, at_most=1)
        given = {every[0][0]: 1 - share, every[0][1]: share}
    positions, unknown = list(map(_positions, every)), []
    table, lacking = np.zeros(sampled.shape), sampled.copy()
    for level, value in given.items():
        cell = level if isinstance(level, tuple) and len(codes) > 1 else (level,)
        cell = tuple(map(composed, cell))
        if len(cell) != len(codes):
            example = sample.labels(codes, sampled)[0]
            raise ValueError(f"The keys for {code!r} must be tuples such as {example!r}.")
        value = check_number(f"The population share of {code!r} = {level!r}", value, at_least=0)
        if all(x in position for x, position in zip(cell, positions, strict=True)):
            place = tuple(at[x] for x, at in zip(cell, positions, strict=True))
            table[place], lacking[place] = table[place] + value, False
        elif value:
            unknown.append(level)
    if unknown:
        raise no_sampled_row(code, unknown, sample.labels(codes, lacking))
    if lacking.any():
        raise ValueError(
            f"The sample has {listed(sample.labels(codes, lacking))} in {code!r}, which has no "
            "population share or count. Give it one, or merge it with another category."
        )
    return table


def _shares(code: str, table: FloatArray, size: float | None) -> FloatArray:
    # Published shares are rounded, so their sum may be a little off.
    if not any(math.isclose(table.sum(), total, rel_tol=0.011) for total in (1, size or 1)):
        raise ValueError(
            f"The population shares of {code!r} sum to {table.sum():g}. They must sum to 1, or be "
            "counts that sum to population_size."
        )
    return table / table.sum()


def _term_keys(term: TermSpec, spec: DesignSpec) -> list[str]:
    """The names by which a term's population value may be given."""
    keys = [term.name]
    if len(term.factors) == 1:
        factor = spec.factors[term.factors[0]]
        keys += factor.expression.columns * factor.expression.is_variable
    return [squeezed(key) for key in keys]


def _factors(known: dict[str, Any], spec: DesignSpec) -> dict[str, list[str]]:
    """The codes of the formula's factors in each name that consists of nothing else."""
    codes = aliases(spec)
    parts = {key: [key] if key in codes else key.split(":") for key in known}
    return {key: [codes[x] for x in each] for key, each in parts.items() if set(each) <= set(codes)}


def _summed_to(table: Any, axes: list[int]) -> FloatArray:
    return np.einsum(table, list(range(table.ndim)), axes)


def _margin(tables: dict[Any, FloatArray], codes: list[str]) -> FloatArray | None:
    """The shares for these factors, from the tables that cover them, which must agree."""
    found = {
        ":".join(key): _summed_to(table, [key.index(code) for code in codes])
        for key, table in tables.items()
        if set(codes) <= set(key)
    }
    shares = list(found.values())
    if shares and np.ptp(shares, axis=0).max() > 1e-3:
        raise ValueError(
            f"The margins {listed(found)} disagree about the shares of {':'.join(codes)!r}."
        )
    return shares[0] if shares else None


def _term_means(term: TermSpec, shares: FloatArray) -> FloatArray:
    """The means of a term's columns, in which the first factor varies fastest."""
    means, axes = [], list(range(shares.ndim))
    for product in term.products:
        operands: list[Any] = [shares, axes]
        for j, (code, coding) in enumerate(product):
            operands += [coding, [term.factors.index(code), len(axes) + j]]
        columns = list(range(len(axes), len(axes) + len(product)))
        means.append(np.ravel(np.einsum(*operands, columns, optimize=len(axes) > 1), order="F"))
    return np.concatenate(means)


def _number(key: str, given: Any) -> float:
    if isinstance(given, Mapping):
        if set(given) == {0, 1}:
            return float(given[1] / (given[0] + given[1]))
        raise TypeError(
            f"{key!r} is a number in the formula, but its population figure is a table. If its "
            f"values are categories, write C({key})."
        )
    return check_number(f"The population mean of {key!r}", given)


def warn_of_unused(argument: str, names: Iterable[Any]) -> None:
    """Warn of figures that were given, and that the weights will not reproduce."""
    if unused := [name for name in names if name not in ("Intercept", "(Intercept)", "const")]:
        warn(
            f"{argument} has {listed(unused)}, which the sample is not calibrated to, because "
            f"only the formula's terms are. Add that to the formula, or leave it out of {argument}."
        )


def from_totals(given: Any, size: float | None, sample: Categories) -> Population:
    """Read ``population_totals``: counts for a factor, and a total for a number."""
    known = by_name("population_totals", given, sample.spec)
    tables = {k: v for k, v in known.items() if isinstance(v, Mapping)}
    sums, factors = {} if size is None else {"population_size": size}, _factors(known, sample.spec)
    for key, table in tables.items():
        if key in factors:  # A category that is left out is named before the sum that it spoils.
            _table(factors[key], sample, table)
        sums[key] = sum(check_number(f"A count of {key!r}", x) for x in table.values())
    if not sums:
        raise ValueError("population_totals needs population_size, or the counts of a factor.")
    size = next(iter(sums.values()))
    if np.ptp(list(sums.values())) > 1e-3 * size:
        found = ", ".join(f"{key!r} gives {total:,.10g}" for key, total in sums.items())
        raise ValueError(f"The margins disagree about the population's size: {found}.")
    if size < 1.5:
        raise ValueError(
            f"The counts of {listed(sums)} sum to {size:g}. Shares belong in population_means."
        )
    means = {
        key: value if key in tables else check_number(f"The total of {key!r}", value) / size
        for key, value in known.items()
    }
    return from_means(means, size, sample, "population_totals")


def from_means(
    given: Any, size: float | None, sample: Categories, argument: str = "population_means"
) -> Population:
    """Read ``population_means``: by variable, by term, or by column of the design matrix."""
    spec = sample.spec
    known = by_name(argument, given, spec)
    means, spread, factors = np.empty(len(spec.column_names)), None, _factors(known, spec)
    tables = {
        tuple(codes): _shares(":".join(codes), _table(codes, sample, known[key]), size)
        for key, codes in factors.items()
    }
    used: set[str] = set()
    for term in spec.terms[1:]:
        columns = spec.column_names[term.start : term.stop]
        if (shares := _margin(tables, term.factors)) is not None:
            if any(term is each for each in sample.terms):
                sample.refuse_unsampled(term, shares)
            used |= {key for key, codes in factors.items() if set(codes) & set(term.factors)}
            means[term.start : term.stop] = _term_means(term, shares)
            if len(spec.terms) == 2 and len(term.factors) == 1:
                centred = np.asarray(term.products[0][0][1]) - means[1:]
                spread = centred.T * shares @ centred
            continue
        key = next((key for key in _term_keys(term, spec) if key in known), None)
        levels = all(spec.factors[code].levels is not None for code in term.factors)
        keys = [key] if key is not None and len(columns) == 1 else list(map(squeezed, columns))
        absent = [name for name, each in zip(columns, keys, strict=True) if each not in known]
        if absent:
            raise ValueError(
                f"{argument} has no mean for {listed([term.name] if levels else absent)}; it "
                f"has {listed(known)}. A transform or a product needs its own mean, under "
                "that name, or the whole frame as population=."
            )
        means[term.start : term.stop] = [_number(k, known[k]) for k in keys]
        used |= set(keys)
    warn_of_unused(argument, (key for key in known if key not in used))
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
        labels = {squeezed(label): label for label in given.columns if label in given.index}
        keys = [[squeezed(name)] for name in names]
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

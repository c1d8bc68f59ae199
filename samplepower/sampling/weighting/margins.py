"""Published figures of a population, given by name: means, totals and tables of margins."""

from __future__ import annotations

import itertools
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_covariance, check_number
from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec, TermSpec
from samplepower.sampling.weighting.population import Population, no_sampled_row


def _composed(label: Any) -> Any:
    """Text in the Unicode form that a frame's labels are read in."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def _squeezed(text: object) -> str:
    return "".join(_composed(str(text)).split())


def _positions(levels: list[Any]) -> dict[Any, int]:
    return {str(x): j for j, x in enumerate(levels)} | {x: j for j, x in enumerate(levels)}


def _shares(codes: list[str], spec: DesignSpec, given: Any, size: float | None) -> FloatArray:
    """The population share of each level of some factors, with an axis for each factor.

    ``given`` holds shares or counts, by level or by tuple of levels.
    """
    code, every = ":".join(codes), [spec.factors[each].levels or [] for each in codes]
    levels = every[0] if len(codes) == 1 else list(itertools.product(*every))
    if not isinstance(given, Mapping | pd.Series):
        if levels != [0, 1]:
            raise ValueError(
                f"population_means needs the share of each level of {code!r}, as a dict with the "
                f"keys {listed(levels)}; got {given!r}."
            )
        share = check_number(f"The population share of {code!r}", given, at_least=0, at_most=1)
        given = {levels[0]: 1 - share, levels[1]: share}
    positions, shares = list(map(_positions, every)), np.zeros(list(map(len, every)))
    for level, value in dict(given).items():
        value = check_number(f"The population share of {code!r} = {level!r}", value, at_least=0)
        cell = level if isinstance(level, tuple) and len(codes) > 1 else (level,)
        cell = tuple(map(_composed, cell))
        if len(cell) != len(codes):
            raise ValueError(f"The keys for {code!r} must be tuples such as {levels[0]!r}.")
        if all(x in position for x, position in zip(cell, positions, strict=True)):
            shares[tuple(at[x] for x, at in zip(cell, positions, strict=True))] += value
        elif value:
            raise no_sampled_row(code, [level])
    for axis, each in enumerate(codes):
        margin = np.moveaxis(shares, axis, 0).reshape(len(every[axis]), -1).sum(axis=1)
        if not margin.all():
            absent = listed(every[axis][j] for j in np.flatnonzero(margin == 0))
            raise ValueError(f"The sample has {absent} in {each!r}, which has no population share.")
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


def _tables(known: dict[str, Any], spec: DesignSpec, size: float | None) -> dict[Any, FloatArray]:
    """The tables of shares that were given for the formula's factors, by their codes."""
    codes: dict[str, str] = {}
    for code, factor in spec.factors.items():
        if factor.levels is not None:
            aliases = factor.expression.columns * factor.expression.is_variable
            codes |= dict.fromkeys(map(_squeezed, [*aliases, code]), code)
    tables = {}
    for key, given in known.items():
        parts = [key] if key in codes else key.split(":")
        if all(part in codes for part in parts):
            factors = [codes[part] for part in parts]
            tables[tuple(factors)] = _shares(factors, spec, given, size)
    return tables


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


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{argument} must be a dict or Series by name; got {type(given).__name__}.")
    keys = (":".join(key) if isinstance(key, tuple) else key for key in dict(given))
    return dict(zip(map(_squeezed, keys), dict(given).values(), strict=True))


def _number(key: str, given: Any) -> float:
    if isinstance(given, Mapping | pd.Series):
        table = dict(given)
        if set(table) == {0, 1}:
            return float(table[1] / (table[0] + table[1]))
        raise TypeError(
            f"{key!r} is a number in the formula, but its population figure is a table. If its "
            f"values are categories, write C({key})."
        )
    return check_number(f"The population mean of {key!r}", given)


def from_totals(given: Any, size: float | None, spec: DesignSpec) -> Population:
    """Read ``population_totals``: counts for a factor, and a total for a number."""
    known = _by_name("population_totals", given)
    tables = {k: v for k, v in known.items() if isinstance(v, Mapping | pd.Series)}
    sums = {} if size is None else {"population_size": size}
    for key, table in tables.items():
        sums[key] = sum(check_number(f"A count of {key!r}", x) for x in dict(table).values())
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
    return from_means(means, size, spec, "population_totals")


def from_means(
    given: Any, size: float | None, spec: DesignSpec, argument: str = "population_means"
) -> Population:
    """Read ``population_means``: by variable, by term, or by column of the design matrix."""
    known = _by_name(argument, given)
    means, spread = np.empty(len(spec.column_names)), None
    tables = _tables(known, spec, size)
    for term in spec.terms[1:]:
        columns = spec.column_names[term.start : term.stop]
        if (shares := _margin(tables, term.factors)) is not None:
            means[term.start : term.stop] = _term_means(term, shares)
            if len(spec.terms) == 2 and len(term.factors) == 1:
                centred = np.asarray(term.products[0][0][1]) - means[1:]
                spread = centred.T * shares @ centred
            continue
        key = next((key for key in _term_keys(term, spec) if key in known), None)
        levels = all(spec.factors[code].levels is not None for code in term.factors)
        keys = (
            [key]
            if key is not None and len(columns) == 1
            else [_squeezed(name) for name in columns]
        )
        absent = [name for name, each in zip(columns, keys, strict=True) if each not in known]
        if absent:
            raise ValueError(
                f"{argument} has no mean for {listed([term.name] if levels else absent)}; it "
                f"has {listed(dict(given))}. A transform or a product needs its own mean, under "
                "that name, or the whole frame as population=."
            )
        means[term.start : term.stop] = [_number(k, known[k]) for k in keys]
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

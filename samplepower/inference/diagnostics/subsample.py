"""Diagnostics of how a subsample was drawn, and of whether it is large enough for its fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.diagnostics.balance import STRICT, imbalance_in, weighted_imbalance
from samplepower.inference.diagnostics.residuals import of_leverage, of_residual_df
from samplepower.inference.two_phase_fit import TwoPhaseFit
from samplepower.inference.working import most_surrogates
from samplepower.inputs.formula.syntax import parse, quote
from samplepower.inputs.frames.domains import label_text
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.rows import spread_out
from samplepower.sampling.nesting import FEW, IF_A_PHASE
from samplepower.sampling.two_phase import TwoPhaseSample

_SCALES = frozenset({"standardize", "scale", "zscore"})
_SUMMARIES = {"mean", "median", "std", "var", "quantile", "percentile"}
_REMEMBER = _SCALES | {"center"}
_POOLS = _REMEMBER | _SUMMARIES | {f"nan{word}" for word in _SUMMARIES} | {"qcut", "rank"}
_COMPARES = frozenset({"Gt", "GtE", "Lt", "LtE"})
_PLAIN = _COMPARES | {"I", "C", "Q", "Sub", "Div"}
# Weights that vary by less than this share of their mean move no mean by more, in deviations.
_NEARLY_EQUAL = 0.05


def of_prob(
    measured: BoolArray,
    prob: FloatArray,
    columns: Sequence[FloatArray],
    names: Sequence[str],
    n_unmeasured: int,
    groups: IntArray | None,
) -> Iterator[Diagnostic]:
    """Signs in the cheap ``columns`` that ``prob`` is not each row's inclusion probability."""
    if not np.isnan(prob[spread_out(np.flatnonzero(~measured))]).any():
        # The probabilities themselves show a misalignment that no other column need show.
        columns, names = [*columns, prob], [*names[: len(columns)], "subsample_prob"]
    found = weighted_imbalance(measured, prob, columns, n_unmeasured, STRICT / 2, groups)
    if found is not None:
        message = (
            "subsample_prob does not match the rows that were measured. Weighted by it, they imply "
            f"that {names[found.column]!r} has {found.measure} {found.chosen:.3g} in the other "
            f"rows, where it is about {found.overall:.3g}. The estimates may be biased. Check that "
            "subsample_prob is each row's chance over all waves, and keep it as a column of the "
            "data, so that sorting cannot part it from its rows."
        )
        advice = " If whole clusters were drawn, give them as groups=." * (groups is None)
        yield found.diagnostic("wrong_prob", message + advice, names)


def of_balance(
    sample: TwoPhaseSample,
    costly: Sequence[str],
    columns: Callable[[Block], Sequence[FloatArray]],
    names: Sequence[str],
    groups: IntArray | None,
    remedy: str,
) -> Iterator[Diagnostic]:
    """Signs in the cheap ``columns`` that the subsample was not drawn as the model was told."""
    rows, n_others = replace(sample.held, groups=groups), sample.nobs_total - sample.nobs
    if rows.prob is not None:
        yield from of_prob(sample.choose(rows), rows.prob, columns(rows), names, n_others, groups)
    elif found := imbalance_in(sample.source, sample.choose, columns, STRICT / 2, rows):
        message = (
            f"The rows in which {listed(costly)} is measured are not a random subsample: "
            f"{found.describe(names)}. The estimates may be biased. {remedy}"
        )
        yield found.diagnostic("unbalanced_subsample", message, names)


def of_strata(sample: TwoPhaseSample, labels: Sequence[Any]) -> Iterator[Diagnostic]:
    lone = np.flatnonzero((sample.drawn_by_stratum() == 1) & (sample.n_unmeasured > 0)).tolist()
    if lone:
        message = (
            f"The stratum {listed(labels[j] for j in lone)} of subsample_strata has a single "
            f"measured {'row' if sample.drawn is None else 'cluster'}, so its variance is a guess. "
            "Merge it with a similar stratum."
        )
        yield Diagnostic("single_row_stratum", message, [label_text(labels[j]) for j in lone], 1, 2)


def _of_total_weight(sample: TwoPhaseSample, is_nested: bool) -> Iterator[Diagnostic]:
    """Probabilities that are wrong whatever the other columns hold."""
    shown, prob = sample.source.examples, sample.measured.prob
    if prob is None:
        return
    if missed := int(sample.source.count((shown.prob == 1) & ~sample.choose(shown), 2)[1]):
        message = (
            f"subsample_prob is 1 in {counted(missed)} that were not measured, so no measured row "
            "stands for them. Measure them, or give the chance that each row really had."
        )
        yield Diagnostic("wrong_prob", message, ["subsample_prob"], missed, 0)
    weights = 1 / prob
    found, total = float(weights.sum()), sample.nobs_total
    if not total / 2 < found < 2 * total and (found - total) ** 2 > 25 * weights @ (weights - 1):
        message = (
            f"By subsample_prob the measured rows stand for {found:,.0f} rows, but there are "
            f"{total:,}. It must hold each row's overall chance of being measured."
        )
        if is_nested:
            message = (
                f"By its prob, a phase's {sample.nobs:,} rows stand for {found:,.0f}, but were "
                f"drawn from {total:,}. Each prob is the chance given the phase before, not the "
                "overall one."
            )
        yield Diagnostic(
            "wrong_prob", message, ["subsample_prob"], found / total, 2 if found > total else 0.5
        )


def of_phases(
    data: Any, last: TwoPhaseSample, *, predictors: bool = True, psus: bool = True
) -> Iterator[Diagnostic]:
    """All the checks of how the subsamples of some two-phase inputs were drawn.

    They compare the ``predictors`` as well as the surrogates, and allow that whole ``psus`` were
    drawn.
    """
    if last.root.is_census and not data.rows.notes:
        yield from _of_census(data)
    for each, sample in zip(data.by_phase(), last.by_phase, strict=True):
        yield from _of_phase(
            each, sample, predictors, sample.units(data.design if psus else None)[0]
        )
    if not last.root.is_census:
        yield from of_constants(data, last)


def _of_census(data: Any) -> Iterator[Diagnostic]:
    """A sample with nothing unmeasured, though surrogates or strata say that there should be."""
    if data.subsample_prob is not None or not (data.auxiliary_names or data.strata_labels):
        return
    message = (
        "Every row has every variable, so the fit is of no subsample. A comparison such as "
        "human == judge makes a missing value False: put it in the formula, as I(human == judge)."
    )
    if "outside the subset" in data.rows.dropped:
        message += (
            " If subset reads a costly column, name that in phases=sp.Phase(column, strata=...), "
            "so that the rows keep their weights."
        )
    yield Diagnostic("nothing_unmeasured", message)


def _of_phase(
    data: Any, sample: TwoPhaseSample, predictors: bool, groups: IntArray | None
) -> Iterator[Diagnostic]:
    if data.n_partial > FEW * sample.nobs:
        message = (
            f"Some but not all of {listed(data.costly)} are known in {counted(data.n_partial)}, "
            "which count as unmeasured. If one of them is cheap and only has gaps, drop its "
            f"incomplete rows first. {IF_A_PHASE}"
        )
        if len(data.costly) == 1:
            message = (
                f"{listed(data.costly)} is known in {counted(data.n_partial)} outside the phase "
                "before it, which count as unmeasured. MatrixSampledFIML can use such rows."
            )
        yield Diagnostic("partly_measured", message, data.costly, data.n_partial, FEW * sample.nobs)
    if sample.is_census or data.fractions:
        return
    if data.strata_labels:
        yield from of_strata(sample, data.strata_labels)
        return
    if plain := list(_of_total_weight(sample, bool(data.later))):
        yield from plain
        return
    k = len(data.exog_names)
    names = [data.endog_name, *data.exog_names, *data.auxiliary_names]
    order = [*range(k + 1, len(names)), *range(1, k + 1 if predictors else 1), 0]
    cheap = [j for j in order if sample.is_known[j]]

    def columns(rows: Block) -> list[FloatArray]:
        every = rows.columns
        return [every[j] for j in cheap]

    remedy = (
        "Name the strata that they were drawn from in subsample_strata=, or give each row's "
        "chance as subsample_prob=."
    )
    if data.later:
        remedy = (
            "Give their phase its strata= or its prob=, as in "
            f"phases=[..., sp.Phase({data.phase['columns']}, strata=...), ...]."
        )
    remedy += " If whole clusters were drawn, give them as the phase's groups=." * (groups is None)
    yield from of_balance(sample, data.costly, columns, [names[j] for j in cheap], groups, remedy)


def of_surrogates(data: Any, nobs: int, *, is_used: bool, is_exact: bool) -> Iterator[Diagnostic]:
    """Signs that ``nobs`` measured rows are too few to show how the surrogates err."""
    if is_used and (q := len(data.auxiliary_names)) > most_surrogates(nobs):
        message = (
            f"The surrogates have {q:,} columns, and {nobs:,} measured rows can bear only the "
            f"first {most_surrogates(nobs)}. Merge their categories, or combine them into one "
            "prediction."
        )
        yield Diagnostic("many_surrogates", message, (), q, most_surrogates(nobs))
    if is_exact:
        message = (
            f"The surrogates reproduce {listed(data.costly)} exactly in all {nobs:,} measured "
            "rows, so the standard errors are too small if they err on other rows. Measure more "
            "rows, until some errors are seen."
        )
        yield Diagnostic("exact_fit", message, data.costly)


def of_working_models(data: Any, fit: TwoPhaseFit, leverage: FloatArray) -> Iterator[Diagnostic]:
    """Signs that the measured rows, which have this ``leverage``, are too few for the fit."""
    best, nobs = fit.best, fit.best.sample.nobs
    yield from of_surrogates(data, nobs, is_used=best is not fit.alone, is_exact=best.exact)
    message = (
        "The fit passes exactly through {} (leverage 1), so the standard errors miss their noise. "
        "Usually a category has a single measured row: merge it with another."
    )
    spare = nobs - round(float(best.leverage.sum()))
    yield from of_residual_df(spare) or of_leverage(leverage, message, "measured row")


def _written_out(code: str, name: str, values: FloatArray, weights: FloatArray) -> str:
    """A term like ``code`` with a weighted constant, and the figures for other such terms."""
    shares, order, words = weights / weights.sum(), np.argsort(values), parse(code).words
    mean = shares @ values
    spread = np.sqrt(shares @ np.square(values - mean))
    quartiles = values[order][np.searchsorted(np.cumsum(shares[order]), [0.25, 0.5, 0.75])]
    term = f"{quote(name)} {'-' if mean >= 0 else '+'} {abs(mean):.6g}"
    if words & (_SCALES | {"std"}):
        return f"I(({term}) / {spread:.6g}), which has the weighted mean and standard deviation"
    if words & {"center", "mean"} and not words & _COMPARES:
        return f"I({term}), which has the weighted mean"
    low, median, high = (f"{each:.6g}" for each in quartiles)
    return (
        f"I({quote(name)} > {median if 'median' in words else high}). Weighted, {name!r} has mean "
        f"{mean:.6g} and quartiles {low}, {median} and {high}"
    )


def of_constants(data: Any, sample: TwoPhaseSample) -> Iterator[Diagnostic]:
    """The costly terms, such as ``center(x)``, that learnt from the measured rows unweighted.

    Splines are left out, since their knots hardly move the fitted values.
    """
    weights = 1 + sample.root_odds
    if data.spec is None or (spread := weights.std() / weights.mean()) < _NEARLY_EQUAL:
        return
    for code in data.all_costly:
        if (factor := data.spec.factors.get(code)) is None and code != data.endog_name:
            continue
        words = parse(code).words
        if factor is None:
            learnt = words & _POOLS and "axis" not in code
        else:
            expression = factor.expression
            learnt = words & _REMEMBER or expression.summaries or not expression.is_row_wise
        if not learnt:
            continue
        example = "I(x - 2.5) or I(x > 2.5), with a weighted or a known figure"
        # The figures of the bare column would not serve for center(np.log(x)).
        if factor and len(factor.expression.columns) == 1 and words <= _POOLS | _PLAIN:
            name = factor.expression.columns[0]
            raw = (getattr(data, "variables", None) or {}).get(name)
            if raw is not None and raw.dtype.kind in "fiu":
                example = _written_out(
                    code, name, np.asarray(raw[sample.root_positions], dtype=float), weights
                )
        message = (
            f"{code!r} takes its constants from the measured rows without their weights, so the "
            "coefficients are not those that measuring every row would give. Write the constants "
            f"out, as in {example}."
        )
        yield Diagnostic("unweighted_constants", message, [code], spread, _NEARLY_EQUAL)

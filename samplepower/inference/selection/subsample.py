"""Which rows to measure next, given a double-sampling fit.

Each row's overall probability is topped up towards Neyman's, which is in proportion to the standard
deviation of its unknown influence on the target. Rows that are measured already keep the chance
that they had over all the waves, since counting them as certain would waste them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from samplepower.base.checks import check_count
from samplepower.base.errors import counted
from samplepower.base.summary import Summary
from samplepower.base.types import BoolArray, FloatArray, IntArray, Seed
from samplepower.estimators.glm import blocks, by_block
from samplepower.inference.selection.errors import expected_variances
from samplepower.inference.selection.spread import Spread
from samplepower.sampling.selection.results import Selection
from samplepower.sampling.two_phase import Block, Sample

#: The share of equal probability that is mixed in, so that a poor pilot does little harm.
FLOOR = 0.25
_CERTAIN = 1 - 1e-9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubsampleSelection(Selection):
    """The next rows to measure. Pass ``prob`` to the next fit as ``subsample_prob``.

    Attributes
    ----------
    selected : Series of bool
        The new rows. Rows that are measured already are False.
    prob : Series
        Each row's chance of being measured in any wave so far; NaN where the fit dropped the row.
    wave_prob : Series
        Each row's chance of being among the new ones, given the earlier waves.
    expected : DataFrame
        The targets' standard errors: ``now``, as expected with the ``selected`` rows, and as
        expected from a ``random`` subsample of the same total size.
    """

    wave_prob: pd.Series
    expected: pd.DataFrame
    nobs_measured: int

    @property
    def variance_ratio(self) -> pd.Series:
        """The expected variance of each target over that from a random subsample."""
        return (self.expected["selected"] / self.expected["random"]) ** 2

    def summary(self) -> Summary:
        """The sizes, the range of probabilities, and the errors to expect."""
        facts = {
            "Rows selected": self.nobs,
            "Measured before": self.nobs_measured,
            "Rows in all": int(self.prob.notna().sum()),
            "Lowest probability": float(self.prob.min()),
            "Highest probability": float(self.prob.max()),
        }
        table = self.expected.set_axis(["std err now", "with these rows", "if random"], axis=1)
        table["variance ratio"] = self.variance_ratio.map("{:.3f}".format)
        notes = [
            "Measure the rows in .selected, and fit again with subsample_prob=.prob.",
            f"'If random' is a simple random subsample of {self.nobs + self.nobs_measured:,} rows. "
            "The expected errors rest on the pilot, and are only as good as it is.",
        ]
        return Summary("Rows to Measure Next", facts, [table], notes)


def top_up(before: FloatArray, wanted: FloatArray, free: BoolArray, nobs: int) -> FloatArray:
    """The chances in a new wave that lift ``before`` to a multiple of ``wanted``, at most to 1.

    The multiple makes those of the ``free`` rows sum to ``nobs``.
    """

    def chances(multiple: float, rows: slice) -> FloatArray:
        gap = multiple * wanted[rows] - before[rows]
        return np.clip(gap / np.maximum(1 - before[rows], 1e-12), 0, 1)

    @cache
    def excess(multiple: float) -> float:
        return sum(float(chances(multiple, at) @ free[at]) for at in blocks(len(free))) - nobs

    if nobs == free.sum():
        return np.ones(len(free))
    # This would be the answer if every row could be lifted, so the search starts close to it.
    low = high = float((before.sum() + nobs) / wanted.sum())
    step = 1.1
    while excess(high) < 0:
        low, high, step = high, high * step, step**2
    while excess(low) > 0:
        low, high, step = low / step, low, step**2
    multiple = optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-12)
    return by_block(partial(chances, multiple), len(free))


def draw(chances: FloatArray, nobs: int, rng: np.random.Generator) -> IntArray:
    """Exactly ``nobs`` positions, each with its own chance, by a systematic sample.

    Rows are shuffled within long blocks, which breaks any period in the data in linear time.
    """
    certain = np.flatnonzero(chances >= _CERTAIN)
    if not (left := nobs - len(certain)):
        return certain
    if len(certain):
        chances = np.where(chances < _CERTAIN, chances, 0)
    spans = list(blocks(len(chances)))
    ends = np.cumsum([chances[rows].sum() for rows in spans])
    points = (rng.random() + np.arange(left)) * (ends[-1] / left)
    found = [certain]
    for rows, start, inside in zip(
        spans, [0, *ends], np.split(points, np.searchsorted(points, ends[:-1])), strict=False
    ):
        if len(inside):
            order = rows.start + rng.permutation(np.flatnonzero(chances[rows]))
            at = np.searchsorted(np.cumsum(chances[order]), inside - start, side="right")
            found.append(order[np.minimum(at, len(order) - 1)])
    return np.concatenate(found)


def _contrast_name(row: FloatArray, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def earlier_chances(data: Any, sample: Sample, rows: Block) -> FloatArray:
    """The chance that each row had of being among those measured so far."""
    if rows.strata is not None:
        return 1 - (sample.n_unmeasured / np.bincount(rows.strata))[rows.strata]
    if data.subsample_prob is None:
        return np.broadcast_to(sample.nobs / sample.nobs_total, sample.nobs_total)
    if unknown := int(np.isnan(data.subsample_prob).sum()):
        raise ValueError(
            f"subsample_prob is missing in {counted(unknown)}. To add a wave, fit with the chance "
            "that every row had of being measured, also the rows that were not."
        )
    return data.subsample_prob


class SelectsSubsample:
    """Gives the results of a double-sampling model their ``select_subsample``."""

    def select_subsample(
        self: Any, nobs: int, target: Any = None, rng: Seed = 0
    ) -> SubsampleSelection:
        """Pick the next ``nobs`` unmeasured rows, to make ``target`` most precise.

        Rows are drawn at random, with larger chances for those that the cheap columns leave in
        doubt and that weigh on the target. The fit after any number of waves stays valid if it is
        given the result's ``prob`` as ``subsample_prob``.

        Parameters
        ----------
        nobs : int
            How many more rows to measure.
        target : str, list or array, optional
            A coefficient, a contrast such as ``"x1 - x2"``, or several, as in ``f_test``. By
            default it is all the slopes, or the mean if there are none. Several count equally,
            each in units of its present variance.
        rng : int or Generator
            The seed of the draw.
        """
        data, matrix = self.model._data, self._hypothesis(target)[0]
        is_glm, total = hasattr(data, "family"), len(data.endog)
        free = ~data.measured if is_glm else np.isnan(data.endog)
        nobs = check_count("nobs", nobs)
        if nobs > free.sum():
            raise ValueError(
                f"nobs={nobs:,} is more than the {counted(int(free.sum()))} that the fit used and "
                "that are not yet measured."
            )
        weights = (
            np.broadcast_to(1.0, total) if data.design is None else np.abs(data.design.unit_weights)
        )
        offset, strata = (data.offset, data.strata) if is_glm else (None, None)
        rows = Block(data.endog, data.exog, data.auxiliary, offset, weights, strata)
        family: Any = data.family if is_glm else "gaussian"
        measured = np.flatnonzero(~free)
        sample = Sample.of(family, data.exog_names, rows, measured, data.subsample_prob)
        before = earlier_chances(data, sample, rows)
        spread = Spread.of(sample, self._fit.params, matrix, linear=not is_glm)
        now = np.diag(self._fit.contrast_cov(matrix))

        hedged = spread.hedged()
        wanted = by_block(lambda at: np.sqrt((1 / now) @ hedged.moments(rows[at])[1]), total)
        wanted *= (1 - FLOOR) / (wanted.mean() or 1)
        wanted += FLOOR
        # The overall chances overwrite the wishes, since fresh memory is slow for a long frame.
        chances, prob = top_up(before, wanted, free, nobs), wanted
        for at in blocks(total):
            prob[at] = np.minimum(before[at] + (1 - before[at]) * chances[at], 1)
        chances *= free
        selected = np.zeros(len(data.rows.index), dtype=bool)
        selected[data.rows.kept[draw(chances, nobs, np.random.default_rng(rng))]] = True

        later = expected_variances(
            spread, rows, measured, prob, sample.nobs + nobs, self._fit, data.design
        )
        expected = pd.DataFrame(
            np.sqrt(np.column_stack([now, later])),
            index=[_contrast_name(row, self._fit.names) for row in matrix],
            columns=["now", "selected", "random"],
        )

        def on_frame(values: FloatArray, filler: float, name: str) -> pd.Series:
            full = values
            if total < len(selected):
                full = np.full(len(selected), filler)
                full[data.rows.kept] = values
            return pd.Series(full, index=data.rows.index, name=name, copy=False)

        return SubsampleSelection(
            selected=pd.Series(selected, index=data.rows.index, name="selected"),
            prob=on_frame(prob, np.nan, "prob"),
            wave_prob=on_frame(chances, 0.0, "wave_prob"),
            expected=expected,
            nobs_measured=sample.nobs,
        )

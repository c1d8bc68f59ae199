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

from samplepower.base.errors import counted
from samplepower.base.summary import Summary
from samplepower.base.types import BoolArray, FloatArray, IntArray, Seed
from samplepower.inference.errors import Errors
from samplepower.inference.selection.errors import InfluenceSpread, expected_variances
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.rows import blocks, by_block
from samplepower.sampling.selection.results import Selection
from samplepower.sampling.two_phase import TwoPhaseSample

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
    is_clustered: bool = False
    is_nested: bool = False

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
        if self.is_nested:
            notes[0] = "Measure the rows in .selected, and give the last phase prob=.prob."
        if self.is_clustered:
            notes[0] += " The rows were drawn singly. Keep their clusters, with fit(groups=)."
        return Summary("Rows to Measure Next", facts, [table], notes)


def top_up(before: FloatArray, wanted: FloatArray, free: BoolArray, nobs: int) -> FloatArray:
    """A new wave's probabilities, which lift ``before`` to a multiple of ``wanted``, or to 1.

    The multiple makes those of the ``free`` rows sum to ``nobs``.
    """

    def wave_prob(multiple: float, rows: slice) -> FloatArray:
        gap = multiple * wanted[rows] - before[rows]
        return np.clip(gap / np.maximum(1 - before[rows], 1e-12), 0, 1)

    @cache
    def excess(multiple: float) -> float:
        return sum(float(wave_prob(multiple, at) @ free[at]) for at in blocks(len(free))) - nobs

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
    return by_block(partial(wave_prob, multiple), len(free))


def draw(wave_prob: FloatArray, nobs: int, rng: np.random.Generator) -> IntArray:
    """Exactly ``nobs`` positions, each with its own chance, by a systematic sample.

    Rows are shuffled within long blocks, which breaks any period in the data in linear time.
    """
    certain = np.flatnonzero(wave_prob >= _CERTAIN)
    if not (left := nobs - len(certain)):
        return certain
    if len(certain):
        wave_prob = np.where(wave_prob < _CERTAIN, wave_prob, 0)
    spans = list(blocks(len(wave_prob)))
    ends = np.cumsum([wave_prob[rows].sum() for rows in spans])
    points = (rng.random() + np.arange(left)) * (ends[-1] / left)
    found = [certain]
    for rows, start, inside in zip(
        spans, [0, *ends], np.split(points, np.searchsorted(points, ends[:-1])), strict=False
    ):
        if len(inside):
            order = rows.start + rng.permutation(np.flatnonzero(wave_prob[rows]))
            at = np.searchsorted(np.cumsum(wave_prob[order]), inside - start, side="right")
            found.append(order[np.minimum(at, len(order) - 1)])
    return np.concatenate(found)


def inclusion_probabilities(sample: TwoPhaseSample) -> FloatArray:
    """The chance that each row in memory had of being among those measured so far."""
    rows = sample.held
    if rows.prob is None:
        counts = sample.measured_by_stratum
        return np.broadcast_to(rows.of_stratum(counts / (counts + sample.n_unmeasured)), len(rows))
    if unknown := int(np.isnan(rows.prob).sum()):
        raise ValueError(
            f"subsample_prob is missing in {counted(unknown)}. To add a wave, fit with the chance "
            "that every row had of being measured, also the rows that were not."
        )
    return rows.prob


def select_rows(
    spread: InfluenceSpread,
    nobs: int,
    now: pd.Series,
    rows: Rows,
    errors: Errors,
    fit: Any,
    rng: Seed,
) -> SubsampleSelection:
    """Draw ``nobs`` more of the kept ``rows``, for contrasts that have the variances ``now``."""
    sample, total = spread.sample, spread.sample.nobs_total
    before, free = inclusion_probabilities(sample), ~sample.choose(sample.held)
    hedged, importance = spread.hedged(), 1 / now.to_numpy()
    wanted = by_block(lambda at: np.sqrt(importance @ hedged.moments(at)[1]), total)
    wanted *= (1 - FLOOR) / (wanted.mean() or 1)
    wanted += FLOOR
    # The overall probabilities overwrite ``wanted``, since fresh memory is slow for a long frame.
    wave_prob, prob = top_up(before, wanted, free, nobs), wanted
    for at in blocks(total):
        prob[at] = np.minimum(before[at] + (1 - before[at]) * wave_prob[at], 1)
    wave_prob *= free
    selected = np.zeros(len(rows.index), dtype=bool)
    selected[rows.kept[draw(wave_prob, nobs, np.random.default_rng(rng))]] = True
    if sample.parent is None:
        later = expected_variances(spread, prob, sample.nobs + nobs, errors, fit)
    else:
        # The earlier phases' part of the variance stays as it is.
        later, present = (
            expected_variances(spread, x, sample.nobs + nobs, Errors(), fit) for x in (prob, before)
        )
        later *= (now.to_numpy() / present[:, 0]).clip(max=1)[:, None]
        later += (now.to_numpy() - present[:, 0]).clip(min=0)[:, None]
    return SubsampleSelection(
        selected=pd.Series(selected, index=rows.index, name="selected"),
        prob=rows.spread(prob, np.nan).rename("prob"),
        wave_prob=rows.spread(wave_prob, 0.0).rename("wave_prob"),
        expected=pd.DataFrame(
            np.sqrt(np.column_stack([now, later])), now.index, ["now", "selected", "random"]
        ),
        nobs_measured=sample.nobs,
        is_clustered=errors.groups is not None,
        is_nested=sample.parent is not None,
    )

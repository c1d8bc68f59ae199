"""The weight that missing values take from a total, or from a calibrated estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.diagnostics import Diagnostic, Note, flagged
from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray

# A loss of up to this share of the weight is not judged.
_SLIGHT = 0.02
# A bias of this many standard errors makes a 95% interval cover 92%.
_SHIFT = 0.5
# A calibrated estimate is flagged if it loses this share, or rows whose imbalance is this unlikely.
_HEAVY, _UNLIKELY = 0.2, 0.001

_REMEDY = (
    "To let the complete rows stand for the others, calibrate them alone, as in "
    "design.calibrate(data.dropna(subset=[...]), ...), on variables that predict who answers."
)


@stored("survey.loss")
@dataclass(frozen=True)
class Loss:
    """For each domain or estimate: the rows that lack a value, and their share of its weight.

    ``shortfalls`` are what its total would grow by, over itself, if they were like the other rows.
    """

    counts: IntArray
    shares: FloatArray
    shortfalls: FloatArray

    @classmethod
    def of(
        cls,
        weights: FloatArray,
        missing: BoolArray,
        codes: IntArray | None = None,
        size: int = 1,
        *,
        by_rows: bool = False,
    ) -> Loss:
        """A row whose code is ``size`` lacks its domain, and is a loss to them all.

        With ``by_rows`` a light row is not taken for a slight loss, since a sample that is drawn
        by size gives its largest units the least weight.
        """
        codes = np.zeros(len(weights), dtype=np.intp) if codes is None else codes

        def shares(values: FloatArray) -> FloatArray:
            kept, whole = (np.bincount(codes, x, size + 1) for x in (values * ~missing, values))
            present = np.divide(kept, whole, out=np.ones(size + 1), where=whole > 0)[:size]
            return 1 - present * (1 - whole[size] / whole.sum())

        counts = np.bincount(codes[missing | (codes == size)], minlength=size + 1)
        lost = shares(np.abs(weights))
        worst = np.maximum(lost, shares(np.ones(len(weights)))) if by_rows else lost
        return cls(counts[:size] + counts[size], lost, worst / np.maximum(1 - worst, 1e-12))

    @classmethod
    def joined(cls, parts: Sequence[Loss]) -> Loss:
        return cls(*(np.concatenate([vars(x)[f.name] for x in parts]) for f in fields(cls)))

    def take(self, positions: IntArray) -> Loss:
        return Loss(self.counts[positions], self.shares[positions], self.shortfalls[positions])

    def _flagged(self, names: list[str] | None, failed: BoolArray, effect: str) -> list[Diagnostic]:
        if not failed.any():
            return []
        j = np.flatnonzero(failed)[self.shares[failed].argmax()]
        message = (
            f"{{Each}} loses {'up to ' * bool(np.ptp(self.shares[failed]))}{self.shares[j]:.1%} of "
            f"its weight, in {counted(int(self.counts[j]))} with missing values. {effect}"
        )
        if names is None:
            return [
                Diagnostic("lost_weight", message.replace("{Each}", "The fit"), (), self.shares)
            ]
        return flagged("lost_weight", message, names, failed, self.shares)

    def of_totals(
        self, names: list[str], totals: FloatArray, bse: FloatArray, by_domain: bool = False
    ) -> list[Diagnostic]:
        """The totals that fall short by enough to matter. Among many domains some do by chance."""
        shift = _SHIFT * (1 + by_domain)
        # Rows that are far lighter than the rest were drawn for their size, and are never slight.
        is_judged = (self.shares.round(12) > _SLIGHT) | (self.shortfalls > 2 * self.shares)
        failed = is_judged & (self.shortfalls * np.abs(totals) > shift * bse) & (self.counts > 0)
        effect = (
            f"Nobody stands for them, so the total falls short. {_REMEDY} Where a gap means zero, "
            "fill that in."
        )
        return self._flagged(names, failed, effect)

    def of_calibrated(self, names: list[str] | None, failed: BoolArray) -> list[Diagnostic]:
        """The estimates that ``unbalances`` failed; without ``names``, the whole fit."""
        effect = (
            f"The others no longer match the calibration's targets, so it may be biased. {_REMEDY}"
        )
        return self._flagged(names, failed, effect)


def unsaid(found: list[Diagnostic], notes: Sequence[Note]) -> list[Diagnostic]:
    """These diagnostics of lost weight, unless the ``notes`` have one already."""
    return [] if any(getattr(x, "code", None) == "lost_weight" for x in notes) else found


def _solved(columns: FloatArray, weights: FloatArray, right: FloatArray) -> tuple[FloatArray, int]:
    found, _, rank, _ = np.linalg.lstsq(columns.T * weights @ columns, right, rcond=1e-10)
    return found, int(rank)


def unbalances(
    exog: FloatArray, positions: IntArray, weights: FloatArray, missing: BoolArray, outcome: Any
) -> bool:
    """Whether losing the ``missing`` rows undoes a calibration on ``exog`` at these ``positions``.

    It does if they hold much of the weight; or if they differ from the rest by more than chance,
    and calibrating the rest again would move the mean of their ``outcome``, which may have several
    columns. Without one, it is taken to be half explained by the variables that are off target.
    """
    weights = np.abs(weights) / np.abs(weights).sum()
    share = weights[missing].sum()
    if share > _HEAVY or share <= _SLIGHT:
        return bool(share > _HEAVY)
    centred = exog[positions] - exog[positions[0]]
    centred /= np.maximum(np.ptp(centred, axis=0), 1e-300)
    centred -= weights @ centred
    own = weights[~missing] / (1 - share)
    gap = own @ centred[~missing]
    # Hotelling's statistic for the lost rows against the rest, on Kish's effective numbers.
    solved, rank = _solved(centred, weights, gap)
    noise = np.square(weights * (missing - share) / (1 - share)).sum()
    if not gap @ solved > noise * special.chdtri(rank, _UNLIKELY):
        return False
    if outcome is None:
        return bool(gap @ solved > _SHIFT**2 * own @ own)
    columns, values = centred[~missing] - gap, np.reshape(outcome, (len(own), -1))
    values = values - own @ values
    slopes = _solved(columns, own, columns.T * own @ values)[0]
    variances = own**2 @ np.square(values - columns @ slopes)
    return bool((np.square(gap @ slopes) > _SHIFT**2 * variances + 1e-24 * (own @ values**2)).any())

"""The area under the ROC curve, from one sort. Tied scores count a half."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells


def _shares_below(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """For rows in the order of their scores, the share of the weight that is below each."""
    below, is_first = np.cumsum(weights), np.append(True, scores[1:] != scores[:-1])
    if is_first.all():
        return (below - weights / 2) / below[-1]
    below = np.append(0, below[np.append(is_first[1:], True)])
    return ((below[1:] + below[:-1]) / (2 * below[-1]))[np.cumsum(is_first) - 1]


@dataclass(frozen=True)
class Placements:
    """A row's pseudo-value is ``if_negative + gain * label``, from DeLong's placement values.

    Their weighted mean in a domain is its AUC, and that mean has the AUC's influence values. They
    are 0 in a domain that lacks either class.
    """

    if_negative: FloatArray
    gain: FloatArray

    @classmethod
    def of(
        cls, scores: FloatArray, labels: FloatArray, weights: FloatArray, domains: Cells
    ) -> Placements:
        """``labels`` are 0 or 1, or the probabilities of 1."""
        order: IntArray = np.argsort(scores)
        if_negative, gain = np.zeros((2, len(scores)))
        for rows in [order] if domains.codes is None else domains.members(order):
            ranked, every = scores[rows], weights[rows]
            positive = every * labels[rows]
            both = every - positive, positive
            if (sizes := np.array([each.sum() for each in both])).min() <= 1e-12 * sizes.sum():
                continue
            negatives, positives = (_shares_below(ranked, each) for each in both)
            auc, shares = positive @ negatives / sizes[1], sizes / sizes.sum()
            if_negative[rows] = own = auc + (1 - positives - auc) / shares[0]
            gain[rows] = auc + (negatives - auc) / shares[1] - own
        return cls(if_negative, gain)

    def values(self, labels: FloatArray) -> FloatArray:
        return self.if_negative + self.gain * labels

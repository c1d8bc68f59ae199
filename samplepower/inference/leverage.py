"""Corrections of a subsample's residuals for their leverage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.errors import Errors
from samplepower.numerics.cells import group_totals
from samplepower.sampling.two_phase import TwoPhaseSample

#: A row that has a coefficient to itself leaves no residual, however it is inflated.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Corrections:
    """The measured rows' clusters, and whether the first phase is corrected for leverage."""

    groups: IntArray | None = None
    leave_out: bool = True
    #: The power of one minus the leverage: 1 as in HC3, or a half as in HC2.
    power: float = 1.0

    @classmethod
    def of(cls, sample: TwoPhaseSample, errors: Errors) -> Corrections:
        groups = sample.drawn if errors.design else errors.among(sample.measured.groups).groups
        return cls(
            groups,
            leave_out=groups is None and errors.design is None,
            power=0.5 if errors.cov_type == "HC2" else 1.0,
        )

    def first(self, leverage: FloatArray) -> FloatArray | float:
        return (1 - np.minimum(leverage, MOST_LEVERAGE)) ** -self.power if self.leave_out else 1.0

    def second(self, basis: FloatArray, resid: FloatArray, padding: float = 0.0) -> FloatArray:
        """How much larger each residual would be had its row, or cluster, been left out.

        ``basis`` is (p, n) with orthonormal rows; it and ``resid`` include the weights' roots. A
        cluster's leverage is that in the direction in which it pulls the fit. With a ``padding``
        of 1, pseudo-observations supply half of a row's own correction.
        """
        own = leverage = np.minimum(np.square(basis).sum(axis=0), MOST_LEVERAGE)
        if self.groups is not None:
            pulls = group_totals((basis * resid).T, self.groups)
            moved = np.bincount(self.groups, np.einsum("ij,ji->i", pulls[self.groups], basis) ** 2)
            shared = moved / np.maximum(np.square(pulls).sum(axis=1), 1e-300)
            leverage = np.clip(shared[self.groups], own, MOST_LEVERAGE)
        return (1 - own) ** (padding / 2) / (1 - leverage) ** self.power

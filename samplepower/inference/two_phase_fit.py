"""The augmented fit of a subsample, beside its Horvitz-Thompson fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.inference.augmentation import TwoPhaseInfluence, horvitz_thompson
from samplepower.inference.covariance import Covariance, covariance
from samplepower.inference.errors import Errors
from samplepower.inference.leverage import Corrections
from samplepower.inference.nested import over_all_phases
from samplepower.sampling.two_phase import TwoPhaseSample

#: A working model. From the subsample's estimates it finds better ones, or None if it fails.
Augment: TypeAlias = Callable[[TwoPhaseSample, FloatArray, Corrections], TwoPhaseInfluence | None]


@dataclass(frozen=True)
class TwoPhaseFit:
    """The ``best`` estimate, and that of the subsample ``alone``. They may be the same."""

    best: TwoPhaseInfluence
    alone: TwoPhaseInfluence

    @classmethod
    def of(
        cls, estimator: Any, columns: Any, sample: TwoPhaseSample, errors: Errors, augment: Augment
    ) -> TwoPhaseFit:
        corrections = Corrections.of(sample, errors)
        alone = horvitz_thompson(estimator, columns, sample, corrections)
        best = None if sample.is_census else augment(sample, alone.params, corrections)
        return cls(best or alone, alone)

    def subsample_cov(self, errors: Errors, found: Covariance) -> FloatArray:
        """The covariance of ``alone``, given that which was ``found`` for ``best``."""
        with collect_warnings():
            if self.alone is self.best:
                return found.cov
            return covariance(over_all_phases(self.alone, errors), errors).cov

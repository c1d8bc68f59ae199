"""What the GLM's two augmented estimators share: a pseudo-likelihood of all the rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy import special

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import GLM, Sums
from samplepower.inputs.partitions.source import Block
from samplepower.sampling.two_phase import TwoPhaseSample

#: The pass that finds the errors also takes the last step, so the ones before it can stop early.
LAST_STEP = 1e-3


@dataclass(frozen=True)
class Likelihood:
    """``sums`` estimates, in whitened coordinates, the kernel that measuring every row would give.

    ``top`` is its maximum. It overstates the kernel by ``hidden``. A call of it takes a pass.
    """

    glm: GLM
    sample: TwoPhaseSample
    sums: Callable[[FloatArray], Sums]
    top: float
    total_weight: float
    hidden: float = 0.0

    def __call__(self, params: FloatArray | None = None) -> float:
        """The log-likelihood at ``params``, or at the estimates."""
        glm, total = self.glm, self.total_weight
        kernel = self.top if params is None else self.sums(glm.whitening.factor @ params).objective
        if glm.family == "gaussian":
            variance = max(-2 * (kernel - self.hidden) / total, 1e-300)
            return -total / 2 * (math.log(2 * math.pi * variance) + 1)
        if glm.family == "poisson":
            return kernel - float(self.sample.weights @ special.gammaln(glm.endog + 1))
        return kernel


def block_sums(glm: GLM, rows: Block, params: FloatArray) -> Sums:
    """Those of some complete rows, at whitened ``params``."""
    columns = glm.whitening.columns(rows.exog)
    return Sums.of(glm.family, columns, rows.endog, rows.shifted(params @ columns), rows.weights)

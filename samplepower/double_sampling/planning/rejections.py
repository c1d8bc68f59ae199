"""The power of each test that a double-sampling fit can run."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from samplepower.base.types import Alternative
from samplepower.double_sampling.causeur_husson import PaperDistribution
from samplepower.double_sampling.planning.values import Robust
from samplepower.double_sampling.planning.wald_power import spread_nodes, wald_power
from samplepower.double_sampling.small_sample import Sizes
from samplepower.numerics.distributions import linear_test_power
from samplepower.planning.robust import kept_by_default, overstated_level


@dataclass(frozen=True)
class PlannedTest:
    df_num: int
    alpha: float
    alternative: Alternative
    #: Whether the predictors are random.
    random: bool

    def plain(self, effect: float, sizes: Sizes, rho: float, df: float) -> float:
        """An F test on ``df`` degrees of freedom."""
        factors, weights = spread_nodes(sizes, rho, self.df_num, self.random)
        shift = effect / math.sqrt(Robust().variance(sizes, rho)) * factors
        return float(
            weights @ linear_test_power(shift, self.df_num, df, self.alpha, self.alternative)
        )

    def robust(self, effect: float, sizes: Sizes, rho: float, errors: Robust) -> float:
        df = max(min(errors.df_share * sizes.nobs, sizes.df_total), 1)
        factor = 1 + errors.excess / sizes.nobs
        level = overstated_level(self.alpha, factor, self.df_num, df, self.alternative)
        effect *= math.sqrt(Robust().variance(sizes, rho) / errors.variance(sizes, rho))
        return replace(self, alpha=level).plain(effect, sizes, rho, df)

    def wald(self, effect: float, sizes: Sizes, rho: float, *, checked: bool) -> float:
        """The classical test; if it is ``checked``, with robust errors where the residuals ask."""
        r, alpha, alternative = self.df_num, self.alpha, self.alternative
        power = wald_power(effect, sizes, rho, r, alpha, alternative, self.random)
        if not checked or sizes.k == 1:
            return power
        factors, weights = spread_nodes(sizes, rho, r, self.random, 8)
        shift = effect / math.sqrt(Robust().variance(sizes, rho)) * factors
        kept = kept_by_default(
            shift,
            r,
            sizes.df_robust,
            sizes.nobs,
            sizes.k - 1,
            sizes.k + sizes.q,
            alpha,
            alternative,
        )
        return power * float(weights @ kept)

    def paper(self, effect: float, sizes: Sizes, rho: float) -> float:
        paper = PaperDistribution(sizes, rho, self.df_num)
        factors, weights = spread_nodes(sizes, rho, self.df_num, self.random, 8)
        return float(
            weights @ [paper.power(effect * x, self.alpha, self.alternative) for x in factors]
        )

"""The cheapest two-stage sample: how many clusters, and how many units in each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from samplepower.planning.plan import affordable, first_reaching, money
from samplepower.power_curves.planning.plan import Candidate


@dataclass(frozen=True)
class Search:
    """``power`` takes the number of clusters and their size."""

    power: Callable[[int, int], float]
    cost_cluster: float
    cost_unit: float
    icc: float
    max_size: int

    def candidate(self, count: int, size: int) -> Candidate:
        cost = money(count * (self.cost_cluster + size * self.cost_unit))
        return Candidate(
            nobs=count * size,
            cost=cost,
            power=self.power(count, size),
            n_clusters=count,
            cluster_size=size,
        )

    @property
    def sizes(self) -> range:
        """Sizes up to well past the large-sample optimum, beyond which none can win."""
        best = (
            math.sqrt(self.cost_cluster * (1 - self.icc) / (self.cost_unit * self.icc))
            if self.icc
            else math.inf
        )
        return range(1, int(min(3 * best + 5, self.max_size)) + 1)

    def reaching(self, target: float, sizes: range) -> Candidate:
        def reaches(size: int, count: int) -> bool:
            return self.power(count, size) >= target

        found, count = [], 16
        for size in sizes:
            needed = first_reaching(partial(reaches, size), 2, 10**12, count)
            if needed is not None:
                found.append(self.candidate(count := needed, size))
        if not found:
            raise ValueError(f"No sample reaches power {target:g}.")
        return min(found, key=lambda each: (each.cost, -each.power))

    def within(self, budget: float, sizes: range) -> Candidate:
        counts = {
            size: affordable(budget, self.cost_cluster + size * self.cost_unit) for size in sizes
        }
        found = [self.candidate(count, size) for size, count in counts.items() if count >= 2]
        if not found:
            smallest = 2 * (self.cost_cluster + self.cost_unit)
            raise ValueError(f"budget={budget:g} buys no study. The smallest costs {smallest:g}.")
        return max(found, key=lambda each: (each.power, -each.cost))

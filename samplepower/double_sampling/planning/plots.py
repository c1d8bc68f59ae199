"""The power of the best designs for a budget, as in the paper's Figure 3."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from samplepower.base.plotting import finish_power_axes, get_axes
from samplepower.base.types import FloatArray
from samplepower.double_sampling.planning.plan import DoubleSamplingPlan


def plot_best(
    plan: Callable[[float, float], DoubleSamplingPlan],
    effects: FloatArray,
    rhos: FloatArray,
    alpha: float,
    budget: float,
    ax: Any,
) -> Any:
    rows = [[plan(effect, rho) if effect else None for effect in effects] for rho in rhos]
    ax = get_axes(ax)
    for rho, row in zip(rhos, rows, strict=True):
        ax.plot(effects, [each.power if each else alpha for each in row], label=f"rho = {rho:.3g}")
    single = [each.conventional.power if each else alpha for each in rows[0]]
    ax.plot(effects, single, "k--", label="single sample")
    title = f"The best designs for a budget of {budget:,.10g}"
    return finish_power_axes(ax, "Effect size (Cohen's f)", title)

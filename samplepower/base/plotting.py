"""Access to matplotlib, which is optional."""

from __future__ import annotations

from typing import Any


def get_axes(ax: Any = None) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def finish_power_axes(ax: Any, xlabel: str, title: str | None) -> Any:
    """Label a plot of power, and return its figure."""
    ax.set(xlabel=xlabel, ylabel="Power", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    if title:
        ax.set_title(title, fontsize="medium", wrap=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax.figure

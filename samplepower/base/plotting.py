"""Access to matplotlib, which is optional."""

from __future__ import annotations

from typing import Any


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot


def literal(text: object) -> str:
    """A user's name or label, such that matplotlib draws it as it is.

    Otherwise dollar signs start mathematics, and a leading underscore hides a legend's entry.
    """
    escaped = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" * escaped.startswith("_") + escaped


def get_axes(ax: Any = None) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def get_panels(count: int) -> list[Any]:
    """The axes of a new figure with ``count`` panels, three to a row."""
    rows, columns = -(-count // 3), min(count, 3)
    size = (max(3.2 * columns, 8), 1.4 + 2.2 * rows)
    figure = _pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, j + 1) for j in range(count)]


def finish_power_axes(ax: Any, xlabel: str, title: str | None) -> Any:
    """Label a plot of power, and return its figure."""
    ax.set(xlabel=xlabel, ylabel="Power", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    if title:
        ax.set_title(title, fontsize="medium", wrap=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax.figure

"""A plot of estimates with their intervals, for one fit or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_probability
from samplepower.base.errors import listed
from samplepower.base.plotting import get_axes, get_panels, literal


def _table(results: Any, alpha: float) -> pd.DataFrame:
    if not (hasattr(results, "params") and hasattr(results, "conf_int")):
        raise TypeError(f"Each result must be a fitted model; got {type(results).__name__}.")
    params = results.params
    names = params.index if isinstance(params, pd.Series) else results.model.exog_names
    return pd.DataFrame(np.column_stack([params, results.conf_int(alpha=alpha)]), list(names))


def _draw(ax: Any, tables: dict[str, pd.DataFrame], names: list[str]) -> None:
    values = np.concatenate([table.reindex(names).to_numpy().ravel() for table in tables.values()])
    values = values[np.isfinite(values)]
    margin = 0.08 * (np.ptp(values) or 1)
    low, high = values.min() - margin, values.max() + margin
    for j, (label, table) in enumerate(tables.items()):
        estimate, lower, upper = table.reindex(names).to_numpy().T
        places = np.arange(len(names)) + (j - (len(tables) - 1) / 2) * 0.6 / len(tables)
        ax.hlines(places, np.clip(lower, low, high), np.clip(upper, low, high), color=f"C{j}")
        ax.plot(
            estimate, places, "os^Dv"[j % 5], color=f"C{j}", label=literal(label) if label else None
        )
        for ends, edge, arrow in ((lower, low, "<"), (upper, high, ">")):
            if (open_ended := np.isinf(ends)).any():
                ax.plot(
                    np.full(open_ended.sum(), edge),
                    places[open_ended],
                    arrow,
                    color=f"C{j}",
                    clip_on=False,
                )
    ax.axvline(0, color="0.5", linewidth=1, zorder=0)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set(xlim=(low, high), ylim=(len(names) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)


def plot_coefficients(
    results: Any,
    params: Sequence[str] | str | None = None,
    *,
    alpha: float = 0.05,
    separate: bool = False,
    ax: Any = None,
) -> Any:
    """Draw estimates with their confidence intervals, and return the figure.

    Parameters
    ----------
    results : a fit, or a list or dict of fits
        Ours or statsmodels'. A dict's keys label them.
    params : list of str, optional
        The estimates to draw; by default all but an intercept.
    alpha : float
    separate : bool
        Whether each estimate gets a panel and a scale of its own.
    ax : matplotlib axes, optional

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes2.load_pandas().data
    >>> designs = {"ignored": None, "design": sp.SurveyDesign("finalwgt", "stratid", "psuid")}
    >>> fits = {
    ...     name: sp.SurveyGLM.from_formula("zinc ~ highbp + diabetes", data, design=design).fit()
    ...     for name, design in designs.items()
    ... }
    >>> len(sp.plot_coefficients(fits).axes)
    1
    """
    if isinstance(results, list | tuple):
        results = {f"fit {j + 1}": each for j, each in enumerate(results)}
    fits = results if isinstance(results, Mapping) else {"": results}
    alpha = check_probability("alpha", alpha)
    tables = {str(label): _table(each, alpha) for label, each in fits.items()}
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if params is None:
        params = [name for name in known if name not in ("Intercept", "const")] or known
    names = [params] if isinstance(params, str) else list(params)
    if not names or not set(names) <= set(known):
        raise ValueError(f"params must be among {listed(known, 12)}; got {listed(names)}.")
    if separate and ax is not None:
        raise ValueError("separate=True makes its own panels, so it takes no ax.")
    panels = get_panels(len(names)) if separate else [get_axes(ax)]
    for j, panel in enumerate(panels):
        _draw(panel, tables, names[j : j + 1] if separate else names)
        if separate:
            panel.set_yticks([])
            panel.set_title(literal(names[j]), fontsize="medium")
            panel.locator_params(axis="x", nbins=5)
    label, figure = f"Estimate, with {100 * (1 - alpha):g}% interval", panels[0].figure
    for panel in panels:
        panel.set_xlabel(label)
    if any(tables) and ax is None:
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=min(len(tables), 3),
        )
    elif any(tables):
        ax.legend()
    return figure

"""A user's estimator, with its answers checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray

# The weights move by this share to test the influence, which must foretell the change in an
# estimate to within this factor. It is loose, because a quantile moves in steps.
_STEP, _MISMATCH = 0.1, 2.0


def _frozen(values: FloatArray) -> FloatArray:
    view = values.view()
    view.flags.writeable = False
    return view


class Checked:
    """It shows the estimator read-only arrays, and refuses answers of the wrong shape."""

    def __init__(self, estimator: Any) -> None:
        if isinstance(estimator, type):
            raise TypeError(f"estimator must be an instance: write {estimator.__name__}().")
        if lacking := [x for x in ("names", "fit", "influence") if not hasattr(estimator, x)]:
            raise TypeError(
                f"An estimator needs names, fit and influence; this one lacks {listed(lacking)}."
            )
        names = estimator.names
        if isinstance(names, str) or not len(names) or len(set(names)) < len(names):
            raise ValueError(
                f"The estimator's names must be a list of distinct names; got {names!r}."
            )
        self.estimator, self.names = estimator, [str(name) for name in names]

    def _call(self, method: str, shape: tuple[int, ...], columns: Any, *arrays: Any) -> FloatArray:
        shown = {name: _frozen(values) for name, values in columns.items()}
        found = getattr(self.estimator, method)(
            shown, *(x if x is None else _frozen(x) for x in arrays)
        )
        values = np.array(found, dtype=float)
        # One estimate needs no axis of its own.
        if values.shape != shape and (values.shape, shape[-1]) != (shape[:-1], 1):
            raise ValueError(
                f"The estimator's {method} must give the shape {shape}, since it has "
                f"{counted(len(self.names), 'name')}; got {values.shape}."
            )
        values = values.reshape(shape)
        if (bad := ~np.isfinite(np.atleast_2d(values)).all(axis=0)).any():
            names = listed(self.names[j] for j in np.flatnonzero(bad).tolist())
            raise ValueError(f"The estimator's {method} is not finite for {names}.")
        return values

    def fit(self, columns: Any, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        return self._call("fit", (len(self.names),), columns, weights, start)

    def influence(self, columns: Any, weights: FloatArray, params: FloatArray) -> FloatArray:
        return self._call("influence", (len(weights), len(self.names)), columns, weights, params)

    def verify(self, columns: Any, weights: FloatArray, params: FloatArray) -> list[Diagnostic]:
        """Hold the influence against refits. A wrong one would give wrong errors in silence."""
        values = self.influence(columns, weights, params)
        slight = np.where(np.arange(len(weights)) == np.abs(values).sum(axis=1).argmax(), 1e-9, 1)
        if (
            np.abs(self.influence(columns, weights * slight, params)[slight < 1]).sum()
            > 1e-4 * np.abs(values).sum(axis=1).max()
        ):
            raise ValueError(
                "The estimator's influence must include the weights, as that of a mean does: "
                "weights * (y - mean) / weights.sum(). This one does not vanish with its weight."
            )
        ratios = np.ones(len(params))
        for j in np.flatnonzero(values.any(axis=0)).tolist():
            step = _STEP * np.sign(values[:, j])
            up, down = (self.fit(columns, weights * (1 + x), params)[j] for x in (step, -step))
            ratios[j] = (up - down) / (2 * step @ values[:, j])
        message = (
            "When the weights move, {each} does not move as its influence says, so its standard "
            "error is wrong. Check that influence is the weight times the derivative of fit in "
            "that weight, and that the estimate is not stuck on tied values."
        )
        limits = np.where(ratios > 1, _MISMATCH, 1 / _MISMATCH)
        failed = (ratios > _MISMATCH) | (ratios < 1 / _MISMATCH)
        return flagged("wrong_influence", message, self.names, failed, ratios, limits)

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
# A smooth estimate follows even this small a move.
_SMALL_STEP = 1e-6


def denoised(values: FloatArray, params: FloatArray) -> FloatArray:
    """Influence ``values``, with zeros for an estimate whose own are mere rounding error."""
    return values * (np.abs(values).sum(axis=0) > 1e-12 * np.abs(params))


def _frozen(values: FloatArray) -> FloatArray:
    view = values.view()
    view.flags.writeable = False
    return view


class Checked:
    """It shows the estimator read-only arrays, and refuses answers of the wrong shape.

    If the weights have a fixed ``total``, they are scaled to it, and the influence allows for that.
    """

    total: float | None = None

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

    def _scaled(self, weights: FloatArray) -> FloatArray:
        return weights if self.total is None else weights * (self.total / weights.sum())

    def fit(self, columns: Any, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        return self._call("fit", (len(self.names),), columns, self._scaled(weights), start)

    def influence(self, columns: Any, weights: FloatArray, params: FloatArray) -> FloatArray:
        shape = len(weights), len(self.names)
        values = self._call("influence", shape, columns, self._scaled(weights), params)
        if self.total is None:
            return values
        return values - np.outer(weights / weights.sum(), values.sum(axis=0))

    def _responses(
        self, columns: Any, weights: FloatArray, params: FloatArray, size: float
    ) -> FloatArray:
        """Each estimate's change when the weights move by a share, over that which is foretold."""
        values, ratios = (
            denoised(self.influence(columns, weights, params), params),
            np.ones(len(params)),
        )
        for j in np.flatnonzero(values.any(axis=0)).tolist():
            step = size * np.sign(values[:, j])
            up, down = (self.fit(columns, weights * (1 + x), params)[j] for x in (step, -step))
            ratios[j] = (up - down) / (2 * step @ values[:, j])
        return ratios

    def is_smooth(self, columns: Any, weights: FloatArray, params: FloatArray) -> bool:
        """Whether the estimates answer a small move of the weights as they do a large one."""
        small, large = (self._responses(columns, weights, params, x) for x in (_SMALL_STEP, _STEP))
        return bool((np.abs(small - large) <= np.abs(large) / _MISMATCH).all())

    def verify(self, columns: Any, weights: FloatArray, params: FloatArray) -> list[Diagnostic]:
        """Hold the influence against refits. A wrong one would give wrong errors in silence."""
        sizes = np.abs(denoised(self.influence(columns, weights, params), params)).sum(axis=1)
        slight = np.where(np.arange(len(weights)) == sizes.argmax(), 1e-9, 1)
        left = np.abs(self.influence(columns, weights * slight, params)[sizes.argmax()]).sum()
        if sizes.any() and left > 1e-4 * sizes.max():
            raise ValueError(
                "The estimator's influence must include the weights, as that of a mean does: "
                "weights * (y - mean) / weights.sum(). This one does not vanish with its weight."
            )
        ratios = self._responses(columns, weights, params, _STEP)
        message = (
            "When the weights move, {each} does not move as its influence says, so errors that "
            "rest on the influence are wrong. Check that it is the weight times the derivative of "
            "fit in that weight, and that the estimate is not stuck on tied values."
        )
        limits = np.where(ratios > 1, _MISMATCH, 1 / _MISMATCH)
        failed = (ratios > _MISMATCH) | (ratios < 1 / _MISMATCH)
        return flagged("wrong_influence", message, self.names, failed, ratios, limits)

"""Estimators as a user would write them. They import nothing from the library."""

import numpy as np


class Gini:
    """No sum of independent terms, so it has no score and no Jacobian."""

    names = ("gini",)

    def _distances(self, y, weights):
        """Each row's mean distance from the others."""
        order, shares = np.argsort(y), weights / weights.sum()
        below, mass = np.empty((2, len(y)))
        below[order], mass[order] = np.cumsum(shares[order]), np.cumsum((shares * y)[order])
        return y * (2 * below - 1) + shares @ y - 2 * mass

    def fit(self, columns, weights, start=None):
        y = columns["y"]
        return [weights @ self._distances(y, weights) / (2 * weights @ y)]

    def influence(self, columns, weights, params):
        y, total = columns["y"], weights @ columns["y"]
        change = self._distances(y, weights) - params[0] * (y + total / weights.sum())
        return (weights * change / total)[:, None]


class Correlation:
    names = ("r", "mean")

    def _standardised(self, columns, weights):
        centred = [columns[name] - np.average(columns[name], weights=weights) for name in "yx"]
        return [each / np.average(each**2, weights=weights) ** 0.5 for each in centred]

    def fit(self, columns, weights, start=None):
        y, x = self._standardised(columns, weights)
        return np.average([x * y, columns["y"]], axis=1, weights=weights)

    def influence(self, columns, weights, params):
        y, x = self._standardised(columns, weights)
        changes = [x * y - params[0] * (x * x + y * y) / 2, columns["y"] - params[1]]
        return np.transpose(changes * weights / weights.sum())


class F1:
    names = ("f1",)

    def fit(self, columns, weights, start=None):
        truth, guess = columns["truth"], columns["guess"]
        return 2 * weights @ (truth * guess) / (weights @ (truth + guess))

    def influence(self, columns, weights, params):
        truth, guess = columns["truth"], columns["guess"]
        change = 2 * truth * guess - params * (truth + guess)
        return weights * change / (weights @ (truth + guess))


class Median:
    names = ("median",)

    def _quantiles(self, y, weights, shares):
        order = np.argsort(y)
        return y[order][np.searchsorted(np.cumsum(weights[order]) / weights.sum(), shares)]

    def fit(self, columns, weights, start=None):
        return self._quantiles(columns["y"], weights, [0.5])

    def influence(self, columns, weights, params):
        low, high = self._quantiles(columns["y"], weights, [0.3, 0.7])
        return weights / weights.sum() * np.sign(columns["y"] - params) / 2 * (high - low) / 0.4

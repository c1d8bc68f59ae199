"""Generalised linear models with canonical links, by damped Newton steps.

The rows enter only through ``Sums``, which add over blocks, so ``newton`` can also climb a
likelihood whose rows are never in memory together. Columns are whitened first, and the scale of a
predictor costs no accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import linalg, special

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.numerics.linalg import check_full_rank, triangular_factor
from samplepower.numerics.rows import blocks

FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson"]

_MAX_STEPS = 100
# Newton's error is about the square of its last step, which is measured on the linear predictor.
_LAST_STEP = 1e-8
# Along a direction of separation, the information falls below this share of its usual size.
_FLAT = 1e-10
# exp overflows beyond 709, and sums of such terms a little earlier.
_LARGEST_ETA = 600.0


def mean_and_variance(family: FamilyName, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean at the linear predictor ``eta``, and its derivative, the variance function."""
    if family == "gaussian":
        return eta, np.ones_like(eta)
    if family == "poisson":
        mean = np.exp(np.minimum(eta, _LARGEST_ETA))
        return mean, mean
    odds_against = np.exp(np.minimum(-eta, _LARGEST_ETA))
    mean = 1 / (1 + odds_against)
    return mean, odds_against * mean * mean


def variance_slope(family: FamilyName, mean: FloatArray) -> FloatArray | float:
    """The derivative of the variance function in the mean."""
    return 1 - 2 * mean if family == "binomial" else float(family == "poisson")


def inverse_link(family: FamilyName, eta: FloatArray) -> FloatArray:
    return mean_and_variance(family, eta)[0]


def link(family: FamilyName, mean: Any) -> Any:
    return {"gaussian": np.asarray, "binomial": special.logit, "poisson": np.log}[family](mean)


def expected_variance(variance: FloatArray, resid: FloatArray, weights: FloatArray) -> FloatArray:
    """A variance function, scaled to the size of the residuals."""
    return variance * abs(weights @ resid**2) / max(float(weights @ variance), 1e-300)


def log_kernel(
    family: FamilyName, endog: FloatArray, eta: FloatArray, mean: FloatArray
) -> FloatArray:
    """Each row's log-likelihood at unit scale, less the terms that no coefficient changes."""
    if family == "gaussian":
        return -0.5 * np.square(endog - eta)
    if family == "poisson":
        return endog * eta - mean
    return (endog - 1) * np.maximum(eta, -_LARGEST_ETA) + np.log(mean)


def loglike(
    family: FamilyName, endog: FloatArray, eta: FloatArray, weights: FloatArray | None = None
) -> float:
    """The weighted log-likelihood. The Gaussian one is maximised over the variance."""
    weights = np.ones(len(endog)) if weights is None else weights
    kernel = float(weights @ log_kernel(family, endog, eta, inverse_link(family, eta)))
    if family == "gaussian":
        total = float(weights.sum())
        return -total / 2 * (math.log(-4 * math.pi * kernel / total) + 1) if kernel < 0 else np.inf
    return kernel - (float(weights @ special.gammaln(endog + 1)) if family == "poisson" else 0)


@dataclass(frozen=True)
class Sums:
    """The log-likelihood's kernel, gradient and negative Hessian over some rows."""

    objective: float
    score: FloatArray
    information: FloatArray

    @classmethod
    def of(
        cls,
        family: FamilyName,
        columns: FloatArray,
        endog: FloatArray,
        eta: FloatArray,
        weights: FloatArray | None = None,
    ) -> Sums:
        """``columns`` is the design matrix transposed: one row for each coefficient."""
        mean, variance = mean_and_variance(family, eta)
        kernel, resid = log_kernel(family, endog, eta, mean), endog - mean
        if weights is not None:
            kernel, resid, variance = kernel * weights, resid * weights, variance * weights
        return cls(float(kernel.sum()), columns @ resid, (columns * variance) @ columns.T)

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.objective + other.objective,
            self.score + other.score,
            self.information + other.information,
        )


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped.

    ``bread`` is the inverse of the information, and ``root`` times its transpose gives it. If the
    likelihood has no maximum because the outcome is separated, ``runaway`` is the direction in
    which it keeps rising, with each column's part measured by its effect on the linear predictor.
    """

    params: FloatArray
    root: FloatArray
    converged: bool
    n_steps: int
    runaway: FloatArray | None = None

    @property
    def bread(self) -> FloatArray:
        return self.root @ self.root.T

    @property
    def separated(self) -> bool:
        return self.runaway is not None

    def culprits(self, names: Sequence[str]) -> list[str]:
        """The columns that separate the outcome."""
        size = np.zeros(len(names)) if self.runaway is None else np.abs(self.runaway)
        found = [names[j] for j in np.flatnonzero(size > 1e-3 * size.max()).tolist()]
        return [name for name in found if name not in ("Intercept", "const")] or found

    def check(self, names: Sequence[str], where: str = "the data") -> Solution:
        """Raise a ``ValueError`` that names the cause unless there is a finite estimate."""
        if self.separated:
            raise ValueError(
                f"Perfect separation in {where}: {listed(self.culprits(names))} can predict the "
                "outcome of some rows without error, as when a category has no events, so the "
                "coefficients are infinite. Merge sparse categories or remove the term."
            )
        if not self.converged:
            raise ValueError(
                f"The fit to {where} did not converge in {self.n_steps} steps. Look for extreme "
                "values among the predictors, offsets and weights, or simplify the model."
            )
        return self


def _inverse_root(information: FloatArray) -> FloatArray | None:
    if not np.isfinite(information).all():
        return None
    factor, failed = linalg.lapack.dpotrf(information)
    return None if failed else np.asarray(linalg.lapack.dtrtri(factor)[0])


def newton(
    sums: Callable[[FloatArray], Sums],
    start: FloatArray,
    *,
    quadratic: bool = False,
    last_step: float = _LAST_STEP,
) -> Solution:
    """Maximise a likelihood in whitened coordinates, halving each step until it climbs.

    A unit of any coordinate must move the linear predictor by about one, in root mean square.
    ``sums`` is called once for each step that needs no halving; a ``quadratic`` needs one step.
    """
    params, at = start, sums(start)
    root, step, reach, n_steps = np.full((len(start),) * 2, np.nan), np.zeros(len(start)), 4.0, 0
    usual = np.trace(at.information) / len(start)
    while n_steps < _MAX_STEPS and (found := _inverse_root(at.information)) is not None:
        root, n_steps = found, n_steps + 1
        step = root @ (at.score @ root)
        length = math.sqrt(step @ step)
        if quadratic or length < last_step:
            return Solution(params + step, root, True, n_steps)
        # After overshooting into a tail the step is also long and flat, but it gains much.
        if at.score @ step < usual * min(_FLAT * length**2, 1e-6):
            return Solution(params, root, False, n_steps, step)
        share, floor = min(1.0, reach / length), at.objective - 1e-12 * (abs(at.objective) + usual)
        while not (trial := sums(params + share * step)).objective >= floor:
            share /= 2
            if share * length < 1e-12:
                return Solution(params, root, False, n_steps)
        params, at, reach = params + share * step, trial, max(4.0, 2 * share * length)
    flat = n_steps and step @ at.information @ step < 1e-6 * usual * (step @ step)
    settled = flat and abs(at.score @ step) < 1e-6 * usual
    return Solution(params, root, False, n_steps, step if settled else None)


@dataclass(frozen=True)
class Whitening:
    """Coordinates in which the columns are orthogonal, each with a mean square of one."""

    factor: FloatArray
    inverse: FloatArray

    @classmethod
    def of(cls, factor: FloatArray, total_weight: float) -> Whitening:
        """From the triangular factor of a design matrix of full rank."""
        factor = factor / math.sqrt(total_weight)
        return cls(factor, np.asarray(linalg.lapack.dtrtri(np.triu(factor))[0]))

    def columns(self, exog: FloatArray) -> FloatArray:
        """The whitened matrix, transposed."""
        return self.inverse.T @ exog.T

    def restored(self, found: Solution) -> Solution:
        """A solution in the original coordinates."""
        runaway = found.runaway
        if runaway is not None:
            runaway = self.inverse @ runaway * np.linalg.norm(self.factor, axis=0)
        params, root = self.inverse @ found.params, self.inverse @ found.root
        return replace(found, params=params, root=root, runaway=runaway)


@dataclass(frozen=True)
class GLM:
    """Rows that are ready to be fitted, under any number of sets of weights.

    Weights may be negative, as replicate weights can be, so long as the information stays positive
    definite. The outcome may be any value between the family's limits, such as a probability.
    """

    family: FamilyName
    exog: FloatArray
    columns: FloatArray
    endog: FloatArray
    offset: FloatArray | None
    whitening: Whitening
    names: Sequence[str]

    @classmethod
    def of(
        cls,
        family: FamilyName,
        exog: FloatArray,
        endog: FloatArray,
        *,
        offset: FloatArray | None = None,
        names: Sequence[str] | None = None,
        where: str = "the data",
    ) -> GLM:
        """Whiten the columns. Collinear ones raise a ``ValueError`` that names them."""
        names = [f"column {j}" for j in range(exog.shape[1])] if names is None else names
        factor = triangular_factor([exog])
        check_full_rank(factor, names, where)
        whitening = Whitening.of(factor, len(exog))
        return cls(family, exog, whitening.columns(exog), endog, offset, whitening, names)

    def _eta(self, whitened: FloatArray, rows: slice = slice(None)) -> FloatArray:
        eta = whitened @ self.columns[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def _sums(self, whitened: FloatArray, weights: FloatArray | None) -> Sums:
        parts = (
            Sums.of(
                self.family,
                self.columns[:, rows],
                self.endog[rows],
                self._eta(whitened, rows),
                None if weights is None else weights[rows],
            )
            for rows in blocks(len(self.endog))
        )
        return sum(parts, next(parts))

    def _start(self, weights: FloatArray | None) -> FloatArray:
        """The coefficients that come nearest to giving every row the outcome's mean."""
        size = None if weights is None else np.abs(weights)
        mean, margin = float(np.average(self.endog, weights=size)), 0.5 / (len(self.endog) + 1)
        if self.family == "binomial":
            mean = min(max(mean, margin), 1 - margin)
        elif self.family == "poisson":
            mean = mean if mean > 0 else margin
        level = link(self.family, mean)
        if self.offset is not None and self.family == "poisson":
            level -= special.logsumexp(self.offset, b=size) - math.log(
                len(self.endog) if size is None else size.sum()
            )
        elif self.offset is not None:
            level -= np.average(self.offset, weights=size)
        return level * self.columns.mean(axis=1)

    def fit(
        self,
        weights: FloatArray | None = None,
        start: FloatArray | None = None,
        *,
        last_step: float = _LAST_STEP,
    ) -> Solution:
        """Estimate the coefficients. ``Solution.check`` raises if there is no finite estimate.

        The information is that before the last step, so it is accurate to ``last_step``, and the
        coefficients to its square. A replicate, which needs only those, can stop at 1e-5.
        """
        whitened = self._start(weights) if start is None else self.whitening.factor @ start
        found = newton(
            lambda params: self._sums(params, weights),
            whitened,
            quadratic=self.family == "gaussian",
            last_step=last_step,
        )
        if start is not None and not found.converged:
            return self.fit(weights, last_step=last_step)
        # Weights of zero can leave a column with nothing but rounding error, or with nothing.
        if weights is not None and not (found.converged and np.linalg.cond(found.root) < 1e4):
            if not (used := weights != 0).any():
                raise ValueError("Every usable row has zero weight.")
            factor = triangular_factor([self.exog[used]], np.abs(weights[used]))
            check_full_rank(factor, self.names, "the rows that have weight")
        return self.whitening.restored(found)

    def eta(self, params: FloatArray) -> FloatArray:
        """The linear predictor, with the offset."""
        return self._eta(self.whitening.factor @ params)

    def unit_influence(self, found: Solution) -> FloatArray:
        """Each row's influence on the coefficients per unit of its weighted residual."""
        return ((found.root @ (self.whitening.factor @ found.root).T) @ self.columns).T

    def influence(self, found: Solution, weights: FloatArray | None = None) -> FloatArray:
        """Each row's first-order share of the estimation error, under the weights of the fit."""
        resid = self.endog - inverse_link(self.family, self.eta(found.params))
        influence = self.unit_influence(found)
        influence *= (resid if weights is None else resid * weights)[:, None]
        return influence

    def leverage(self, found: Solution, weights: FloatArray | None = None) -> FloatArray:
        """The diagonal of the hat matrix of the last weighted least-squares step."""
        variance = mean_and_variance(self.family, self.eta(found.params))[1]
        scaled = (self.whitening.factor @ found.root).T @ self.columns
        leverage = np.einsum("ji,ji->i", scaled, scaled) * variance
        return leverage if weights is None else leverage * weights

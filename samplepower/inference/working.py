"""Working models, which predict a costly column from the cheap ones. None needs to be right."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import (
    GLM,
    FamilyName,
    Solution,
    Whitening,
    inverse_link,
    log_kernel,
    mean_and_variance,
)
from samplepower.estimators.linear import pseudo_steps
from samplepower.inference.leverage import Corrections
from samplepower.numerics.linalg import is_dependent, triangular_factor, upper_factor
from samplepower.numerics.merging import value_step

# A surrogate's logarithm is taken from this share of its mean below its least value.
_PAD = 0.1
# Two working models whose log-likelihoods differ by less than this, or 2 in AIC, are mixed.
_TIE = 1.0
# The information of a working fit is not used, and its coefficients have the square of this error.
_LAST_STEP = 1e-3


def event_size(family: FamilyName, values: FloatArray) -> float:
    """How large one event is: 1 for 0/1 values and counts, less for shares, 0 if continuous."""
    if family == "gaussian" or not np.ptp(values):
        return 0.0
    if family == "poisson":
        return min(1.0, float(values[values > 0].min()))
    return float(values.var() / (values.mean() * (1 - values.mean())))


def firth_penalised(
    glm: GLM, weights: FloatArray, leverage: FloatArray, size: float, start: FloatArray | None
) -> Solution:
    """Fit with Firth's pseudo-observations, which keep the coefficients finite.

    Each row gets half an event, and for a binomial half a non-event, times its ``leverage``.
    """
    added = size * leverage
    share = 1 + added * (glm.family == "binomial")
    padded = replace(glm, endog=(glm.endog + added / 2) / share)
    return padded.fit(weights * share, start, last_step=_LAST_STEP)


def firth(glm: GLM, weights: FloatArray, size: float, rounds: int = 2) -> Solution:
    """Approach Firth's estimate in a few rounds, from the leverages of least squares."""
    if not size:
        return glm.fit(weights)
    leverage = np.square(orthonormal(glm.columns, weights)[0]).sum(axis=0) * weights
    found = firth_penalised(glm, weights, leverage, size, None)
    for _ in range(rounds - 1):
        found = firth_penalised(glm, weights, glm.leverage(found, weights), size, found.params)
    return found


def orthonormal(columns: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rotate the rows of ``columns``, in order, to be orthonormal under ``weights``.

    Also return the matrix that does so.
    """
    rotation = Whitening.of(triangular_factor([columns.T], weights), 1).inverse.T
    return rotation @ columns, rotation


@dataclass(frozen=True)
class Features:
    """The columns of a working model: a constant, the ``base`` columns, then the surrogates.

    Under a log link a surrogate is held within ``limits``, or its logarithm is taken by ``bend``
    (origin, direction, pad), so that no unmeasured row gets an absurd prediction. With both,
    it is their sum with the factors ``mix``.
    """

    centre: FloatArray
    kept: list[int]
    limits: FloatArray | None = None
    bend: FloatArray | None = None
    mix: FloatArray | None = None

    def transformed(self, surrogates: FloatArray) -> FloatArray:
        held = surrogates if self.limits is None else np.clip(surrogates, *self.limits)
        if self.bend is None:
            return held
        origin, direction, pad = self.bend
        bent = np.log(np.maximum((surrogates - origin) * direction, 0) + pad)
        return bent if self.mix is None else self.mix[0] * held + self.mix[1] * bent

    def __call__(self, base: list[FloatArray], surrogates: FloatArray) -> FloatArray:
        columns = [*base, *self.transformed(surrogates).T]
        built = np.ones((len(self.kept) + 1, len(surrogates)))
        for row, j in enumerate(self.kept, 1):
            np.subtract(columns[j], self.centre[j], out=built[row])
        return built


def _candidates(family: FamilyName, values: FloatArray, surrogates: FloatArray) -> list[Features]:
    plain = Features(np.zeros(0), [])
    if family != "poisson":
        return [plain]
    low, high, mean = surrogates.min(axis=0), surrogates.max(axis=0), surrogates.mean(axis=0)
    rising = (values - values.mean()) @ (surrogates - mean) >= 0
    origin = np.where(rising, low, high)
    pad = np.where(high > low, _PAD * np.abs(mean - origin), 1)
    bend = np.array([origin, np.where(rising, 1, -1), pad])
    # Two-valued surrogates give the same fit either way.
    bends = ((surrogates != low) & (surrogates != high)).any()
    return [replace(plain, limits=np.array([low, high])), *[replace(plain, bend=bend)] * int(bends)]


@dataclass(frozen=True, kw_only=True)
class Working:
    """A fitted working model. The prediction is ``origin + span * mean``.

    Attributes
    ----------
    n_base, shrinkage
        The first ``n_base`` features are the constant and the base columns. The coefficients of
        the rest were multiplied by ``shrinkage``, James and Stein's factor.
    size
        The size of one event, on the scale of the mean; 0 for a continuous column.
    step
        The gap between the values of a Gaussian column that has only a few.
    exact
        Whether the features reproduce a count or a continuous column on every measured row.
    """

    family: FamilyName
    features: Features
    origin: float
    span: float
    uses_offset: bool
    size: float
    params: FloatArray = field(default_factory=lambda: np.zeros(0))
    n_base: int = 0
    shrinkage: float = 1.0
    step: float = 0.0
    exact: bool = False

    def _eta(self, features: FloatArray, offset: FloatArray | None) -> FloatArray:
        eta = self.params @ features
        return eta + offset if self.uses_offset and offset is not None else eta

    def mean(
        self, features: FloatArray, offset: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """The mean on the working model's own scale, and its variance function."""
        return mean_and_variance(self.family, self._eta(features, offset))

    def predict(self, features: FloatArray, offset: FloatArray | None) -> FloatArray:
        mean = inverse_link(self.family, self._eta(features, offset))
        return mean if (self.origin, self.span) == (0, 1) else self.origin + self.span * mean

    def residuals(
        self,
        values: FloatArray,
        features: FloatArray,
        offset: FloatArray | None,
        weights: FloatArray,
        corrections: Corrections,
    ) -> Residuals:
        """How the model fits the rows that it was fitted to."""
        mean, variance = self.mean(features, offset)
        resid = values - self.origin - self.span * mean
        basis, rotation = orthonormal(features, weights * variance)
        # The surrogates' directions are damped as their coefficients were.
        damping = np.where(np.arange(len(basis)) < self.n_base, 1, np.sqrt(self.shrinkage))[:, None]
        scaled = basis * damping * np.sqrt(weights * variance)
        leverage, binary = np.square(scaled).sum(axis=0), self.family == "binomial"
        pearson = resid / np.sqrt(np.maximum(variance, 1e-300))
        unseen = self.size * (mean**2 + (1 - mean) ** 2) if binary else self.size**2
        steps = pseudo_steps(self.step, np.average(resid**2, weights=weights), leverage)
        return Residuals(
            resid=resid,
            pearson=None if binary else pearson,
            variance=variance,
            leverage=leverage,
            inflation=corrections.second(scaled, pearson * np.sqrt(weights), self.size * binary),
            unseen=self.span**2 * unseen * leverage / 2 + steps,
            sensitivity=(basis * damping * weights).T @ (rotation * damping),
        )


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """A working model's residuals on the measured rows, and what corrects their size.

    Attributes
    ----------
    unseen
        The squared residuals of Firth's pseudo-observations, which stand for the errors that a
        good surrogate happened not to make in the subsample.
    sensitivity : (n, p)
        The change in the working coefficients for a unit of each row's value.
    """

    resid: FloatArray
    pearson: FloatArray | None
    variance: FloatArray
    leverage: FloatArray
    inflation: FloatArray
    unseen: FloatArray
    sensitivity: FloatArray


def most_surrogates(nobs: int) -> int:
    """With more columns than this, noise passes for a fit and no shrinkage can tell."""
    return max(nobs // 3, 2)


def _independent(factor: FloatArray, nobs: int, n_base: int) -> tuple[list[int], FloatArray]:
    """Drop dependent features, and surrogates beyond those that ``nobs`` rows can bear.

    The last column of ``factor`` is the costly one, and stays.
    """
    kept, position = list(range(factor.shape[1] - 1)), 1
    while position < len(kept):
        used = sum(j >= n_base for j in kept[:position])
        crowded = position >= nobs - 2 or used >= most_surrogates(nobs)
        if is_dependent(factor, position) or (crowded and kept[position] >= n_base):
            del kept[position]
            factor = upper_factor(np.delete(factor, position, axis=1))
        else:
            position += 1
    return kept, factor


def _fit_features(
    start: Working,
    values: FloatArray,
    base: list[FloatArray],
    surrogates: FloatArray,
    offset: FloatArray | None,
    weights: FloatArray,
) -> tuple[float, Working]:
    width = len(base) + surrogates.shape[1]
    everything = replace(start.features, centre=np.zeros(width), kept=list(range(width)))
    columns = everything(base, surrogates)
    factor = triangular_factor([columns.T, values[:, None]], weights)
    kept, factor = _independent(factor, len(values), len(base) + 1)
    centre = columns[1:].mean(axis=1)
    features = replace(everything, centre=centre, kept=[j - 1 for j in kept[1:]])
    columns, n_base = features(base, surrogates), sum(j <= len(base) for j in kept)

    q, last = len(kept) - n_base, np.square(factor[:, -1])
    spare = weights.sum() ** 2 / (weights @ weights) * (1 - len(kept) / len(values))
    explained, noise = spare * last[n_base:-1].sum(), max(q - 2, 0) * last[-1]
    shrinkage = 1.0 if q <= 2 else 1 - noise / explained if explained > noise else 0.0

    glm = GLM.of(start.family, columns.T, values, offset=offset)
    found = firth(glm, weights, start.size).check(glm.names, "the surrogates")
    params = found.params
    if q and (start.size or shrinkage < 1):
        # The base coefficients are fitted again, so that only their own share of the penalty
        # is left in the predictions' totals, however many surrogates there are.
        variance = mean_and_variance(start.family, glm.eta(params))[1] * weights
        leverage = np.square(orthonormal(columns[:n_base], variance)[0]).sum(axis=0) * variance
        slopes = shrinkage * params[n_base:]
        index = slopes @ columns[n_base:] + (0 if offset is None else offset)
        glm = GLM.of(start.family, columns[:n_base].T, values, offset=index)
        found = firth_penalised(glm, weights, leverage, start.size, params[:n_base])
        params = np.append(found.check(glm.names, "the surrogates").params, slopes)
    eta = glm.eta(found.params)
    fit = weights @ log_kernel(start.family, values, eta, inverse_link(start.family, eta))
    exact = start.family != "binomial" and is_dependent(factor, len(kept))
    return float(fit), replace(
        start, features=features, params=params, n_base=n_base, shrinkage=shrinkage, exact=exact
    )


def _mixed(held: Features, bent: Features, surrogates: FloatArray, share: float) -> Features:
    """Features that take this ``share`` of each surrogate's spread from ``held``."""
    assert bent.bend is not None
    spreads = np.array([each.transformed(surrogates).std(axis=0) for each in (held, bent)])
    mix = [share * bent.bend[1], np.full(len(bent.bend[1]), 1 - share)] / np.where(
        spreads, spreads, 1
    )
    return replace(held, bend=bent.bend, mix=mix)


def fit_working(
    family: FamilyName,
    values: FloatArray,
    base: list[FloatArray],
    surrogates: FloatArray,
    offset: FloatArray | None,
    weights: FloatArray,
    *,
    mixes: bool = True,
) -> Working:
    """Regress ``values`` on a constant, the ``base`` columns and the surrogates.

    A Gaussian column that has only two values gets a logistic model, without the offset. With a
    canonical link the weighted residuals are orthogonal to the base columns, up to the penalty.
    """
    low, high = float(values.min()), float(values.max())
    two_valued = family == "gaussian" and low < high and ((values == low) | (values == high)).all()
    origin, span = (low, high - low) if two_valued else (0.0, 1.0)
    if two_valued:
        family, values, offset = "binomial", (values - origin) / span, None
    size, used = event_size(family, values), weights > 0
    if not used.all():
        values, surrogates, weights = values[used], surrogates[used], weights[used]
        base, offset = [column[used] for column in base], None if offset is None else offset[used]
    unfitted = (
        Working(
            family=family,
            features=features,
            origin=origin,
            span=span,
            uses_offset=offset is not None,
            size=size,
            step=value_step(values) if family == "gaussian" else 0.0,
        )
        for features in _candidates(family, values, surrogates)
    )
    starts = list(unfitted)
    fits = [_fit_features(each, values, base, surrogates, offset, weights) for each in starts]
    best = max(fits, key=lambda fit: fit[0])[1]
    if mixes and len(fits) > 1:
        # Choosing one of two that fit alike would make the estimate jump with a single value.
        mean = best.predict(best.features(base, surrogates), offset)
        noise = np.average(np.square(values - mean), weights=weights) / np.average(
            mean, weights=weights
        )
        lead = (fits[0][0] - fits[1][0]) * weights.sum() / (weights @ weights) / max(noise, 1e-300)
        if abs(lead) < _TIE:
            mixed = _mixed(
                starts[0].features, starts[1].features, surrogates, (1 + lead / _TIE) / 2
            )
            start = replace(starts[0], features=mixed)
            best = _fit_features(start, values, base, surrogates, offset, weights)[1]
    return replace(best, exact=fits[0][1].exact)

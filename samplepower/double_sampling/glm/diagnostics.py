"""The diagnostics that only a two-phase GLM has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm.estimator import TwoPhaseGLM
from samplepower.double_sampling.glm.inputs import DoubleSamplingGLMInputs
from samplepower.estimators.glm import GLM, inverse_link
from samplepower.inference.augmentation import TwoPhaseInfluence
from samplepower.inference.diagnostics.residuals import ResidualMoments
from samplepower.inference.diagnostics.shape import is_binary
from samplepower.inference.diagnostics.subsample import of_working_models
from samplepower.inference.two_phase_fit import TwoPhaseFit

# A mean needs about this many rows for each unit of squared skewness.
_COCHRAN = 16
# Counts whose variance is more than this many times their mean are checked as any amount is.
_DISPERSED = 5


def _is_by_category(estimator: TwoPhaseGLM, fit: TwoPhaseFit) -> bool:
    """Whether a costly outcome is separated only by categories that have no events.

    The working model's pseudo-observations allow for that, and the intervals cover.
    """
    sample, names = fit.best.sample, estimator.glm.names
    columns = sample.measured.exog[:, [names.index(name) for name in estimator.separating]]
    return not sample.costly.any() and is_binary(columns.ravel())


def remarks(estimator: TwoPhaseGLM, fit: TwoPhaseFit) -> list[str]:
    if not (estimator.separating and _is_by_category(estimator, fit)):
        return []
    return [
        f"The measured outcomes are all alike in a category of {listed(estimator.separating)}, so "
        "its estimate rests on the surrogates and on Firth's penalty."
    ]


def of_fit(
    data: DoubleSamplingGLMInputs, estimator: TwoPhaseGLM, fit: TwoPhaseFit
) -> Iterator[Diagnostic]:
    """Signs that the measured rows are too few for the model."""
    best = fit.best
    if (culprits := estimator.separating) and not _is_by_category(estimator, fit):
        message = (
            f"Perfect separation in the measured rows: {listed(culprits)} "
            "can predict some of their outcomes without error, as when a category has no events. "
            "The estimates are finite only through Firth's penalty or the surrogates. Measure more "
            "rows, or merge sparse categories."
        )
        yield Diagnostic("separation", message, culprits)
    if best is fit.alone and not best.sample.is_census:
        message = (
            "The fit with the surrogates did not converge, so this is the subsample's own "
            "weighted fit. Measure more rows, or use fewer terms."
        )
        yield Diagnostic("not_converged", message)
    yield from of_working_models(data, fit, (best if culprits else fit.alone).leverage)
    if best.resid is not None and not best.exact and data.family != "binomial":
        yield from _of_skewness(data, estimator.glm, best, best.resid)


def _of_skewness(
    data: DoubleSamplingGLMInputs, glm: GLM, best: TwoPhaseInfluence, resid: FloatArray
) -> list[Diagnostic]:
    endog, name, nobs = glm.endog, data.endog_name, best.sample.nobs
    mean = inverse_link(glm.family, glm.eta(best.params))
    # The log link copes with the skewness of ordinary counts.
    is_count = glm.family == "poisson" and not (endog % 1).any()
    if is_count and np.sum((endog - mean) ** 2) < _DISPERSED * mean.sum():
        return []
    if not best.sample.costly.any():
        # A small sample of a very skewed outcome lacks the giants, and its residuals look tame.
        moments, unexplained = ResidualMoments.of(endog), 2 * (endog - mean).var() > endog.var()
        if moments.is_skewed and unexplained and nobs < _COCHRAN * moments.skewness**2:
            message = (
                f"{name!r} is too skewed for {nobs:,} rows (skewness {moments.skewness:.1f}), "
                "so the intervals may miss more often than they say. Measure more rows, and let "
                "results.select_subsample choose them."
            )
            return [
                Diagnostic(
                    "skewed", message, glm.names, abs(moments.skewness) / nobs**0.5, _COCHRAN**-0.5
                )
            ]
    variances = np.diag(best.products(None) + (0 if best.unseen is None else best.unseen))
    share = np.minimum(np.square(best.values).sum(axis=0) / variances, 1)
    name = next((each for each in data.costly if each != name), name)
    assert best.expected is not None
    return ResidualMoments.of(resid).diagnose(name, glm.names, best.expected, share)

"""The double-sampling GLM: a costly outcome or costly predictors, and cheap surrogates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from samplepower.base.checks import check_count
from samplepower.base.diagnostics import report
from samplepower.base.errors import counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.double_sampling import inputs
from samplepower.double_sampling.glm import diagnostics
from samplepower.double_sampling.glm.estimator import TwoPhaseGLM, noise_of
from samplepower.double_sampling.glm.inputs import DoubleSamplingGLMInputs, has_no_events, read_glm
from samplepower.double_sampling.glm.no_events import NoEventsResults
from samplepower.double_sampling.glm.results import DoubleSamplingGLMFit, DoubleSamplingGLMResults
from samplepower.estimators.glm import GLM, loglike
from samplepower.inference.covariance import covariance
from samplepower.inference.diagnostics.subsample import of_phases
from samplepower.inference.errors import Errors, spelt
from samplepower.inference.nested import over_all_phases
from samplepower.inference.two_phase_fit import TwoPhaseFit
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.results.glm_model import GLMModel
from samplepower.results.habits import Missing
from samplepower.results.two_phase import TwoPhaseModel
from samplepower.sampling.designs.base import Design
from samplepower.sampling.phases import Phase
from samplepower.sampling.two_phase import TwoPhaseSample

CovType = Literal["robust", "HC2", "HC3", "cluster"]


@stored("DoubleSamplingGLM")
class DoubleSamplingGLM(GLMModel[DoubleSamplingGLMInputs], TwoPhaseModel[DoubleSamplingGLMInputs]):
    """A GLM whose outcome, predictors or both are measured on a subsample only.

    The coefficients are those of the GLM that would be fitted if every row were measured. The
    surrogates only make them more precise: they may be biased, useless or on any scale. The
    subsample must be random, at least within strata or with known probabilities. Those may depend
    on anything that is known on every row, such as a cheap outcome.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the predictors with a constant if one is wanted. A costly column is NaN
        outside the subsample.
    auxiliary : array_like, optional
        Surrogates, without a constant, on every row or on those of an earlier phase.
    family : {"gaussian", "binomial", "poisson"} or statsmodels' Family
        With its canonical link.
    phases : Phase or list of Phase, optional
        Which columns are costly, and how the subsample was drawn. By default it is a simple random
        one, of the variables that have gaps.
    subsample_prob, subsample_strata : array_like, optional
        Short for the ``prob`` and the ``strata`` of such a phase.
    offset, exposure : array_like, optional
        Added to the linear predictor; a Poisson ``exposure`` by its logarithm.
    design : SurveyDesign or ReplicateDesign, optional
        How the N rows were sampled, if not at random.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.judgements.load_pandas().data
    >>> data["human"] = data["human"].sample(200, random_state=0)  # hide the rest
    >>> model = sp.DoubleSamplingGLM.from_formula(
    ...     "I(human == 'first') ~ 1", data, auxiliary="gpt35 + pandalm", family="binomial"
    ... )
    >>> results = model.fit(groups="task")
    >>> results.nobs, results.nobs_total, round(float(results.prevalence()["prevalence"]), 2)
    (200, 999, 0.44)
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        auxiliary: Any = None,
        family: Any = "gaussian",
        *,
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        design: Design | None = None,
    ) -> None:
        phases = Phase.given(phases, subsample_prob, subsample_strata)
        read = partial(read_glm, family)
        arrays = endog, exog, auxiliary
        super().__init__(
            inputs.from_arrays(read, arrays, phases, design, offset=offset, exposure=exposure)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        auxiliary: str | Sequence[str] | None = None,
        family: Any = "gaussian",
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> DoubleSamplingGLM:
        """Build the model from a formula and a frame.

        Unless ``phases`` names them, a variable is costly if it is missing in most of the rows
        outside the subsample. Rows with a gap in any other are dropped and counted.

        Parameters
        ----------
        formula : str
            Such as ``"relapse ~ histology * stage + age"``.
        data : DataFrame
            Every row, measured or not. A Dask frame is read in passes.
        auxiliary : str or list of str, optional
            Formula terms such as ``"z1 + C(z2)"``, or column names.
        family, phases, subsample_prob, subsample_strata, offset, exposure, design : optional
            As in the constructor. Each per-row argument may also be a column's name.
        subset, eval_env, missing, drop_cols : optional
            As in ``DoubleSamplingOLS.from_formula``.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        phases = Phase.given(phases, subsample_prob, subsample_strata)
        given = formula, data, namespace, auxiliary, subset, phases, design
        read = inputs.from_formula(
            partial(read_glm, family), *given, offset=offset, exposure=exposure
        )
        return cls._from_call(read, arguments)

    @cached_property
    def _sample(self) -> TwoPhaseSample:
        data, sample = self._inputs, TwoPhaseSample.of(**self._last_phase())
        k, nobs = len(data.exog_names), sample.nobs
        if nobs <= k + (not sample.is_census):
            raise ValueError(
                f"Too few measured rows: {listed(data.all_costly or [data.endog_name])} is known "
                f"in {counted(nobs)}, and {counted(k, 'coefficient')} need at least {k + 2}."
            )
        if data.family == "gaussian" and not np.ptp(sample.measured.endog):
            raise ValueError(
                f"{data.endog_name!r} is constant in the {nobs:,} measured rows, so it has no "
                "variance to estimate. For a share with no events, 'y ~ 1' with family='binomial' "
                "gives a one-sided limit."
            )
        return sample.refuse_negative()

    @cached_property
    def _glm(self) -> GLM:
        """The regression on the measured rows. Its whitened coordinates serve every row."""
        data, rows = self._inputs, self._sample.measured
        where = "the data" if self._sample.is_census else "the measured rows"
        return GLM.of(
            data.family,
            rows.exog,
            rows.endog,
            offset=rows.offset,
            names=data.exog_names,
            where=where,
        )

    def _estimate(self, errors: Errors) -> tuple[TwoPhaseGLM, TwoPhaseFit]:
        sample, glm = self._regrouped(self._sample, errors), self._glm
        estimator = TwoPhaseGLM(self._inputs.exog_names, glm=glm, is_census=sample.is_census)
        return estimator, TwoPhaseFit.of(estimator, glm, sample, errors, estimator.augment)

    @cached_property
    def _plain_estimate(self) -> tuple[TwoPhaseGLM, TwoPhaseFit]:
        """The fit without other clusters than the model's own. Those change only its errors."""
        return self._estimate(Errors(design=self._inputs.design))

    def _loglike(
        self, estimator: TwoPhaseGLM, params: FloatArray, *, at_top: bool = False
    ) -> float:
        if estimator.likelihood is not None:
            return estimator.likelihood(None if at_top else params)
        glm = self._glm
        return loglike(glm.family, glm.endog, glm.eta(params), self._sample.weights)

    def loglike(self, params: Any) -> float:
        """The subsample's and the surrogates' estimate of the log-likelihood of all the rows.

        The Gaussian one is maximised over the variance. It is a pseudo-likelihood unless every row
        is measured, and gives no likelihood-ratio tests.
        """
        return self._loglike(self._plain_estimate[0], self._check_params(params))

    def fit(
        self,
        *,
        groups: PerRow = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        use_t: bool | None = None,
        maxiter: int | None = None,
        disp: Any = None,
    ) -> DoubleSamplingGLMResults:
        """Estimate, with errors that assume neither the family's variance nor the working models.

        Parameters
        ----------
        groups : str, Series or array, optional
            Clusters of rows. The subsample may have been drawn by row or by whole cluster.
        cov_type : {"robust", "HC2", "HC3", "cluster"}, optional
            It follows from ``groups``, and is accepted for code written for statsmodels. "HC3" is
            another name for "robust", whose residuals are corrected for leverage. "HC2" has
            half of that correction.
        small_sample : bool, optional
            Accepted as in the other models. These errors always have their small-sample
            adjustments, so it cannot be False.
        cov_kwds, use_t : optional
            As in ``DoubleSamplingOLS.fit``.
        maxiter, disp : optional
            Accepted as in statsmodels, with no effect. A fit prints nothing, and runs until it
            converges or can say why it does not.
        """
        if self._inputs.design is None and (cov_type := spelt(cov_type)) in (
            "nonrobust",
            "HC0",
            "HC1",
        ):
            raise ValueError(
                f"cov_type={cov_type!r} is not offered, because it is too small when few rows are "
                "measured or the working models are wrong. Leave cov_type out for robust errors "
                "of the HC3 kind, or give groups= for clusters."
            )
        if small_sample is False:
            raise ValueError(
                "small_sample=False is not offered: these errors are too small without it."
            )
        if maxiter is not None:
            check_count("maxiter", maxiter)
        errors, data = self._errors(CovType, cov_type, groups, cov_kwds, small_sample), self._inputs
        if errors.design is None and errors.cov_type not in ("cluster", "HC2"):
            errors = replace(errors, cov_type="robust")
        errors = replace(errors, small_sample=None)
        if data.family == "binomial" and has_no_events(self._sample.measured.endog):
            return NoEventsResults.of(self, self._regrouped(self._sample, errors), errors)._fitted(
                errors, use_t
            )
        is_plain = errors.source is self._source and errors.cov_type != "HC2"
        estimator, estimates = self._plain_estimate if is_plain else self._estimate(errors)
        best, sample, glm = estimates.best, estimates.best.sample, self._glm
        influence = best.with_satterthwaite(noise_of(best))
        if errors.cov_type == "HC2":
            influence = replace(influence, satterthwaite=partial(estimator.bell_mccaffrey, best))
        influence = over_all_phases(influence, errors)
        if sample.root.is_census:
            # A subsample's replicates reweight the influence values, and cannot fail when thin.
            influence = replace(
                influence,
                refit=lambda w: (
                    glm.fit(w * (1 + sample.inverse_odds), best.params).check(glm.names).params
                ),
            )
        found = covariance(influence, errors)
        codes, sizes = sample.units(data.design)
        notes = report(
            [
                *of_phases(data, sample),
                *diagnostics.of_fit(data.by_phase()[-1], estimator, estimates),
            ]
        )
        unknown = np.nan if estimator.separating else 1.0

        fit = DoubleSamplingGLMFit(
            names=data.exog_names,
            params=influence.params,
            nobs=sample.nobs,
            nobs_total=sample.root.nobs_total,
            nobs_between=[each.nobs for each in sample.ancestors],
            scale=self._scale(influence.params),
            llf=self._loglike(estimator, best.params, at_top=True),
            k_free=len(best.params),
            constant=self._constant,
            subsample_params=estimates.alone.params * unknown,
            subsample_cov=estimates.subsample_cov(errors, found) * unknown,
            second_covs=best.second_covs(codes, sizes),
            groups=errors.groups,
            **found.fields(notes, diagnostics.remarks(estimator, estimates)),
        )
        return DoubleSamplingGLMResults(self, fit)._fitted(errors, use_t)

    def _scale(self, params: FloatArray) -> float:
        sample, glm = self._sample, self._glm
        if glm.family != "gaussian":
            return 1.0
        resid = glm.endog - glm.eta(params)
        total = sample.root.nobs_total
        return float(np.average(resid**2, weights=sample.weights)) * total / (total - len(params))

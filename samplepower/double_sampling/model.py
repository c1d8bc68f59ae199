"""The double-sampling regression: the checks of a fit, and the choice of its covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.checks import check_covariance, check_number
from samplepower.base.diagnostics import report
from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import CovType, PerRow
from samplepower.double_sampling import inputs, kernel
from samplepower.double_sampling.diagnostics import Checks
from samplepower.double_sampling.inputs import DoubleSamplingInputs, read_outcome_subsample
from samplepower.double_sampling.regressions import Regressions
from samplepower.double_sampling.results import DoubleSamplingFit, DoubleSamplingResults
from samplepower.double_sampling.small_sample import SmallSample
from samplepower.inference.covariance import Covariance, covariance
from samplepower.inference.diagnostics.residuals import of_weights
from samplepower.inference.errors import robust_note
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.numerics.linalg import check_full_rank, is_dependent
from samplepower.results.habits import Missing
from samplepower.results.two_phase import TwoPhaseModel
from samplepower.sampling.designs.base import Design
from samplepower.sampling.phases import Phase


@stored("DoubleSamplingOLS")
class DoubleSamplingOLS(TwoPhaseModel[DoubleSamplingInputs]):
    """Regression of a costly outcome, measured on a subsample, helped by a cheap surrogate.

    The coefficients are those of the outcome on ``exog`` alone. The surrogate only makes them more
    precise, so it may be biased or in other units. The subsample must be random, with equal
    probabilities, with known ones, or within strata.

    Parameters
    ----------
    endog : array_like
        The outcome, NaN outside the subsample.
    exog : array_like
        The predictors on every row, with a constant if one is wanted.
    auxiliary : array_like, optional
        Surrogates, without a constant, on every row or on those of an earlier phase.
    phases : Phase or list of Phase, optional
        How the subsample was drawn; by default as a simple random one. The fractions of its strata
        count as known probabilities.
    subsample_prob, subsample_strata : array_like, optional
        Short for the ``prob`` and the ``strata`` of such a phase.
    design : SurveyDesign or ReplicateDesign, optional
        How the N rows were sampled, if not at random.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes_selfreport.load_pandas().data
    >>> data["weight_kg"] = data["weight_kg"].sample(200, random_state=0)  # hide the rest
    >>> model = sp.DoubleSamplingOLS.from_formula(
    ...     "weight_kg ~ age + female", data, auxiliary="self_weight_lb"
    ... )
    >>> results = model.fit()
    >>> results.nobs, results.nobs_total, round(results.rho, 2)
    (200, 4962, 0.98)
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        auxiliary: Any = None,
        *,
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        design: Design | None = None,
    ) -> None:
        phases = Phase.given(phases, subsample_prob, subsample_strata)
        super().__init__(
            inputs.from_arrays(read_outcome_subsample, (endog, exog, auxiliary), phases, design)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        auxiliary: str | Sequence[str] | None = None,
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> DoubleSamplingOLS:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(g)"``. The outcome is missing outside the subsample.
        data : DataFrame
            Every row, with or without the outcome. A Dask frame is read in passes.
        auxiliary : str or list of str, optional
            Formula terms such as ``"z1 + np.log(z2)"``, or column names.
        phases, subsample_prob, subsample_strata, design : optional
            As in the constructor. Each per-row argument may also be a column's name.
        subset : str, Series or array, optional
            A boolean mask, or index labels, of the rows to use.
        eval_env : int or mapping
            How many callers up to look for the formula's other names, or the names themselves.
        missing : {"drop", "none", "raise"}
            Rows that the method cannot use are dropped and counted, or with "raise" are an error.
            Incomplete rows that it can use always stay.
        drop_cols : list of str, optional
            Columns of the design matrix to leave out.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        phases = Phase.given(phases, subsample_prob, subsample_strata)
        read = inputs.from_formula(
            read_outcome_subsample, formula, data, namespace, auxiliary, subset, phases, design
        )
        return cls._from_call(read, arguments)

    @cached_property
    def _regressions(self) -> Regressions:
        data = self._inputs
        found = Regressions.of(
            has_intercept=self.data.const_idx == 0,
            is_weighted=data.design is not None or bool(data.later),
            **self._last_phase(),
        )
        moments = found.moments
        names = data.exog_names + data.auxiliary_names
        if moments.nobs <= len(names):
            raise ValueError(
                f"Too few complete rows: {data.endog_name!r} is observed, with every predictor and "
                f"surrogate, in {counted(moments.nobs)}. {counted(moments.k, 'coefficient')} and "
                f"{counted(moments.q, 'surrogate')} need at least {len(names) + 1}."
            )
        check_full_rank(moments.total, names, "the data")
        check_full_rank(moments.subsample, names, "the rows with an outcome")
        if is_dependent(found.alone.factor, moments.k):
            raise ValueError(
                f"{data.endog_name!r} is constant, or an exact function of the predictors, in the "
                f"{counted(moments.nobs)} where it is observed, so it has no variance to estimate. "
                "For a share with no events, DoubleSamplingGLM with 'y ~ 1' and family='binomial' "
                "gives a one-sided limit."
            )
        return found

    def loglike(self, params: Any) -> float:
        """The joint normal log-likelihood of outcome and surrogates, given the predictors.

        It is maximised over everything but the coefficients ``params``, as that of OLS is over the
        variance. With unequal ``subsample_prob`` it is the weighted pseudo-likelihood.
        """
        return kernel.profile_loglike(self._regressions.moments, self._check_params(params))

    def fit(
        self,
        *,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        known_variance: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> DoubleSamplingResults:
        """Estimate by maximum likelihood, in closed form.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC1", "HC2", "HC3", "cluster"}, optional
            "nonrobust" assumes linear regressions with constant variances, and holds its level
            down to about ten outcomes. The others assume neither. The default is "nonrobust",
            unless the outcome has two values, its variance does not look constant, or
            ``subsample_prob`` varies; then it is "HC3". The result's ``cov_type`` says which.
        groups : str, Series or array, optional
            The clusters. They imply ``cov_type="cluster"``.
        cov_kwds : dict, optional
            ``{"groups": ...}``, as statsmodels spells it.
        small_sample : bool, optional
            Whether the errors allow for rare values of a few-valued outcome that the subsample may
            lack, and the "HC" ones give each test its own degrees of freedom: Bell and McCaffrey's
            for "HC2", and otherwise Satterthwaite's. By default they do unless ``cov_type`` is
            given, and then they follow statsmodels.
        known_variance : dict, optional
            The arguments of ``fit_known_variance``, to fit by that method.
        use_t : bool, optional
            False gives normal and chi-square tests and intervals, with no small-sample df.
        disp : optional
            Accepted as in statsmodels. A fit prints nothing.
        """
        if known_variance is not None:
            if any(x is not None for x in (cov_type, groups, cov_kwds, small_sample)):
                raise ValueError("known_variance decides the covariance, so give no other options.")
            return self.fit_known_variance(**known_variance)
        errors = self._errors(CovType, cov_type, groups, cov_kwds, small_sample)
        data, regressions, is_default = self._inputs, self._regressions, errors.is_default
        if errors.source is not self._source:
            regressions = replace(regressions, sample=self._regrouped(regressions.sample, errors))
        sample, weights, k = regressions.sample, regressions.fit.weights, len(data.exog_names)
        checks, small = Checks(data, regressions), SmallSample(regressions.moments)
        reason = checks.reason_for_robust() if is_default else None
        # The jackknife cannot leave out a row that has a coefficient to itself.
        robust = reason and ("HC3" if regressions.fit.informative.all() else "HC1")
        errors = errors.choosing(robust or "nonrobust")
        if weights is not None and errors.cov_type == "nonrobust":
            raise ValueError(
                "cov_type='nonrobust' does not allow for unequal subsample_prob, or for nested "
                "phases. Use 'HC3', 'HC1' or 'cluster'."
            )
        fit, names = self._plain_fit(small), data.exog_names + data.auxiliary_names
        if data.later:
            found = covariance(influence := regressions.nested(errors), errors)
            alone, counts = regressions.alone_cov(errors), [x.nobs for x in sample.ancestors]
            fit = replace(
                fit, params=influence.params, nobs_between=counts, nobs_first=sample.root.nobs_total
            )
        elif errors.design is not None:
            both = covariance(regressions.with_subsample(errors, names), errors)
            found, alone = both.first(k), both.cov[k:, k:]
        else:
            found = Covariance(cov=fit.cov, df=fit.df, cov_type="nonrobust")
            if errors.cov_type != "nonrobust":
                found = covariance(regressions.influence(errors), errors)
            alone = regressions.alone_cov(errors)
        notes = report(checks.of_fit(errors, self._constant is not None))
        notes += report(checks.of_skewness(small.cov) if is_default else [])
        if found.is_linearized and weights is not None:
            notes += report(of_weights(weights, len(names)))
        fields = found.fields(notes, robust_note(reason))
        fit = replace(fit, subsample_cov=alone, groups=sample.root.held.groups, **fields)
        return DoubleSamplingResults(self, fit)._fitted(errors, use_t)

    def fit_known_variance(
        self, *, gamma: Any, scale: float, auxiliary_cov: Any
    ) -> DoubleSamplingResults:
        """Generalised least squares with exact chi-square tests (the paper's section 3.1).

        Parameters
        ----------
        gamma : float or array
            The true coefficients of the surrogates, in the outcome's regression on them and the
            predictors.
        scale : float
            The true variance of the outcome given the predictors.
        auxiliary_cov : float or array
            The true variance or covariance of the surrogates given the predictors.
        """
        moments = self._regressions.moments
        if self._regressions.fit.weights is not None:
            raise ValueError("The known-variance test needs equal probabilities and no design.")
        gamma = np.ravel(gamma).astype(float)
        covariance = np.atleast_2d(auxiliary_cov).astype(float)
        if gamma.shape != (moments.q,) or covariance.shape != (moments.q, moments.q):
            raise ValueError(
                f"With {counted(moments.q, 'surrogate')}, gamma needs that many values and "
                f"auxiliary_cov as many rows and columns; got {gamma.shape}, {covariance.shape}."
            )
        check_covariance("auxiliary_cov", covariance)
        explained = check_number("gamma' auxiliary_cov gamma", gamma @ covariance @ gamma)
        if check_number("scale", scale) <= explained:
            raise ValueError(
                f"scale={scale:g} must exceed the {explained:g} of it that the surrogates explain."
            )
        sign = np.sign(gamma[0]) if moments.q == 1 else 1.0
        fit = replace(
            self._plain_fit(SmallSample(moments)),
            params=moments.params_given(gamma),
            cov=moments.known_variance_cov(scale - explained, explained),
            cov_type="known",
            df=np.inf,
            scale=float(scale),
            llf=np.nan,
            gamma=gamma,
            rho=float(sign * np.sqrt(explained / scale)),
            subsample_cov=scale * moments.subsample_inverse,
        )
        known = {
            "gamma": gamma.tolist(),
            "scale": float(scale),
            "auxiliary_cov": covariance.tolist(),
        }
        return DoubleSamplingResults(self, fit)._fitted(None, None, known_variance=known)

    def _plain_fit(self, small: SmallSample) -> DoubleSamplingFit:
        moments = small.moments
        k, q = moments.k, moments.q
        return DoubleSamplingFit(
            names=self._inputs.exog_names,
            params=moments.params,
            cov=small.cov,
            cov_type="nonrobust",
            df=small.sizes.df_robust,
            nobs=moments.nobs,
            scale=float(small.scale),
            llf=kernel.maximum_loglike(moments),
            k_free=k * (q + 1) + (q + 1) * (q + 2) // 2,
            constant=self._constant,
            moments=moments,
            gamma=moments.gamma,
            rho=float(moments.rho),
            subsample_cov=small.cov,
            weighted=self._regressions.fit.weights is not None,
        )

"""The double-sampling regression: the checks of a fit, and the choice of its covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.checks import check_covariance, check_number, check_option
from samplepower.base.errors import counted, warn
from samplepower.base.storage import stored
from samplepower.base.types import CovType, FloatArray, PerRow
from samplepower.double_sampling import inputs, kernel, partitioned
from samplepower.double_sampling.diagnostics import Checks
from samplepower.double_sampling.inputs import DoubleSamplingInputs
from samplepower.double_sampling.kernel import Moments, Sample
from samplepower.double_sampling.partitioned import PartitionedSample
from samplepower.double_sampling.results import (
    DoubleSamplingFit,
    DoubleSamplingResults,
)
from samplepower.double_sampling.robust import SecondPhase, robust_cov
from samplepower.double_sampling.small_sample import SmallSample
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.diagnostics.residuals import (
    is_adjusted,
    robust_note,
    warn_of_few_weighted_rows,
)
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.inputs.frames.groups import read_groups
from samplepower.inputs.frames.rows import is_dask
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.inputs.partitions.stream import Sides
from samplepower.numerics.linalg import check_full_rank, is_dependent, upper_factor
from samplepower.numerics.sandwich import sandwich
from samplepower.results.habits import Missing, spelt
from samplepower.results.model import Model
from samplepower.sampling.designs.base import Design, refuse_cov_options
from samplepower.sampling.variance.bound import DesignVariance


@stored("DoubleSamplingOLS")
class DoubleSamplingOLS(Model[DoubleSamplingInputs]):
    """Regression of a costly outcome, measured on a subsample, helped by a cheap surrogate.

    The coefficients are those of the outcome on ``exog`` alone. The surrogate only makes them more
    precise, so it may be biased or in other units. The subsample must be random, with equal
    probabilities or with the known ones in ``subsample_prob``.

    Parameters
    ----------
    endog : array_like
        The outcome, NaN outside the subsample.
    exog : array_like
        The predictors on every row, with a constant if one is wanted.
    auxiliary : array_like
        One or more surrogates on every row, without a constant.
    subsample_prob : array_like, optional
        Each row's probability of having its outcome measured.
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
        auxiliary: Any,
        *,
        subsample_prob: PerRow = None,
        design: Design | None = None,
    ) -> None:
        super().__init__(inputs.from_arrays(endog, exog, auxiliary, subsample_prob, design))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        auxiliary: str | Sequence[str],
        subsample_prob: PerRow = None,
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
        auxiliary : str or list of str
            Formula terms such as ``"z1 + np.log(z2)"``, or column names.
        subsample_prob : str, Series or array, optional
            Each row's probability of having its outcome measured.
        design : SurveyDesign or ReplicateDesign, optional
            How the N rows were sampled, if not at random.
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
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        read = (partitioned if is_dask(data) else inputs).from_formula(
            formula, data, namespace, auxiliary, subsample_prob, design, subset
        )
        return cls._from_state(read)._allowing(missing)

    @property
    def auxiliary(self) -> FloatArray:
        return self._inputs.auxiliary

    @property
    def auxiliary_names(self) -> list[str]:
        return list(self._inputs.auxiliary_names)

    @cached_property
    def _sides(self) -> Sides:
        return PartitionedSample.gather(self._inputs.stream, self.data.const_idx == 0)

    @cached_property
    def _held(self) -> DoubleSamplingInputs:
        """The inputs with every row, or with those that were fetched from a Dask frame."""
        if self._inputs.stream is None:
            return self._data
        return self._inputs.holding(self._sides.compared)

    @cached_property
    def _sample(self) -> Sample:
        data = self._held
        measured = np.flatnonzero(~np.isnan(data.endog))
        weights = None
        if data.subsample_prob is not None and np.ptp(data.subsample_prob[measured]) > 0:
            weights = 1 / data.subsample_prob[measured]
            weights /= weights.mean()
        arrays = data.endog[measured], data.exog, data.auxiliary, measured, None, weights
        if data.stream is not None:
            return PartitionedSample(*arrays, stream=data.stream, sides=self._sides)
        sample = Sample(*arrays)
        return sample if data.design is None else sample.weighted(data.design.weights)

    @cached_property
    def _moments(self) -> Moments:
        data, moments = self._inputs, Moments.of(self._sample)
        names = data.exog_names + data.auxiliary_names
        if moments.nobs <= len(names):
            raise ValueError(
                f"Too few complete rows: {data.endog_name!r} is observed, with every predictor and "
                f"surrogate, in {counted(moments.nobs)}. {counted(moments.k, 'coefficient')} and "
                f"{counted(moments.q, 'surrogate')} need at least {len(names) + 1}."
            )
        check_full_rank(moments.total, names, "the data")
        check_full_rank(moments.subsample, names, "the rows with an outcome")
        if is_dependent(self._subsample_ols(moments).factor, moments.k):
            raise ValueError(
                f"{data.endog_name!r} is constant, or an exact function of the predictors, in the "
                f"{counted(moments.nobs)} where it is observed, so it has no variance to estimate."
            )
        return moments

    def _subsample_ols(self, moments: Moments) -> LeastSquares:
        sample, columns = self._sample, [*range(moments.k), -1]
        factor = upper_factor(moments.subsample[:, columns])
        exog = sample.regressors[:, : moments.k]
        return LeastSquares(exog, sample.endog, sample.subsample_weights, factor)

    def loglike(self, params: Any) -> float:
        """The joint normal log-likelihood of outcome and surrogates, given the predictors.

        It is maximised over everything but the coefficients ``params``, as that of OLS is over the
        variance. With unequal ``subsample_prob`` it is the weighted pseudo-likelihood.
        """
        return kernel.profile_loglike(self._moments, self._check_params(params))

    def fit(
        self,
        *,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> DoubleSamplingResults:
        """Estimate by maximum likelihood, in closed form.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC1", "HC3", "cluster"}, optional
            "nonrobust" assumes linear regressions with constant variances, and holds its level
            down to about ten outcomes. The others assume neither. The default is "nonrobust",
            unless the outcome has two values, its variance does not look constant, or
            ``subsample_prob`` varies; then it is "HC3". The result's ``cov_type`` says which.
        groups : str, Series or array, optional
            The clusters. They imply ``cov_type="cluster"``.
        cov_kwds : dict, optional
            ``{"groups": ...}``, as statsmodels spells it.
        small_sample : bool, optional
            Whether "HC1" and "HC3" give each test Satterthwaite's degrees of freedom, and allow for
            rare errors of a binary outcome that the subsample may lack. By default they do when the
            fit chose them itself, and otherwise follow statsmodels.
        use_t : bool, optional
            False gives normal and chi-square tests and intervals, with no small-sample df.
        disp : optional
            Accepted as in statsmodels. A fit prints nothing.
        """
        cov_type = spelt(cov_type, groups, cov_kwds or None)
        check_option("cov_type", "nonrobust" if cov_type is None else cov_type, CovType)
        clusters = Clusters.read(self._inputs.stream, cov_type or "nonrobust", groups, cov_kwds)
        sample, moments = self._sample, self._moments
        checks, small = Checks(self._held, SecondPhase(sample, moments)), SmallSample(moments)
        if self._inputs.design is not None:
            refuse_cov_options(
                cov_type=cov_type, groups=groups, cov_kwds=cov_kwds, small_sample=small_sample
            )
            return DoubleSamplingResults(self, self._fit_design(self._data.design, checks))._using(
                use_t
            )
        chosen, reason = cov_type is None, None
        if cov_type is None:
            reason = checks.reason_for_robust()
            # The jackknife cannot leave out a row that has a coefficient to itself.
            robust: CovType = "HC3" if checks.second.fit.informative.all() else "HC1"
            cov_type = robust if reason else "nonrobust"
        if sample.subsample_weights is not None and cov_type == "nonrobust":
            raise ValueError(
                "cov_type='nonrobust' does not allow for unequal subsample_prob. Use 'HC3', 'HC1' "
                "or 'cluster'."
            )
        if clusters is not None and isinstance(sample, PartitionedSample):
            sample, codes = sample.grouped(clusters)
        else:
            codes = read_groups(self._inputs.rows, cov_type, groups, cov_kwds)
        adjusted = is_adjusted(cov_type, small_sample, default=chosen)
        df, n_groups, measured_codes = small.sizes.df_robust, None, None
        if codes is not None:
            measured_codes = codes[sample.measured]
            n_groups = len(np.unique(measured_codes))
            if n_groups < 2:
                raise ValueError("The outcome is measured in only one cluster of groups.")
            df = n_groups - 1
        cov = small.cov if cov_type == "nonrobust" else robust_cov(sample, small, cov_type, codes)
        notes = checks.doubts(cov_type, codes, self._constant is not None, adjusted=adjusted)
        notes += checks.skew_doubts(small.cov) if chosen else []
        for note in notes:
            warn(note)
        ols = self._subsample_ols(moments)
        fit = replace(
            self._plain_fit(small),
            cov=cov,
            cov_type=cov_type,
            df=df,
            n_groups=n_groups,
            groups=codes,
            srs_cov=None if codes is None else robust_cov(sample, small, "HC1"),
            subsample_cov=ols.cov(cov_type, measured_codes),
            notes=notes + ([robust_note(reason)] if reason else []),
        )
        if adjusted:
            fit = replace(
                fit,
                cov=fit.cov + checks.second.unseen_cov,
                subsample_cov=fit.subsample_cov + ols.unseen_cov,
                satterthwaite=checks.second.satterthwaite,
            )
        return DoubleSamplingResults(self, fit)._using(use_t)

    def _fit_design(self, design: DesignVariance, checks: Checks) -> DoubleSamplingFit:
        data, sample, moments = self._data, self._sample, self._moments
        names, k, measured = data.exog_names + data.auxiliary_names, moments.k, sample.measured
        ols = self._subsample_ols(moments)
        notes = checks.doubts("HC1", None, self._constant is not None, adjusted=False)
        for note in notes:
            warn(note)

        def refit(weights: FloatArray) -> FloatArray:
            replicate = Moments.of(sample.weighted(weights / design.weights))
            check_full_rank(replicate.subsample, names, "the rows with an outcome and weight")
            return np.append(replicate.params, replicate.subsample_params)

        # The subsample-only fit rides along, so that one set of refits serves both.
        influence = np.hstack([kernel.influence(sample, moments), np.zeros((len(data.exog), k))])
        influence[measured, k:] = ols.influence()
        found = design.covariance(np.append(moments.params, ols.params), influence, refit)
        cov = found.cov
        if found.replicates is None and sample.subsample_weights is not None:
            notes += warn_of_few_weighted_rows(sample.subsample_weights, len(names))
        if design.sampled is not None:
            # A finite-population correction must not shrink the variance of the second phase.
            given = data.subsample_prob
            chance = len(measured) / len(data.exog) if given is None else given[measured]
            second = np.hstack([kernel.second_phase(sample, moments)[0], influence[measured, k:]])
            cov = cov + sandwich(second * np.sqrt(design.sampled[measured] * (1 - chance))[:, None])
        return replace(
            self._plain_fit(SmallSample(moments)),
            cov=cov[:k, :k],
            subsample_cov=cov[k:, k:],
            notes=notes + found.notes,
            **design.fit_fields(influence, found, k),
        )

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
        moments = self._moments
        if self._sample.subsample_weights is not None:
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
        return DoubleSamplingResults(self, fit)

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
            weighted=self._sample.subsample_weights is not None,
        )

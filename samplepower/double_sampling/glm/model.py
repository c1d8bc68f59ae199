"""The double-sampling GLM: a costly outcome or costly predictors, and cheap surrogates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from samplepower.base.checks import check_count, check_option
from samplepower.base.errors import ConvergenceWarning, InferenceWarning, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.double_sampling.glm import diagnostics as doubts
from samplepower.double_sampling.glm import estimator as kernel
from samplepower.double_sampling.glm import inputs, partitioned, variance
from samplepower.double_sampling.glm.inputs import DoubleSamplingGLMInputs, Options
from samplepower.double_sampling.glm.results import DoubleSamplingGLMFit, DoubleSamplingGLMResults
from samplepower.estimators.glm import inverse_link
from samplepower.inference.augmentation import Corrections
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.inputs.frames.groups import read_groups
from samplepower.inputs.frames.rows import is_dask
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.results.glm_model import GLMModel
from samplepower.results.habits import Missing, spelt
from samplepower.sampling.designs.base import Design, refuse_cov_options
from samplepower.sampling.two_phase import Block, Sample

CovType = Literal["robust", "HC3", "cluster"]


@stored("DoubleSamplingGLM")
class DoubleSamplingGLM(GLMModel[DoubleSamplingGLMInputs]):
    """A GLM whose outcome, predictors or both are measured on a subsample only.

    The coefficients are those of the GLM that would be fitted if every row were measured. The
    surrogates only make them more precise: they may be biased, useless or on any scale. The
    subsample must be random, at least within ``subsample_strata`` or given ``subsample_prob``.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the predictors with a constant if one is wanted. A costly column is NaN
        outside the subsample.
    auxiliary : array_like
        One or more surrogates on every row, without a constant.
    family : {"gaussian", "binomial", "poisson"} or statsmodels' Family
        With its canonical link.
    subsample_prob : array_like, optional
        Each row's probability of being measured.
    subsample_strata : array_like or list of them, optional
        The strata within which the subsample was drawn at random. They may depend on anything
        that is known on every row, such as a cheap outcome.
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
        auxiliary: Any,
        family: Any = "gaussian",
        *,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        design: Design | None = None,
    ) -> None:
        options = Options(family, subsample_prob, subsample_strata, offset, exposure, design)
        super().__init__(inputs.from_arrays(endog, exog, auxiliary, options))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        auxiliary: str | Sequence[str],
        family: Any = "gaussian",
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

        A variable is costly if it is missing in most of the rows outside the subsample. Rows with
        a gap in any other are dropped and counted. ``summary()`` names the costly ones.

        Parameters
        ----------
        formula : str
            Such as ``"relapse ~ histology * stage + age"``.
        data : DataFrame
            Every row, measured or not. A Dask frame is read in passes.
        auxiliary : str or list of str
            Formula terms such as ``"z1 + C(z2)"``, or column names.
        family, subsample_prob, subsample_strata, offset, exposure, design : optional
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
        formula = with_drop_cols(formula, drop_cols)
        options = Options(family, subsample_prob, subsample_strata, offset, exposure, design)
        namespace = caller_namespace(eval_env)
        return cls._from_state(
            (partitioned if is_dask(data) else inputs).from_formula(
                formula, data, namespace, auxiliary, subset, options
            )
        )._allowing(missing)

    @property
    def auxiliary(self) -> FloatArray:
        return self._inputs.auxiliary

    @property
    def auxiliary_names(self) -> list[str]:
        return list(self._inputs.auxiliary_names)

    @cached_property
    def _held(self) -> tuple[DoubleSamplingGLMInputs, IntArray | None]:
        """The inputs with every row; or those fetched from a Dask frame, and its strata's sizes."""
        return (
            (self._data, None) if self._inputs.stream is None else partitioned.gather(self._inputs)
        )

    @cached_property
    def _positions(self) -> IntArray:
        return np.flatnonzero(self._held[0].measured)

    @cached_property
    def _sample(self) -> Sample:
        (data, sizes), positions = self._held, self._positions
        k, nobs, total = len(data.exog_names), len(positions), len(data.endog)
        if nobs <= k + (nobs < total):
            raise ValueError(
                f"Too few measured rows: {listed(data.costly or [data.endog_name])} is known in "
                f"{counted(nobs)}, and {counted(k, 'coefficient')} need at least {k + 2}."
            )
        if data.family == "gaussian" and not np.ptp(data.endog[positions]):
            raise ValueError(
                f"{data.endog_name!r} is constant in the {nobs:,} measured rows, so it has no "
                "variance to estimate."
            )
        weights = np.ones(total) if data.design is None else data.design.unit_weights
        if nobs < total and weights[positions].min() < 0:
            raise ValueError(
                "The design gives a measured row a negative weight, which the working models "
                "cannot take. Calibrate by raking, or with bounds."
            )
        rows = Block(data.endog, data.exog, data.auxiliary, data.offset, weights, data.strata)
        sample = Sample.of(
            data.family, data.exog_names, rows, positions, data.subsample_prob, sizes
        )
        if data.stream is None:
            return sample
        # The fetched rows may lack a gap that the examples show.
        shown = data.stream.examples
        costly = np.isnan(shown.exog).any(axis=0)
        costly_endog = bool(np.isnan(shown.endog).any() or not costly.any())
        unmeasured = partitioned.Partitioned(data.stream)
        return replace(sample, unmeasured=unmeasured, costly=costly, costly_endog=costly_endog)

    @cached_property
    def _estimates(self) -> kernel.Estimates:
        """The fit without clusters, which change only its errors."""
        return kernel.estimate(self._sample, Corrections(leave_out=self._inputs.design is None))

    def loglike(self, params: Any) -> float:
        """The subsample's and the surrogates' estimate of the log-likelihood of all the rows.

        The Gaussian one is maximised over the variance. It is a pseudo-likelihood unless every row
        is measured, and gives no likelihood-ratio tests.
        """
        return self._estimates.best.loglike(self._check_params(params))

    def fit(
        self,
        *,
        groups: PerRow = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int | None = None,
        disp: Any = None,
    ) -> DoubleSamplingGLMResults:
        """Estimate, with errors that assume neither the family's variance nor the working models.

        Parameters
        ----------
        groups : str, Series or array, optional
            Clusters of rows. The subsample may have been drawn by row or by whole cluster.
        cov_type : {"robust", "HC3", "cluster"}, optional
            It follows from ``groups``, and is accepted for code written for statsmodels. "HC3" is
            another name for "robust", whose residuals are corrected for leverage.
        cov_kwds : dict, optional
            ``{"groups": ...}``, as statsmodels spells it.
        use_t : bool, optional
            False gives normal and chi-square tests and intervals, with no small-sample df.
        maxiter, disp : optional
            Accepted as in statsmodels, with no effect. A fit prints nothing, and runs until it
            converges or can say why it does not.
        """
        cov_type = spelt(cov_type)
        if self._source.design is not None:
            refuse_cov_options(cov_type=cov_type, groups=groups, cov_kwds=cov_kwds)
        cov_type = cov_type or ("robust" if groups is None and not cov_kwds else "cluster")
        if cov_type in ("nonrobust", "HC0", "HC1", "HC2"):
            raise ValueError(
                f"cov_type={cov_type!r} is not offered, because it is too small when few rows are "
                "measured or the working models are wrong. Leave cov_type out for robust errors "
                "of the HC3 kind, or give groups= for clusters."
            )
        check_option("cov_type", cov_type, CovType)
        if maxiter is not None:
            check_count("maxiter", maxiter)
        clusters = Clusters.read(self._inputs.stream, cov_type, groups, cov_kwds)
        data, sample, positions = self._held[0], self._sample, self._positions
        if clusters is None:
            codes = read_groups(data.rows, cov_type, groups, cov_kwds)
        else:
            codes = clusters.codes(inputs.is_measured, data)
            sample = replace(sample, unmeasured=partitioned.Partitioned(data.stream, clusters))
        if codes is not None:
            inside = np.unique(codes[positions], return_inverse=True)[1]
            found = kernel.estimate(sample, Corrections(inside, leave_out=False))
            fields = variance.clustered(sample, positions, found, codes)
            fields["groups"] = codes if clusters is None else None
        elif data.design is not None:
            found, codes = self._estimates, getattr(data.design, "psu", None)
            fields = variance.designed(sample, positions, found, data.design)
        else:
            found = self._estimates
            fields = variance.independent(sample, found)
        notes = [*doubts.of_selection(data, sample, codes), *doubts.of_fit(data, sample, found)]
        for note in notes:
            stuck = note.startswith(("Perfect separation", "The fit with the surrogates"))
            warn(note, ConvergenceWarning if stuck else InferenceWarning)
        params = found.best.params
        fit = DoubleSamplingGLMFit(
            names=data.exog_names,
            params=params,
            nobs=sample.nobs,
            nobs_total=sample.nobs_total,
            scale=self._scale(params),
            llf=found.best.llf,
            k_free=len(params),
            constant=self._constant,
            subsample_params=params * np.nan if found.alone is None else found.alone.params,
            second_covs=variance.second_phase(sample, positions, found.best, codes),
            **fields,
        )
        return DoubleSamplingGLMResults(self, replace(fit, notes=notes + fit.notes))._using(use_t)

    def _scale(self, params: FloatArray) -> float:
        sample = self._sample
        if sample.family != "gaussian":
            return 1.0
        resid = sample.measured.endog - inverse_link("gaussian", sample.glm.eta(params))
        total = sample.nobs_total
        return float(np.average(resid**2, weights=sample.weights)) * total / (total - len(params))

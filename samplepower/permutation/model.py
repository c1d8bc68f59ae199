"""The mean of a finite population, adjusted by regression on auxiliaries with known means."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from samplepower.base.checks import by_name_or_order, check_count, check_option
from samplepower.base.diagnostics import report
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.diagnostics.domains import blank_unusable, design_causes, of_replicates
from samplepower.inference.diagnostics.shape import is_binary
from samplepower.inference.errors import refuse_with_design, spelt
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.numerics.linalg import check_full_rank
from samplepower.permutation import inputs, variance
from samplepower.permutation.diagnostics import of_calibration, of_estimates
from samplepower.permutation.inputs import Known, PermutationInputs
from samplepower.permutation.kernel import Calibration
from samplepower.permutation.results import PermutationFit, PermutationRegressionResults
from samplepower.permutation.variance import CovType
from samplepower.results.habits import Missing
from samplepower.results.model import Model
from samplepower.sampling.designs.base import Design, refuse_groups

Slope = Literal["sample", "population"]

_ONE_ROW = "rests on one sampled row, which gives no variance. Merge that domain with another."
_NO_WEIGHT = "has calibration weights that sum to zero or less. Use fewer auxiliaries."


@stored("PermutationRegressionEstimator")
class PermutationRegressionEstimator(Model[PermutationInputs]):
    """The mean of a finite population, adjusted for auxiliaries whose population means are known.

    The sample is a simple random one, drawn without replacement, unless ``design`` says otherwise;
    then this is the general regression estimator. No model for the outcome is assumed.

    Parameters
    ----------
    endog : array_like
        The outcome in the sample. A boolean one gives a proportion.
    exog : array_like, optional
        The auxiliaries in the sample, with or without a constant.
    population : array_like, optional
        The auxiliaries for every unit of the population, the sampled ones included.
    population_means, population_size, population_cov : optional
        Instead of ``population``: the auxiliaries' means, the number of units (``np.inf`` is
        allowed), and, for ``slope="population"``, their covariance.
    by : Series or array, optional
        Domains, each of which gets a mean.
    design : SurveyDesign or ReplicateDesign, optional

    Examples
    --------
    >>> import samplepower as sp
    >>> counties = sp.datasets.midwest.load_pandas().data
    >>> sample = counties.sample(60, random_state=1)
    >>> results = sp.PermutationRegressionEstimator.from_formula(
    ...     "percbelowpoverty ~ perchsd + percollege", sample, population=counties
    ... ).fit()
    >>> low, high = results.conf_int().loc["mean"]
    >>> bool(low < counties["percbelowpoverty"].mean() < high)
    True
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        population: Any = None,
        population_means: Any = None,
        population_size: float | None = None,
        population_cov: Any = None,
        by: PerRow = None,
        design: Design | None = None,
    ) -> None:
        known = Known(population, population_means, population_size, population_cov)
        super().__init__(inputs.from_arrays(endog, exog, known, by, design))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        population: Any = None,
        population_means: Any = None,
        population_size: float | None = None,
        population_cov: Any = None,
        by: PerRow = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> PermutationRegressionEstimator:
        """Build the estimator from a formula and the sample's frame.

        Parameters
        ----------
        formula : str
            The outcome on the auxiliaries; ``"y ~ 1"`` for the unadjusted mean.
        data : DataFrame
            The sample. Rows that lack the outcome or an auxiliary are dropped and counted.
        population : DataFrame, optional
            Every unit of the population, the sampled ones included.
        population_means : dict, optional
            Such as ``{"x": 3.2, "np.log(w)": 1.1, "g": {"a": 0.7, "b": 0.3}}``.
        population_size : float, optional
            The number of units, or ``np.inf``.
        population_cov : DataFrame or array, optional
            For ``slope="population"``, with the divisor N - ddof.
        by : str, Series or array, or a list of them, optional
            Domains, each of which gets a mean. A list means the combinations. A domain that is
            too small for a variance gets the standard error NaN, with a warning.
        design : SurveyDesign or ReplicateDesign, optional
        subset : str, Series or array, optional
            The rows that make up the sample. With a design it is a domain instead: all rows are
            calibrated to the whole population, and the mean is that of the subset.
        eval_env, missing, drop_cols : optional
            As in ``DoubleSamplingOLS.from_formula``.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        if "Intercept" in getattr(formula, "drop_cols", ()):
            raise ValueError("A mean needs its intercept, so drop_cols cannot name it.")
        known = Known(population, population_means, population_size, population_cov)
        namespace = caller_namespace(eval_env)
        return cls._from_call(
            inputs.from_formula(formula, data, namespace, known, by, design, subset), arguments
        )

    @property
    def _param_names(self) -> list[str]:
        return self._inputs.names

    @cached_property
    def _calibration(self) -> Calibration:
        data = self._data
        weights = np.ones(len(data.endog)) if data.design is None else data.design.weights
        means = data.population.means
        return Calibration(
            data.endog, data.exog, data.domain, len(data.names), weights / weights.sum(), means
        )

    @cached_property
    def _members(self) -> tuple[IntArray, FloatArray]:
        """The domain and the outcome of each row that is in a domain."""
        data = self._data
        inside = slice(None) if self._calibration.is_whole else data.domain >= 0
        return data.domain[inside], data.endog[inside]

    @cached_property
    def _domain_sizes(self) -> IntArray:
        return np.bincount(self._members[0])

    @cached_property
    def _is_proportion(self) -> bool:
        return is_binary(self._members[1])

    def _with_slopes(self, slope: Any, ddof: int) -> tuple[Calibration, str]:
        data, calibration = self._data, replace(self._calibration, ddof=ddof)
        names = data.exog_names[1:]
        if isinstance(slope, str):
            check_option("slope", slope, Slope)
            if slope == "population" and names:
                calibration = replace(calibration, population_cov=data.population.cov(ddof))
            return calibration, slope
        if not calibration.is_whole:
            raise ValueError(
                "Known slopes are for the whole population; a domain needs slope='sample'."
            )
        return replace(calibration, known=by_name_or_order("slope", slope, names)), "known"

    def loglike(self, params: Any) -> float:
        """The Gaussian working log-likelihood. The inference is design-based and does not use it.

        For one mean it is that of the outcome's regression on the auxiliaries centred at their
        population means, maximised over the slopes and the variance. For domains it is that of a
        mean for each, under the calibration weights.
        """
        calibration, params = self._calibration, self._check_params(params)
        inside = calibration.domain >= 0
        resid = calibration.endog[inside] - params[calibration.domain[inside]]
        weights = calibration.weights
        if calibration.is_whole:
            scale = weights @ resid**2
            if len(calibration.mu):
                centred = calibration.exog[:, 1:] - calibration.mu
                scale = LeastSquares.of(centred, resid, weights).factor[-1, -1] ** 2
        else:
            scale = np.average(resid**2, weights=(weights * calibration.ratios)[inside])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(-inside.sum() * (np.log(2 * math.pi * scale) + 1) / 2)

    def fit(
        self,
        *,
        slope: Slope | Any = "sample",
        cov_type: CovType | None = None,
        groups: None = None,
        ddof: int = 1,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> PermutationRegressionResults:
        """Estimate the mean, or each domain's.

        Parameters
        ----------
        slope : {"sample", "population"} or array_like
            The least-squares slopes (the paper's b1); those that use the auxiliaries' covariance in
            the population (b2); or known slopes, by name or in order.
        cov_type : {"jackknife", "linearized", "nonrobust"}, optional
            By default the jackknife, which holds its coverage best. "linearized" is what R survey
            gives after ``calibrate``, and "nonrobust" is the paper's equation (12).
        groups : None
            Refused: clusters belong in the design.
        ddof : {1, 0}
            Moments are divided by n - ddof and N - ddof. The paper's worked example uses 0.
        use_t, disp : optional
            As in ``DoubleSamplingOLS.fit``.
        """
        refuse_groups("PermutationRegressionEstimator", groups=groups)
        cov_type = spelt(cov_type)
        data = self._data
        calibration, source = self._with_slopes(
            slope, check_count("ddof", ddof, at_least=0, at_most=1)
        )
        (n, k), count, size = data.exog.shape, len(data.names), data.population.size
        estimated = 1 if source == "known" else k
        self._check_estimable(calibration, estimated + (source == "population" and k > 1))
        plain = calibration
        if k > 1:
            plain = replace(
                plain, exog=data.exog[:, :1], mu=np.empty(0), known=None, population_cov=None
            )
        notes, sizes = report(of_calibration(calibration, data, source)), self._domain_sizes
        causes = {_ONE_ROW: (sizes == 1) & (n != size)}
        if not calibration.is_whole:
            causes[_NO_WEIGHT] = calibration.adjusted[count:] <= 0
        if data.design is None:
            cov_type = cov_type or "jackknife"
            check_option("cov_type", cov_type, CovType)
            simple = partial(
                variance.simple_random,
                cov_type=cov_type,
                size=size or math.inf,
                df=max(n - estimated, 1),
            )
            found, dfs = simple(calibration), sizes - 1
            unadjusted = simple(plain) if k > 1 else found
        else:
            refuse_with_design(cov_type=cov_type)
            ours, theirs = (
                variance.DesignBased(c, data.design, size, data.exog_names)
                for c in (calibration, plain)
            )
            found = ours.variances()
            unadjusted = theirs.variances() if k > 1 else found
            dfs = np.array([data.design.df])
            if not calibration.is_whole:
                dfs = data.design.domain_dfs(calibration.domains)
            causes |= design_causes(found.means.cov, dfs)
            notes += found.means.notes + report(of_replicates(found.means, data.names))
            if size is not None and data.design.sampled is None and n > 0.05 * size:
                notes.append("The design has no fpc, so there is no finite-population correction.")
        cov = found.means.cov
        notes += report(blank_unusable(cov, data.names, causes, need_one=True))
        blank = np.where(np.isnan(np.diag(cov)), np.nan, 1.0)
        dfs = np.minimum(dfs, int(found.means.df))
        shaped, diagnostics = of_estimates(calibration, data, found.means, dfs)
        notes += report(diagnostics)
        domain, values = self._members
        slopes, rsquared = calibration.overall_regression()
        fit = PermutationFit(
            names=data.names,
            params=calibration.means(calibration.adjusted),
            nobs=len(values),
            unit_totals=calibration.adjusted[:count],
            unit_total_variances=found.totals * blank,
            size=size,
            weight_total=None if data.design is None else float(data.design.weights.sum()),
            domain_sizes=sizes,
            observed_totals=np.bincount(domain, values).astype(float),
            plain_params=plain.means(plain.adjusted),
            plain_variances=np.diag(unadjusted.means.cov) * blank,
            is_whole=calibration.is_whole,
            slope=source,
            slopes=slopes,
            rsquared=rsquared,
            ratios=calibration.ratios,
            is_proportion=self._is_proportion,
            **shaped,
            **replace(found.means, notes=notes).fields(),
        )
        slope = source if calibration.known is None else calibration.known.tolist()
        return PermutationRegressionResults(self, fit)._fitted(
            None, use_t, slope=slope, cov_type=cov_type, ddof=ddof
        )

    def _check_estimable(self, calibration: Calibration, needed: int) -> None:
        data, n = self._data, len(self._data.endog)
        if n <= needed and n != data.population.size:
            raise ValueError(
                f"Too few rows: the sample has {n} usable, and this estimator needs at least "
                f"{needed + 1}."
            )
        if calibration.known is None and len(calibration.mu):
            check_full_rank(calibration.factor, data.exog_names, "the sample")

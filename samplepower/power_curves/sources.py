"""Several estimates of one mean, combined by generalised least squares (the paper's section 5)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import by_name, check_covariance, check_number, check_option
from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.linalg import cross_products
from samplepower.power_curves.curve import PowerCurve
from samplepower.results.base import Results, chi2_result, f_result
from samplepower.results.fit import Fit
from samplepower.results.model import FittedModel, Inputs
from samplepower.sampling.designs.replicates import ReplicateDesign, ReplicateMethod

Variance = Literal["replicate", "model"]


@stored("power_curves.sources_inputs")
@dataclass(frozen=True, kw_only=True)
class SourcesInputs(Inputs):
    cov: FloatArray


@stored("SourcesModel")
class SourcesModel(FittedModel[SourcesInputs]):
    """Each estimate is the common mean, plus its bias, plus a normal error."""

    def loglike(self, params: Any) -> float:
        """The normal log-likelihood of the estimates, whose covariance is taken as known."""
        data = self._data
        return float(stats.multivariate_normal.logpdf(data.endog, self.predict(params), data.cov))


@stored("power_curves.sources_fit")
@dataclass(frozen=True, kw_only=True)
class SourcesFit(Fit):
    sources: list[str]
    estimates: FloatArray
    source_bse: FloatArray
    weights: FloatArray
    model_cov: FloatArray
    replicate_cov: FloatArray | None
    misfit: float
    df_covariance: float


@stored("CombinedSources")
class CombinedSources(Results[SourcesFit]):
    """The combined "mean", and a "bias[name]" for each source or group that may have one.

    ``bse`` and the tests use the replicate variance if there is one, enlarged for the error in the
    weights if those come from an estimated covariance.

    Attributes
    ----------
    estimate : float
    model_variance, replicate_variance : float
        The mean's variance if ``cov`` is right, and from the replicates (None without them). They
        are the same when ``cov`` itself comes from the replicates.
    weights : Series
        Each source's weight in the mean.
    """

    _title: ClassVar[str] = "Combined Estimate from Several Sources"

    def __init__(self, model: Any, fit: SourcesFit) -> None:
        super().__init__(model, fit)
        self.estimate, self.model_variance = float(fit.params[0]), float(fit.model_cov[0, 0])
        self.replicate_variance = (
            None if fit.replicate_cov is None else float(fit.replicate_cov[0, 0])
        )
        self.weights = pd.Series(fit.weights.copy(), fit.sources)

    def fit_test(self) -> ContrastResults:
        """Test that the sources differ only by the declared biases.

        It is a chi-square or, where the covariance is estimated, Hotelling's F.
        """
        fit, r = self._fit, self.nobs - len(self.params)
        if not r:
            raise ValueError("There is nothing to test: each source but one has a bias of its own.")
        if math.isinf(fit.df_covariance):
            return chi2_result(fit.misfit, r)
        df = fit.df_covariance - r + 1
        return f_result(fit.misfit * df / (fit.df_covariance * r), r, df)

    def power_curve(self, test: Variance = "model", *, alpha: float = 0.05) -> PowerCurve:
        """The curve of the test that uses this variance, trusting the replicate one."""
        check_option("test", test, Variance)
        if test == "replicate" and self.replicate_variance is None:
            raise ValueError("There is no replicate variance, because no replicates were given.")
        used = self.model_variance if test == "model" else self.replicate_variance
        replicates = (
            None if self._fit.replicate_params is None else self._fit.replicate_params[:, 0]
        )
        return PowerCurve(
            self.estimate, self._fit.cov[0, 0], used, self._fit.df, alpha, replicates=replicates
        )

    def _summary_facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "No. sources": self.nobs,
            "Model std err": math.sqrt(self.model_variance),
        }
        if self.replicate_variance is not None:
            facts["Replicate std err"] = math.sqrt(self.replicate_variance)
        if self.nobs > len(self.params):
            facts["Test of fit, p-value"] = f"{self.fit_test().pvalue:.3f}"
        return facts

    def _procedure(self) -> list[str]:
        return [
            f"The estimates of {listed(self._fit.sources, 12)} were combined by generalised least "
            "squares, with a bias for each source that was not taken as unbiased."
        ]

    def _inference(self) -> list[str]:
        return super()._inference()[1:]

    def _call(self) -> str:
        return "combine_sources(...)"

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        fit = self._fit
        columns = {
            "estimate": fit.estimates,
            "std err": fit.source_bse,
            "weight": self.weights.round(12) + 0.0,
        }
        return [self._coefficient_table(alpha), pd.DataFrame(columns).rename_axis("Source")]


def _bias_columns(
    sources: list[str], unbiased: Any, shared: Mapping[str, Sequence[str]]
) -> dict[str, FloatArray]:
    groups = {
        name: [members] if isinstance(members, str) else list(members)
        for name, members in shared.items()
    }
    trusted = [unbiased] if isinstance(unbiased, str) else list(unbiased)
    named = [*trusted, *(name for members in groups.values() for name in members)]
    if not set(named) <= set(sources) or len(set(named)) < len(named):
        raise ValueError(
            "unbiased and shared_bias must each name a source at most once, from "
            f"{listed(sources, 12)}; got {listed(named, 12)}."
        )
    if not trusted:
        raise ValueError("At least one source must be unbiased, or the mean is not identified.")
    free = [name for name in sources if name not in named]
    if set(free) & set(groups) or not all(groups.values()):
        raise ValueError(
            "Each group in shared_bias needs a source, and a name that no other bias has."
        )
    groups |= {name: [name] for name in free}
    return {f"bias[{name}]": np.isin(sources, members) * 1.0 for name, members in groups.items()}


def _labelled(name: str, table: Any, sources: list[str], square: bool) -> FloatArray:
    if isinstance(table, pd.DataFrame):
        if not set(sources) <= set(table.columns) or (
            square and not set(sources) <= set(table.index)
        ):
            raise ValueError(f"{name} must be labelled with the sources {listed(sources, 12)}.")
        table = table.loc[sources, sources] if square else table[sources]
    values = np.array(table, dtype=float)
    fits = (
        values.ndim == 2
        and values.shape[1] == len(sources)
        and (not square or len(values) == len(sources))
    )
    if not (fits and np.isfinite(values).all()):
        raise ValueError(
            f"{name} must be finite, with a column for each of {len(sources)} sources; got shape "
            f"{values.shape}."
        )
    return values


def _from_fits(
    fits: dict[str, Any],
) -> tuple[dict[str, float], Any, ReplicateMethod, FloatArray, float]:
    first = next(iter(fits.values()))._fit
    for name, results in fits.items():
        scales = results._fit.replicate_scales
        if (
            len(results.params) > 1
            or scales is None
            or not np.array_equal(scales, first.replicate_scales)
        ):
            raise ValueError(
                f"The fit {name!r} must have one parameter, and the same ReplicateDesign as the "
                "others."
            )
    estimates = {name: float(results.params.iloc[0]) for name, results in fits.items()}
    draws = np.hstack([results._fit.replicate_params for results in fits.values()])
    return estimates, draws, "brr", first.replicate_scales, max(r._fit.df for r in fits.values())


def combine_sources(
    estimates: Any,
    cov: Any = None,
    *,
    unbiased: str | Sequence[str],
    shared_bias: Mapping[str, Sequence[str]] | None = None,
    replicates: Any = None,
    method: ReplicateMethod | None = None,
    fay: float = 0.0,
    scale: Any = None,
    df: float | None = None,
) -> CombinedSources:
    """Combine several estimates of one mean, of which some may be biased.

    A biased source still helps: through its correlation with the unbiased ones, and through other
    sources that share its bias.

    Parameters
    ----------
    estimates : dict or Series
        The estimates by source. They may be fits of one parameter that share a ``ReplicateDesign``,
        which then supply the replicates, their scale and ``df``.
    cov : DataFrame or array_like, optional
        Their covariance, or a working model for it, which sets the weights. By default it is that
        of the replicates.
    unbiased : list of str
        The sources that are taken to be unbiased.
    shared_bias : dict of lists, optional
        Named groups of sources with one bias each. Any other source has a bias of its own.
    replicates : DataFrame or array_like, optional
        The sources' estimates (columns) under each replicate weight (rows).
    method, fay, scale : optional
        How ``replicates`` were made, as in ``ReplicateDesign``. They need a ``method``.
    df : float, optional
        The degrees of freedom of the covariance; by default the replicates less one, or infinite.

    Examples
    --------
    >>> import numpy as np, samplepower as sp
    >>> estimates = {"diary": 10.0, "second diary": 12.0, "recall": 8.0}
    >>> combined = sp.combine_sources(estimates, np.eye(3), unbiased=["diary", "second diary"])
    >>> combined.params.round(6).to_dict()
    {'mean': 11.0, 'bias[recall]': -3.0}
    """
    if not isinstance(estimates, Mapping | pd.Series):
        raise TypeError(
            f"estimates must be a dict or Series by source; got {type(estimates).__name__}."
        )
    if all(isinstance(each, Results) for each in dict(estimates).values()):
        estimates, replicates, method, scale, fits_df = _from_fits(dict(estimates))
        df = fits_df if df is None else df
    if replicates is not None and method is None:
        raise ValueError("replicates needs method=, which decides the scale of their variance.")
    sources = list(estimates.keys())
    if len(set(sources)) < len(sources):
        raise ValueError(f"estimates repeats a source: {listed(sources, 12)}.")
    values = by_name("estimates", estimates, sources)
    biases = _bias_columns(sources, unbiased, shared_bias or {})
    exog = np.column_stack([np.ones(len(sources)), *biases.values()])
    r, trusted, draws = exog.shape[0] - exog.shape[1], None, None
    if replicates is not None:
        draws = _labelled("replicates", replicates, sources, square=False)
        scales = ReplicateDesign(None, None, method or "brr", fay=fay, scale=scale)._scales(
            max(len(draws), 2)
        )
        trusted = cross_products((draws - values) * np.sqrt(scales)[:, None])
        df = len(draws) - 1 if df is None else df
        check_covariance("The replicates' covariance", trusted)
    if cov is None and trusted is None:
        raise ValueError("Give the estimates' cov, their replicates, or both.")
    working = (
        trusted
        if trusted is not None and cov is None
        else check_covariance("cov", _labelled("cov", cov, sources, square=True))
    )
    df = math.inf if df is None else check_number("df", df, above=r + 1, infinite=True)

    def solve(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        weighted = np.linalg.solve(matrix, exog)
        inverse = np.linalg.inv(exog.T @ weighted)
        return inverse @ weighted.T, inverse

    operator, model_cov = solve(working)
    replicate_cov = None if trusted is None else operator @ trusted @ operator.T
    # The fit is judged by the trusted covariance, under which the misfit is a chi-square.
    judge = working if trusted is None else trusted
    resid = values - exog @ solve(judge)[0] @ values
    names, index = ["mean", *biases], pd.Index(sources)
    model = SourcesModel._from_state(
        SourcesInputs(
            endog=values,
            exog=exog,
            endog_name="estimate",
            exog_names=names,
            rows=Rows(index, np.arange(len(index))),
            cov=working,
        )
    )
    # Weights that are estimated from the same covariance cost degrees of freedom and add variance.
    spent = r if (cov is None or trusted is None) and math.isfinite(df) else 0
    inflation = df * (df - 1) / ((df - spent) * (df - spent - 1)) if spent else 1.0
    fit = SourcesFit(
        names=names,
        params=operator @ values,
        cov=inflation * (model_cov if replicate_cov is None else replicate_cov),
        df=df - spent,
        cov_type="model" if trusted is None else "replicate",
        nobs=len(sources),
        replicate_params=None if draws is None else draws @ operator.T,
        sources=sources,
        estimates=values,
        source_bse=np.sqrt(np.diag(judge)),
        weights=operator[0],
        model_cov=model_cov,
        replicate_cov=replicate_cov,
        misfit=float(resid @ np.linalg.solve(judge, resid)),
        df_covariance=df,
    )
    return CombinedSources(model, fit)

"""Our results in stargazer and marginaleffects, through those packages' own extension points."""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np

from samplepower.inputs.frames.rows import as_frame, get_column
from samplepower.results.base import Results
from samplepower.results.regression import RegressionResults


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs a recent {package}: pip install -U {package}") from error


def _for_stargazer(results: Results[Any]) -> dict[str, Any]:
    limits, has_slopes = results.conf_int(), bool(getattr(results, "df_model", 0))
    test = (
        results.f_test(results._hypothesis(None))
        if has_slopes and math.isfinite(results.fvalue)
        else None
    )
    is_linear = hasattr(results, "rsquared") and isinstance(results, RegressionResults)
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "r2": results.rsquared if is_linear else None,
        "r2_adj": results.rsquared_adj if is_linear else None,
        "pseudo_r2": None,
        "resid_std_err": math.sqrt(results.scale) if is_linear else None,
        "f_statistic": test and float(test.statistic),
        "f_p_value": test and float(test.pvalue),
        "degree_freedom": test and test.df_num,
        "degree_freedom_resid": test.df_denom if test else getattr(results, "df_resid", None),
    }


def to_stargazer(results: Any) -> Any:
    """A ``Stargazer`` table of one fit or a list of them, which may include statsmodels' own.

    After the first call, ``Stargazer`` also accepts our results directly.
    """
    stargazer = _imported("stargazer.stargazer")
    _imported("stargazer.translators").register_class(Results, _for_stargazer)
    return stargazer.Stargazer(list(results) if isinstance(results, list | tuple) else [results])


def to_marginaleffects(results: Any, data: Any) -> Any:
    """A regression as a model for marginaleffects' ``predictions``, ``slopes`` and their kin.

    Its averages are over the rows of ``data`` that have every predictor, unweighted unless you pass
    ``wts=``. Give a survey's weights there, and a costly predictor's inverse probabilities.
    """
    spec = results.model._inputs.spec if isinstance(results, RegressionResults) else None
    if spec is None:
        raise TypeError("results must be a regression that was fitted from a formula.")
    if getattr(results.model._inputs, "offset_sources", None):
        raise ValueError("marginaleffects would leave out the offset. Use results.get_margeff().")
    classes, polars = _imported("marginaleffects.classes"), _imported("polars")
    frame = as_frame(data).copy()
    for name in spec.variables:
        frame = frame[get_column(frame, name).notna()]
    discrete = set(spec.variables) - set(spec.numeric_variables)
    is_text = {name for name in discrete if frame[name].dtype.kind not in "biuf"}
    columns = {
        name: polars.Series(
            frame[name].astype(str).tolist(), dtype=polars.Enum(_levels(spec, name))
        )
        for name in is_text
    }
    rows = polars.from_pandas(frame).with_columns(**columns)

    class Adapter(classes.ModelAbstract):  # type: ignore[name-defined]
        def validation(self) -> None:
            # Theirs would read the variables' types from the formula, by other rules than ours.
            types = _imported("marginaleffects.sanitize.utils").get_type_dictionary(None, rows)
            self.vault.variables_type = types | dict.fromkeys(discrete - is_text, "character")
            self.coef, self.response_name = self.vault.coef, results.model.endog_names

        def get_exog(self, newdata: Any) -> Any:
            return results._design_matrix(newdata.to_pandas(), True)[0]

        def get_vcov(self, vcov: Any = True) -> Any:
            if isinstance(vcov, str):
                return results.get_robustcov_results(vcov).cov_params().to_numpy()
            return results.cov_params().to_numpy() if vcov else None

        def get_predict(self, params: Any, newdata: Any) -> Any:
            exog = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
            rowid = np.arange(len(exog), dtype=np.int32)
            return polars.DataFrame(
                {"rowid": rowid, "estimate": results.model.predict(params, exog)}
            )

        def get_df(self) -> float:
            return float(results.df_inference.min())

    vault = classes.ModelVault(
        coef=results.params.to_numpy(copy=True),
        coefnames=results.params.index.to_numpy(),
        # With the outcome in it, marginaleffects would average over the measured rows only.
        formula="~ 1",
        modeldata=rows,
        package="samplepower",
        variable_names=[results.model.endog_names, *spec.variables],
    )
    return Adapter(results, vault)


def _levels(spec: Any, name: str) -> list[str]:
    factor = next(f for f in spec.factors.values() if f.levels and f.expression.columns == [name])
    return [str(level) for level in factor.levels]

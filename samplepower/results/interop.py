"""Our results in stargazer and marginaleffects, through those packages' own extension points."""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import collect_warnings, warn
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.jumps import find_jump
from samplepower.inputs.frames.columns import as_numbers, read_column
from samplepower.inputs.frames.rows import as_frame, get_column
from samplepower.results.base import Results
from samplepower.results.regression import RegressionResults

# marginaleffects takes a slope over a ten-thousandth of a variable's range.
_NUDGE = 1e-3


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


def _usable_rows(results: Any, data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    with collect_warnings():
        return frame[~np.isnan(results._design_matrix(frame, True)[0]).any(axis=1)]


def _for_polars(frame: pd.DataFrame, spec: DesignSpec) -> tuple[Any, dict[str, dict[str, Any]]]:
    """The frame in polars, with labels as text; and the label that each such text stands for."""
    polars, columns, labels = _imported("polars"), {}, {}
    factors = spec.factors.values()
    levels = {f.expression.columns[0]: f.levels for f in factors if f.expression.is_variable}
    for name, raw in frame.items():
        try:
            column = read_column(raw)
        except TypeError:
            # Lists and the like can be neither a predictor nor a group.
            continue
        if name in spec.numeric_variables:
            column = as_numbers(column) or column
        if column.is_numeric or (raw.dtype.kind in "mM" and not levels.get(name)):
            values = pd.Series(column.values)
            if column.is_numeric and column.missing.any():
                values = values.astype(float).mask(column.missing)
            columns[str(name)] = polars.Series(values.to_numpy())
            continue
        coded = pd.Categorical(pd.Series(column.values).mask(column.missing))
        labels[name] = {str(label): label for label in levels.get(name) or coded.categories}
        texts = np.array([*map(str, coded.categories), None], dtype=object)[coded.codes]
        columns[str(name)] = polars.Series(texts.tolist(), dtype=polars.Enum(list(labels[name])))
    return polars.DataFrame(columns), {k: v for k, v in labels.items() if k in spec.variables}


def _warn_of_slopes(new: pd.DataFrame, frame: pd.DataFrame, jumps: dict[str, str]) -> None:
    """Warn if every row has been nudged, as for a slope, in a variable whose term jumps."""
    for name in [name for name in jumps if len(new) == len(frame)]:
        old = np.sort(frame[name].to_numpy(float))
        moved = np.abs(np.sort(new[name].to_numpy(float)) - old)
        if (moved > 0).all() and (moved < _NUDGE * np.ptp(old)).all():
            warn(
                f"{jumps.pop(name)!r} jumps as {name!r} changes, so a slope in {name!r} has no "
                f"meaning. Use avg_comparisons(model, variables={{{name!r}: [low, high]}})."
            )


def to_marginaleffects(results: Any, data: Any) -> Any:
    """A regression as a model for marginaleffects' ``predictions``, ``slopes`` and their kin.

    Its averages are over the rows of ``data`` that have every predictor, unweighted unless you pass
    ``wts=``. Give a survey's weights there, and a costly predictor's inverse probabilities.

    It takes one number of degrees of freedom, and is given the least of ``results.df_inference``.
    """
    spec = results.model._inputs.spec if isinstance(results, RegressionResults) else None
    if spec is None:
        raise TypeError("results must be a regression that was fitted from a formula.")
    if getattr(results.model._inputs, "offset_sources", None):
        raise ValueError("marginaleffects would leave out the offset. Use results.get_margeff().")
    classes, polars = _imported("marginaleffects.classes"), _imported("polars")
    frame = _usable_rows(results, data)
    for name in spec.variables:
        frame = frame.rename(columns={get_column(frame, name).name: name})
    rows, labels = _for_polars(frame, spec)
    numeric = [name for name in spec.numeric_variables if rows[name].dtype.is_numeric()]
    codes = set(spec.variables) - set(spec.numeric_variables) - set(labels)

    def in_pandas(newdata: Any) -> pd.DataFrame:
        columns = {name: newdata[name].to_numpy() for name in spec.variables}
        for name, known in labels.items():
            columns[name] = pd.Series([known.get(x, x) for x in columns[name]], dtype=object)
        return pd.DataFrame(columns, index=range(len(newdata)))

    own = in_pandas(rows)
    jumps = {name: code for name in numeric if (code := find_jump(spec, own, name))}

    class Adapter(classes.ModelAbstract):  # type: ignore[name-defined]
        def validation(self) -> None:
            # Theirs would read the variables' types from the formula, by other rules than ours.
            types = _imported("marginaleffects.sanitize.utils").get_type_dictionary(None, rows)
            self.vault.variables_type = types | dict.fromkeys(codes, "character")
            self.coef, self.response_name = self.vault.coef, results.model.endog_names
            self.get_vcov()

        def get_exog(self, newdata: Any) -> Any:
            _warn_of_slopes(new := in_pandas(newdata), own, jumps)
            return results._design_matrix(new, True)[0]

        def get_vcov(self, vcov: Any = True) -> Any:
            fit = results.get_robustcov_results(vcov) if isinstance(vcov, str) else results
            # Its intervals and tests read this, and only its joint tests call get_df.
            self.df_resid = float(fit.df_inference.min())
            return fit.cov_params().to_numpy() if vcov else None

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

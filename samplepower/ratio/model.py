"""The ratio of a regression's means at two settings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from samplepower.base.checks import check_option
from samplepower.base.errors import warn
from samplepower.base.storage import stored
from samplepower.base.types import CovType, PerRow
from samplepower.inference.diagnostics.dropped import complete_rows
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.inputs.frames.columns import Variable
from samplepower.inputs.frames.rows import Rows, rows_of_arrays
from samplepower.inputs.variables import Variables
from samplepower.ratio.points import read_sides
from samplepower.ratio.regression import LinearModel, RatioInputs
from samplepower.ratio.results import RatioFit, RatioOfMeansResults
from samplepower.results.habits import Missing
from samplepower.results.model import Model
from samplepower.sampling.designs.base import Design, bind, drop_weightless, read_weights


@stored("RatioOfMeans")
class RatioOfMeans(Model[RatioInputs]):
    """The mean of a linear regression at one setting, over its mean at another.

    Tests and confidence sets are Fieller's, and are exact when the errors are independent and
    normal with constant variance. Where the variances differ, they are of Welch's type.

    Parameters
    ----------
    endog, exog : array_like
        As in least squares. Rows with a missing value are dropped and counted.
    numerator, denominator : array_like
        Rows of ``exog``'s kind, or any contrasts. A matrix gives a ratio for each row.
    weights : array_like, optional
        Precision weights, as in weighted least squares.
    design : SurveyDesign or ReplicateDesign, optional
        How the rows were sampled, if not at random.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.emissions.load_pandas().data
    >>> results = sp.RatioOfMeans.from_formula(
    ...     "hc ~ miles", data, numerator={"miles": 50}, denominator={"miles": 4}
    ... ).fit()
    >>> results.conf_set()
    <95% Fieller set for 1.26782 (interval): [1.10906, 1.45428]>
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        numerator: Any,
        denominator: Any,
        *,
        weights: PerRow = None,
        design: Design | None = None,
    ) -> None:
        rows = _weighted_rows(rows_of_arrays(endog, exog), weights, design)
        super().__init__(
            _read(Variables.of_arrays(rows, endog, exog), numerator, denominator, weights, design)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        numerator: Any,
        denominator: Any,
        weights: PerRow = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> RatioOfMeans:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Any linear model, such as ``"hc ~ miles + hinge(miles, 30)"``.
        data : DataFrame
        numerator, denominator : dict, DataFrame or array_like
            A point such as ``{"miles": 50}``, a frame of points, or contrasts of the coefficients.
            Several points give several ratios, and a single one on either side serves for all.
        weights : str, Series or array, optional
            Precision weights. Sampling weights belong in ``design``.
        design : SurveyDesign or ReplicateDesign, optional
        subset, eval_env, missing, drop_cols : optional
            As in ``DoubleSamplingOLS.from_formula``.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        rows = _weighted_rows(Rows.of(data, subset), weights, design)
        variables = Variables.of_formula(rows, formula, namespace)
        outcome = variables.outcome
        if re.fullmatch(r"(I\()?(np|numpy|math)?\.?log(1p|2|10)?\(.*\)", outcome.name):
            warn(
                f"This is a ratio of means of {outcome.name!r}, which depends on the units and "
                "is not the ratio of the values themselves. For a ratio of geometric means, take "
                "np.exp of the difference of the two means, from results.regression.t_test."
            )
        return cls._from_call(_read(variables, numerator, denominator, weights, design), arguments)

    @property
    def _param_names(self) -> list[str]:
        return self._inputs.names

    @cached_property
    def _linear(self) -> LinearModel:
        return LinearModel._from_state(self._inputs)

    def loglike(self, params: Any) -> float:
        """The regression's normal log-likelihood, maximised with the ratios held at ``params``."""
        data, factor = self._data, self._linear._least_squares.factor
        held = (
            data.numerator.contrasts
            - self._check_params(params)[:, None] * data.denominator.contrasts
        )
        whitened = np.linalg.solve(factor[:-1, :-1].T, held.T)
        # The constraints take from the fit its projection on the directions that they span.
        lost = whitened @ np.linalg.lstsq(whitened, factor[:-1, -1], rcond=1e-10)[0]
        return self._linear._loglike_at(float(factor[-1, -1] ** 2 + lost @ lost))

    def fit(
        self,
        *,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        method: Literal["fieller", "score"] | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> RatioOfMeansResults:
        """Fit the regression by least squares, and form the ratios.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC1", "HC2", "HC3", "cluster"}, optional
            The regression's covariance. With "nonrobust" the tests are exact, and with "HC2" they
            are Welch's if the predictors only define groups. The default is "nonrobust", unless the
            outcome has two values or its variance does not look constant; then it is "HC2" for
            groups and otherwise "HC3". The result's ``cov_type`` says which.
        small_sample : bool, optional
            Whether the "HC" errors give each test Satterthwaite's degrees of freedom, and allow for
            rare values of a binary outcome. By default they do for "HC2", and when the fit chose
            them itself. With "HC2", True gives any other regression than one of groups Bell and
            McCaffrey's exact degrees of freedom. For clusters or a design it is as in
            ``DoubleSamplingOLS.fit``.
        method : {"fieller", "score"}, optional
            "score" gives Koopman's tests and intervals for the risks of two groups. It is the
            default for those, unless ``cov_type`` is given.
        groups, cov_kwds, use_t, disp : optional
            As in ``DoubleSamplingOLS.fit``.
        """

        linear = self._linear.fit(
            cov_type=cov_type, groups=groups, cov_kwds=cov_kwds, small_sample=small_sample
        )._fit
        if method is not None:
            check_option("method", method, Literal["fieller", "score"])
        if method == "score" and linear.arms is None:
            raise ValueError(
                "method='score' needs an outcome that is 0 or 1, predictors that only define "
                "groups, and one group on each side of a ratio."
            )
        is_score = linear.arms is not None and (method == "score" if method else cov_type is None)
        data, linear = self._inputs, linear if is_score else replace(linear, arms=None)
        fit = RatioFit.of(linear, data.numerator.contrasts, data.denominator.contrasts, data.names)
        options = (linear.options or {}) | {"method": "score" if is_score else "fieller"}
        return RatioOfMeansResults(self, fit)._fitted(None, use_t, **options)


def _weighted_rows(rows: Rows, weights: PerRow, design: Design | None) -> Rows:
    if weights is None:
        return drop_weightless(rows, design)
    if design is not None:
        raise ValueError(
            "weights cannot be used with design=. Sampling weights belong in the design."
        )
    return rows.drop(rows.take_floats("weights", weights) == 0, "with zero weight")


def _read(
    variables: Variables, numerator: Any, denominator: Any, weights: PerRow, design: Design | None
) -> RatioInputs:
    rows, keep = complete_rows(variables)
    if not keep.any():
        raise ValueError("No row has both the outcome and every predictor.")
    spec = (fields := variables.fields(keep))["spec"]
    top, bottom, names = read_sides(numerator, denominator, spec, fields["exog_names"])
    if spec is not None and rows.frame is not None:
        if top.points or bottom.points:
            spec.check_transferable()
        columns = [name for name in spec.variables if name in rows.frame.columns]
        fields["variables"] = {name: Variable.of(rows.take(name, name)) for name in columns}
    return RatioInputs(
        rows=rows,
        design=bind(design, rows, outcome=fields["endog"]),
        weights=None if weights is None else read_weights(rows, weights),
        numerator=top,
        denominator=bottom,
        names=names,
        **fields,
    )

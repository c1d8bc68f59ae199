"""Any estimator under any design and subsample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic, Note, report
from samplepower.base.errors import collect_warnings, counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.estimators.checked import Checked, denoised
from samplepower.estimators.protocol import Estimator
from samplepower.inference.augmentation import TwoPhaseInfluence
from samplepower.inference.covariance import covariance
from samplepower.inference.diagnostics.domains import of_lone_units
from samplepower.inference.diagnostics.residuals import of_weights
from samplepower.inference.diagnostics.shape import of_influence
from samplepower.inference.diagnostics.subsample import of_phases, of_working_models
from samplepower.inference.imputed import ImputedInfluence
from samplepower.inference.influence import Influence
from samplepower.inference.leverage import Corrections
from samplepower.inference.nested import over_all_phases
from samplepower.inference.satterthwaite import OBSERVED_NOISE
from samplepower.inference.two_phase_fit import TwoPhaseFit
from samplepower.inputs.formula.terms import Outcome, caller_namespace, read_terms
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.source import Block
from samplepower.inputs.variables import Matrix, Opened, Variables
from samplepower.numerics.linalg import wald_statistic
from samplepower.results.methods import written_call
from samplepower.results.two_phase import SubsampleFit, TwoPhaseModel, TwoPhaseResults
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.results.two_phase_reading import declared_groups, read_subsample
from samplepower.sampling.designs.base import Design, drop_weightless, with_gaps
from samplepower.sampling.designs.losses import Loss, unsaid
from samplepower.sampling.phases import Phase
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.sampling.variance.replicated import Replicated

_NOT_SMOOTH = (
    "The estimates move in steps, which a jackknife cannot follow, so the replicates reweight the "
    "influence values and do not refit."
)


@stored("estimator.inputs")
@dataclass(frozen=True, kw_only=True)
class EstimatorInputs(TwoPhaseInputs):
    """``exog`` holds the estimator's columns. There is no outcome, and ``endog`` is zero."""

    names: list[str]
    loss: Loss | None = None
    estimator: Checked | None = field(default=None, metadata={"saved": False})

    def block(self) -> Block:
        """The weights keep their scale, which a total needs."""
        rows = super().block()
        return rows if self.design is None else replace(rows, weights=self.design.weights)


@stored("EstimatorModel")
class EstimatorModel(TwoPhaseModel[EstimatorInputs]):
    """Your own statistic, with errors for a subsample, for clusters or for a survey design.

    With ``auxiliary`` or a phase, columns that are missing outside a subsample are costly. They are
    imputed from the cheap ones only to make the estimates more precise, and the estimates stay
    those that measuring every row would give. Otherwise incomplete rows are dropped and counted.

    Parameters
    ----------
    estimator : Estimator
    data : DataFrame
        Every row, measured or not.
    columns : str or list of str
        The numeric or boolean columns that the estimator reads.
    auxiliary : str or list of str, optional
        Surrogates of the costly columns, as formula terms or column names.
    phases, subsample_prob, subsample_strata, design, subset, eval_env : optional
        As in ``DoubleSamplingGLM.from_formula``.

    Examples
    --------
    >>> import numpy as np, samplepower as sp
    >>> class GeometricMean:
    ...     names = ["geometric mean"]
    ...     def fit(self, columns, weights, start=None):
    ...         return np.exp(np.average(np.log(columns["zinc"]), weights=weights))
    ...     def influence(self, columns, weights, params):
    ...         return weights / weights.sum() * np.log(columns["zinc"] / params) * params
    >>> data = sp.datasets.nhanes2.load_pandas().data
    >>> design = sp.SurveyDesign("finalwgt", "stratid", "psuid")
    >>> results = sp.EstimatorModel(GeometricMean(), data, "zinc", design=design).fit()
    >>> results.conf_int().round(1).to_numpy().tolist()
    [[85.0, 87.0]]
    """

    def __init__(
        self,
        estimator: Estimator[Any],
        data: Any,
        columns: str | Sequence[str],
        *,
        auxiliary: str | Sequence[str] | None = None,
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> None:
        call = written_call(EstimatorModel.__init__, locals()).replace(
            repr(estimator), f"{type(estimator).__name__}()"
        )
        checked, phases = Checked(estimator), Phase.given(phases, subsample_prob, subsample_strata)
        names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError(
                f"columns must be a name or a list of names; got {listed(names) or 'none'}."
            )
        rows, namespace = drop_weightless(Rows.of(data, subset), design), caller_namespace(eval_env)
        matrix = Matrix(np.array([rows.take_floats(name, name) for name in names]).T, names)
        surrogates = (
            None if auxiliary is None else read_terms("auxiliary", auxiliary, rows, namespace)
        )
        variables = Variables(
            rows, Outcome("", np.zeros(len(rows.kept)), set(), True), matrix, surrogates
        )
        gaps = dict(zip(names, np.isnan(matrix.values.T), strict=True))
        is_two_phase = auxiliary is not None or phases[0].columns or phases[0].arguments
        fields = read_subsample(variables, gaps, phases if is_two_phase else None, design)[2]
        fields |= Opened(rows, {}).source(fields["rows"], groups=declared_groups(phases))
        whole, missing = with_gaps(fields["rows"])
        if missing.any():
            weights = np.ones(len(missing)) if design is None else design._weights_of(whole)
            by_rows = design is not None and fields["design"].sampled is not None
            fields["loss"] = Loss.of(weights, missing, by_rows=by_rows)
        checked.total = len(fields["endog"]) if design is None else None
        fields |= {
            "endog_name": ", ".join(names),
            "names": checked.names,
            "estimator": checked,
            "call": call,
        }
        super().__init__(EstimatorInputs(**fields))

    @classmethod
    def from_formula(cls, formula: str, data: Any) -> EstimatorModel:
        raise TypeError(
            "An estimator has no formula. Use EstimatorModel(estimator, data, columns)."
        )

    @property
    def _param_names(self) -> list[str]:
        return self._inputs.names

    @property
    def _estimator(self) -> Checked:
        if self._inputs.estimator is None:
            raise ValueError("This needs the estimator, which is code and is not saved. Fit again.")
        return self._inputs.estimator

    def _working(self, sample: TwoPhaseSample, params: FloatArray) -> ImputedInfluence:
        return ImputedInfluence.of(self._estimator, self._inputs.exog_names, sample, params)

    def _augment(
        self, sample: TwoPhaseSample, start: FloatArray, corrections: Corrections
    ) -> TwoPhaseInfluence:
        return self._working(sample, start).augment(corrections)

    def _of_totals(
        self, columns: Any, weights: FloatArray, params: FloatArray, cov: FloatArray
    ) -> list[Diagnostic]:
        """The estimates that would grow if the weight of the dropped rows were given back."""
        names, loss = self._inputs.names, self._inputs.loss
        if loss is None or not (growth := loss.shortfalls[0]):
            return []
        unscaled = Checked(self._estimator.estimator)
        before, after = (unscaled.fit(columns, weights * x, params) for x in (1, 1 + growth))
        scaling = (after - before) / growth
        scaling[np.abs(scaling) < 1e-6 * np.abs(params)] = 0
        return loss.take(np.zeros(len(names), np.intp)).of_totals(
            names, scaling, np.diag(cov) ** 0.5
        )

    def loglike(self, params: Any) -> float:
        """The working log-likelihood of normal estimates, less its maximum. No test uses it."""
        with collect_warnings():
            fit = self.fit()._fit
        return -wald_statistic(self._check_params(params) - fit.params, fit.cov) / 2

    def fit(self, *, groups: PerRow = None, use_t: bool | None = None) -> EstimatorResults:
        """Estimate, with robust errors unless there is a design or ``groups`` gives clusters.

        ``use_t=False`` gives normal and chi-square tests and intervals, with no small-sample df.
        """
        data, estimator = self._data, self._estimator
        errors = self._errors(Literal["cluster"], None, groups)
        sample = self._unscaled_sample(errors)
        if sample.nobs < (needed := len(data.names) + 1 + (not sample.is_census)):
            raise ValueError(
                f"Too few rows: {counted(len(data.names), 'estimate')} need at least {needed} "
                f"complete ones, and there are {sample.nobs}."
            )
        columns = dict(zip(data.exog_names, sample.measured.exog.T, strict=True))
        if errors.is_default:
            errors = replace(errors, cov_type="HC1" if sample.root.is_census else "robust")
        remarks: list[Note] = []
        diagnostics = [*of_phases(data, sample)]
        if sample.root.is_census:
            alone = Influence.of(estimator, columns, sample.weights)
            start, odds = alone.params, sample.inverse_odds
            best = replace(alone, refit=lambda w: estimator.fit(columns, w * (1 + odds), start))
            if isinstance(data.design, Replicated) and not estimator.is_smooth(
                columns, sample.weights, best.params
            ):
                best, remarks = replace(best, refit=None), [_NOT_SMOOTH]
            subsample_cov = (found := covariance(best, errors)).cov
        else:
            fits = TwoPhaseFit.of(estimator, columns, sample, errors, self._augment)
            best, alone = (
                over_all_phases(fits.best.with_satterthwaite(OBSERVED_NOISE), errors),
                fits.alone,
            )
            subsample_cov = fits.subsample_cov(errors, found := covariance(best, errors))
            diagnostics += of_working_models(data.by_phase()[-1], fits, fits.alone.leverage)
        diagnostics += estimator.verify(columns, sample.weights, alone.params)
        if best.unseen is None:  # Otherwise pseudo-observations allow for the rare errors.
            values = denoised(best.values, best.params)
            diagnostics += of_influence(data.names, values, np.diag(best.products(None)))
        diagnostics += unsaid(
            self._of_totals(columns, sample.weights, alone.params, found.cov), found.notes
        )
        dfs = best.effective_df(errors)
        diagnostics += of_lone_units(found, data.names, dfs)
        if found.is_linearized:
            diagnostics += of_weights(sample.weights, len(data.names))
        fit = EstimatorFit(
            names=data.names,
            params=best.params,
            nobs=sample.nobs,
            nobs_total=sample.root.nobs_total,
            nobs_between=[each.nobs for each in sample.ancestors],
            subsample_params=alone.params,
            subsample_cov=subsample_cov,
            groups=errors.groups,
            lowered_df=np.clip(dfs, 1, found.df),
            **found.fields(report(diagnostics), remarks),
        )
        return EstimatorResults(self, fit)._fitted(
            replace(errors, cov_type=None, small_sample=None), use_t
        )


@stored("estimator.fit")
@dataclass(frozen=True, kw_only=True)
class EstimatorFit(SubsampleFit):
    nobs_total: int
    subsample_params: FloatArray


@stored("EstimatorResults")
class EstimatorResults(TwoPhaseResults[EstimatorFit]):
    """A fitted ``EstimatorModel``. Once saved it lacks the estimator, and cannot select rows.

    Attributes
    ----------
    nobs, nobs_total : int
        The measured rows (n), and all rows used (N).
    subsample_params, subsample_bse : Series
        The weighted fit of the subsample alone.
    variance_ratio, effective_nobs : Series
        Each variance over that from the subsample alone, and the rows that it would need to match.
    """

    _title: ClassVar[str] = "Estimation Results"
    _endog_label: ClassVar[str] = "Columns"
    _has_scaled_weights: ClassVar[bool] = False

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> ImputedInfluence:
        return replace(self.model._working(sample, self._fit.subsample_params), matrix=matrix)

    @property
    def _is_census(self) -> bool:
        return self.nobs == self.nobs_total

    def _procedure(self) -> list[str]:
        found = (
            f"The statistic {listed(self._fit.names)} was estimated from its weighted rows, with "
            "errors from its influence function."
        )
        return [found, *self._phase_sentences("by imputing the costly columns from the cheap ones")]

    def _summary_facts(self) -> dict[str, object]:
        return super()._summary_facts() if self._is_census else self._subsample_facts

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        return super()._summary_tables(alpha) + [self._gain_table] * (not self._is_census)

    def _summary_notes(self, alpha: float) -> list[str]:
        return [] if self._is_census else self._subsample_notes

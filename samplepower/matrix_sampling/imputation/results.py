"""Pooled results of multiple imputation."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count, check_option
from samplepower.base.diagnostics import Diagnostic, Note
from samplepower.base.errors import counted, listed
from samplepower.base.plotting import get_panels
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.inference.errors import spelt
from samplepower.matrix_sampling.imputation.blocks import Block, completed
from samplepower.matrix_sampling.imputation.pooling import Pool, Pooled
from samplepower.matrix_sampling.results import CovType, IncompleteFit, IncompleteResults


@stored("matrix_sampling.imputation_fit")
@dataclass(frozen=True, kw_only=True)
class ImputationFit(IncompleteFit):
    pool: Pool
    blocks: list[Block]
    trace: FloatArray
    method: str
    mixed: bool
    #: What the default adds to Rubin's rules, for unequal variances and for the bias of matching.
    allowance: FloatArray | None = None
    #: The diagnostics of the imputations, which another choice of covariance leaves as they are.
    diagnostics: list[Note] = field(default_factory=list)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version < 3:
            state["diagnostics"] = [Diagnostic("saved_note", x) for x in state.pop("doubts", [])]
        return super()._upgraded(state, version)

    def _by_contrast(self, shared: DegreesOfFreedom) -> DegreesOfFreedom:
        within = self.pool.within + (0 if self.allowance is None else self.allowance)
        return Pooled(
            **vars(shared), pool=replace(self.pool, within=within), robust=self.satterthwaite
        )


@stored("MatrixSampledMIResults")
class MatrixSampledMIResults(IncompleteResults[ImputationFit]):
    """A fitted ``MatrixSampledMI``. It has no likelihood, so ``llf``, ``aic`` and ``bic`` are NaN.

    ``t_test`` uses Barnard and Rubin's degrees of freedom, and ``f_test`` is the D1 test.

    Attributes
    ----------
    fmi : Series
        The fraction of missing information.
    mcse : Series
        The Monte Carlo error of ``params``: how much another seed would move them.
    estimates : DataFrame
        The coefficients from each completed data set.
    within_cov, between_cov : DataFrame
        The two covariances that Rubin's rules combine. By default ``cov_params()`` may hold more,
        for unequal variances or for the bias of matching; ``summary()`` then says so.
    mixed : bool
        False if the chains showed signs of needing more sweeps, or of drifting apart.
    """

    _title: ClassVar[str] = "Multiple Imputation Regression Results"

    def __init__(self, model: Any, fit: ImputationFit) -> None:
        super().__init__(model, fit)
        self.n_sweeps, self.n_imputations = fit.trace.shape[:2]
        self.method, self.mixed = fit.method, fit.mixed

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any
    ) -> Any:
        """The same imputations, analysed with another covariance. ``options`` may give groups."""
        return self._reanalysed(cov_type, use_t, **options)

    def _reanalysed(
        self, cov_type: Any, use_t: bool | None, groups: PerRow = None, cov_kwds: Any = None
    ) -> MatrixSampledMIResults:
        fit, model = self._fit, self.model
        check_option("cov_type", spelt(cov_type), CovType)
        errors = model._errors(CovType, cov_type, groups, cov_kwds)
        pool, fields = model._analyse(fit.blocks, self.n_imputations, errors)
        again = replace(fit, pool=pool, allowance=None, **fields | {"notes": fit.diagnostics})
        kept = {
            k: v for k, v in (fit.options or {}).items() if k in ("method", "rng") or k[:2] == "n_"
        }
        return type(self)(model, again)._fitted(errors, use_t, **kept)

    def _rsquared(self) -> float:
        cov, p = self._fit.covariance, len(self.params) - 1
        return float(cov[-1, :p] @ np.linalg.solve(cov[:p, :p], cov[:p, -1]) / cov[-1, -1])

    @property
    def fmi(self) -> pd.Series:
        return self._labelled(self._fit.pool.fmi)

    @property
    def mcse(self) -> pd.Series:
        return self._labelled(np.sqrt(np.diag(self._fit.pool.between) / self.n_imputations))

    @property
    def estimates(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.pool.estimates.copy(), columns=self._fit.names)

    @property
    def within_cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.pool.within.copy(), self._fit.names, self._fit.names)

    @property
    def between_cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.pool.between, self._fit.names, self._fit.names)

    def completed(self, imputation: int) -> pd.DataFrame:
        """One completed data set, counting from 0, with the model's variables and the kept rows.

        Matching fills every variable with its donor's value. A column that was imputed but does not
        determine its variables (a product; with ``method="normal"``, also a dummy or a transform)
        is added under its own name instead.
        """
        chain = check_count("imputation", imputation, at_least=0, at_most=self.n_imputations - 1)
        data, fit, sources = self.model._data, self._fit, self.model._sources
        values = np.column_stack(completed(self.model._problem.patterns.columns, fit.blocks, chain))
        if data.variables is None:
            return pd.DataFrame(values, data.rows.labels, fit.variables)
        columns = {name: variable.to_array() for name, variable in data.variables.items()}
        for block in fit.blocks:
            for j in block.columns:
                name, *more = sources[j].variables or [None]
                single = not more and name in columns
                if single and block.has_donors:
                    positions = np.arange(len(values))
                    positions[block.rows] = block.donors(chain, len(values))
                    columns[name] = data.variables[name].to_array(positions)
                else:
                    plain = single and sources[j].is_plain
                    columns[name if plain else fit.variables[j]] = values[:, j]
        return pd.DataFrame(columns, data.rows.labels)

    def completed_frames(self) -> list[pd.DataFrame]:
        """Every completed data set."""
        return [self.completed(chain) for chain in range(self.n_imputations)]

    def plot_trace(self, params: list[str] | None = None) -> Any:
        """Plot coefficients against the sweep, by default the first nine, and return the figure.

        Chains that have mixed cross each other freely around a level mean.
        """
        names = self._fit.names
        params = names[:9] if params is None else [params] if isinstance(params, str) else params
        if not set(params) <= set(names):
            raise ValueError(f"params must be among {listed(names, 20)}; got {listed(params)}.")
        sweeps, panels = np.arange(1, self.n_sweeps + 1), get_panels(len(params))
        for name, ax in zip(params, panels, strict=True):
            trace = self._fit.trace[..., names.index(name)]
            ax.plot(sweeps, trace[:, :8], linewidth=0.7, alpha=0.6)
            ax.plot(sweeps, trace.mean(axis=1), color="black", linewidth=2)
            ax.set_title(name, fontsize="medium", parse_math=False)
        figure = panels[0].figure
        figure.supxlabel("Sweep", fontsize="medium")
        figure.suptitle(
            f"Some chains, and the mean of all {self.n_imputations} (black)", fontsize="medium"
        )
        return figure

    def remove_data(self) -> None:
        super().remove_data()
        self._fit = replace(self._fit, blocks=[])

    def _procedure(self) -> list[str]:
        how = "predictive mean matching {little}" if self.method == "pmm" else "normal draws"
        gappy = itertools.compress(self._fit.variables, np.ravel(~self._fit.masks.all(axis=0)))
        imputed = (
            f"Missing values of {listed(gappy, 20) or 'no column'} in {counted(self.nobs)} were "
            f"imputed {self.n_imputations} times by {how}, each after "
            f"{counted(self.n_sweeps, 'sweep')} of chained equations."
        )
        pooled = (
            f"The linear regression of {self.model.endog_names!r} was fitted to each completed "
            "data set and pooled by Rubin's rules {rubin}, with small-sample degrees of freedom "
            "{barnard}."
        )
        added = "The covariance is raised for what the imputations leave out."
        return [imputed, pooled, *[added] * (self._fit.allowance is not None)]

    def _summary_facts(self) -> dict[str, object]:
        return {
            **super()._summary_facts(),
            "Method": self.method,
            "Imputations": self.n_imputations,
            "Sweeps": self.n_sweeps,
            "Chains mixed": "yes" if self.mixed else "NO",
        }

    def _summary_notes(self, alpha: float) -> list[str]:
        noise = (
            f"Monte Carlo error is at most {(self.mcse / self.bse).max():.0%} of a standard error."
        )
        return [*super()._summary_notes(alpha), noise]

"""What every model of a two-phase sample, and its results, have."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count
from samplepower.base.errors import counted
from samplepower.base.types import FloatArray, IntArray, Seed
from samplepower.inference.errors import Errors
from samplepower.inference.selection.errors import InfluenceSpread
from samplepower.inference.selection.subsample import SubsampleSelection, select_rows
from samplepower.inputs.partitions.source import Arrays
from samplepower.results.base import Results
from samplepower.results.fit import Fit
from samplepower.results.model import Model
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.sampling.phases import Phase
from samplepower.sampling.two_phase import TwoPhaseSample

_Inputs = TypeVar("_Inputs", bound=TwoPhaseInputs)


class TwoPhaseModel(Model[_Inputs]):
    @property
    def auxiliary(self) -> FloatArray:
        return self._inputs.auxiliary

    @property
    def auxiliary_names(self) -> list[str]:
        return list(self._inputs.auxiliary_names)


@dataclass(frozen=True, kw_only=True)
class SubsampleFit(Fit):
    """``subsample_cov`` is that of the measured rows alone."""

    subsample_cov: FloatArray
    #: The clusters of the rows in memory, if there are any.
    groups: IntArray | None = None

    def without_rows(self: Any) -> Any:
        return replace(super().without_rows(), groups=None)


def _contrast_name(row: FloatArray, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


_Fit = TypeVar("_Fit", bound=SubsampleFit)


class TwoPhaseResults(Results[_Fit]):
    """Results that say what the surrogates bought, and which rows to measure next."""

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> InfluenceSpread:
        raise NotImplementedError

    @property
    def nobs_total(self) -> int:
        return self._fit.nobs_total  # type: ignore[attr-defined]

    @property
    def phases(self) -> list[Phase]:
        """The subsample that the fit used, declared or read from the gaps; empty if it had none."""
        phase = self.model._inputs.described()
        return [phase] * bool(self.nobs < self.nobs_total or phase.arguments)

    @property
    def subsample_params(self) -> pd.Series:
        return self._labelled(self._fit.subsample_params)  # type: ignore[attr-defined]

    @property
    def subsample_bse(self) -> pd.Series:
        return self._labelled(np.sqrt(np.diag(self._fit.subsample_cov)))

    @property
    def variance_ratio(self) -> pd.Series:
        return (self.bse / self.subsample_bse) ** 2

    @property
    def effective_nobs(self) -> pd.Series:
        return self.nobs / self.variance_ratio

    @property
    def _gain_table(self) -> pd.DataFrame:
        gain = {
            "subsample coef": self.subsample_params,
            "its std err": self.subsample_bse,
            "variance ratio": self.variance_ratio.map("{:.3f}".format),
            "effective n": self.effective_nobs.map("{:,.0f}".format),
        }
        return pd.DataFrame(gain)

    @property
    def _subsample_facts(self) -> dict[str, object]:
        data = self.model._inputs
        drawn = "random" if data.subsample_prob is None else "weighted"
        drawn = f"{len(data.strata_labels):,} strata" if data.strata_labels else drawn
        return {
            "Measured rows (n)": self.nobs,
            "Rows in all (N)": self.nobs_total,
            "Subsample": drawn,
        }

    @property
    def _subsample_notes(self) -> list[str]:
        data = self.model._inputs
        notes = [f"Measured on the subsample only: {', '.join(data.costly)}."]
        if data.n_partial:
            notes.append(f"{counted(data.n_partial)} with only some of those count as unmeasured.")
        if data.auxiliary_names and self.variance_ratio.min() >= 0.95:
            notes.append(
                "The surrogates bought nothing of note: no variance is 5% below that of the "
                "subsample's own fit."
            )
        return notes

    def select_subsample(self, nobs: int, target: Any = None, rng: Seed = 0) -> SubsampleSelection:
        """Pick the next ``nobs`` unmeasured rows, to make ``target`` most precise.

        Rows are drawn at random, with larger inclusion probabilities for those whose influence on
        the target the cheap columns predict least well. The fit after any number of waves stays
        valid if it is given the result's ``prob`` as ``subsample_prob``.

        Parameters
        ----------
        nobs : int
            How many more rows to measure.
        target : str, list or array, optional
            An estimate, a contrast such as ``"x1 - x2"``, or several, as in ``f_test``. By default
            it is all of them but a regression's intercept. Several count equally, each in units of
            its present variance.
        rng : int or Generator
            The seed of the draw.
        """
        data, fit, matrix = self.model._data, self._fit, self._hypothesis(target)[0]
        if (nobs := check_count("nobs", nobs)) > (free := self.nobs_total - self.nobs):
            raise ValueError(
                f"nobs={nobs:,} is more than the {counted(free)} that the fit used and that are "
                "not yet measured."
            )
        rows = self.model._source.examples
        rows = rows if data.design is None else replace(rows, weights=np.abs(rows.weights))
        spread = self._spread(TwoPhaseSample.of(Arrays(rows, data.rows)), matrix)
        names = [_contrast_name(row, fit.names) for row in matrix]
        now = pd.Series(np.diag(fit.contrast_cov(matrix)), names)
        errors = Errors("cluster", data.design, fit.groups)
        return select_rows(spread, nobs, now, data.rows, errors, fit, rng)

"""What every model of a two-phase sample, and its results, have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count
from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray, Seed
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

    def _last_phase(self, errors: Errors | None = None, *, scaled: bool = True) -> dict[str, Any]:
        """The source of the last phase, with the other arguments of its ``TwoPhaseSample``."""
        data = self._inputs
        if not data.later:
            return {"source": self._source}
        parent = data.samples(self._source, errors.source if errors else None, scaled=scaled)[-1]
        last = data.by_phase()[-1]
        source = last.source_within(parent, scaled=scaled)
        return {"source": source, "parent": parent, "is_whole": "groups" in last.phase}

    def _unscaled_sample(self, errors: Errors) -> TwoPhaseSample:
        """The last phase with the clusters of ``errors``, and weights on the scale of a total."""
        sample = TwoPhaseSample.of(**self._last_phase(errors, scaled=False)).refuse_negative()
        return sample if self._inputs.later else sample.regrouped(errors.source)

    def _regrouped(self, sample: TwoPhaseSample, errors: Errors) -> TwoPhaseSample:
        """The last phase's ``sample`` with the clusters of ``errors``."""
        if sample.parent is None or errors.source is None or errors.source is self._source:
            return sample.regrouped(errors.source if sample.parent is None else None)
        return TwoPhaseSample.of(costly=sample.costly, **self._last_phase(errors))


@dataclass(frozen=True, kw_only=True)
class SubsampleFit(Fit):
    """``subsample_cov`` is that of the measured rows alone."""

    subsample_cov: FloatArray

    #: With nested phases, the rows of each subsample but the last.
    nobs_between: list[int] = field(default_factory=list)


def _contrast_name(row: FloatArray, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _drawn(data: TwoPhaseInputs) -> str:
    if n_strata := len(data.strata_labels or data.fractions):
        return f"{n_strata:,} strata"
    return "random" if data.subsample_prob is None else "weighted"


_Fit = TypeVar("_Fit", bound=SubsampleFit)


class TwoPhaseResults(Results[_Fit]):
    """Results that say what the surrogates bought, and which rows to measure next."""

    _has_scaled_weights: ClassVar[bool] = True

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> InfluenceSpread:
        raise NotImplementedError

    @property
    def nobs_total(self) -> int:
        return self._fit.nobs_total  # type: ignore[attr-defined]

    @property
    def phases(self) -> list[Phase]:
        """The subsamples that the fit used, declared or read from the gaps. There may be none."""
        phases = [each.described() for each in self.model._inputs.by_phase()]
        return phases * bool(self.nobs < self.nobs_total or phases[0].arguments)

    @property
    def nobs_by_phase(self) -> list[int]:
        """The rows in all, and then in each subsample."""
        return [self.nobs_total, *self._fit.nobs_between, self.nobs]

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
        facts: dict[str, object] = {
            "Measured rows (n)": self.nobs,
            "Rows in all (N)": self.nobs_total,
        }
        data = self.model._inputs
        return facts | (
            {"Phases": len(data.later) + 2} if data.later else {"Subsample": _drawn(data)}
        )

    @property
    def _phase_notes(self) -> list[str]:
        """With nested phases, what each measured."""
        phases = self.model._inputs.by_phase()
        return [
            f"Phase {j} ({_drawn(each)}) measured {', '.join(each.costly)} on {counted(nobs)}."
            for j, (each, nobs) in enumerate(zip(phases, self.nobs_by_phase[1:], strict=True), 2)
        ] * (len(phases) > 1)

    def _phase_sentences(self, how: str, others: Sequence[str] = ()) -> list[str]:
        """How the rows were measured, and ``how`` the surrogates and any ``others`` were used."""
        data = self.model._inputs
        if self.nobs == self.nobs_total:
            return [f"All {counted(self.nobs)} were measured."]
        drawn = {"random": "at random", "weighted": "with known, unequal probabilities"}
        steps = [
            f"{listed(each.costly)} on {nobs:,}{' of those' * bool(j)}, taken as drawn "
            + drawn.get(_drawn(each), f"within {_drawn(each)}")
            + " in whole clusters" * ("groups" in each.phase)
            for j, (each, nobs) in enumerate(
                zip(data.by_phase(), self.nobs_by_phase[1:], strict=True)
            )
        ]
        names = list(dict.fromkeys([*others, *data.auxiliary_names]))
        helped = (
            f"the surrogate{'s' * (len(names) > 1)} {listed(names)}" if names else "no surrogate"
        )
        return [
            f"Of {counted(self.nobs_total)}, the study measured {'; and '.join(steps)}.",
            f"The other rows entered {how}, with {helped}.",
            "That makes it an augmented inverse-probability estimator {robins}, which is "
            "consistent whatever the working models, if the rows were drawn so.",
        ]

    @property
    def _subsample_notes(self) -> list[str]:
        data = self.model._inputs
        notes = self._phase_notes or [f"Measured on the subsample only: {', '.join(data.costly)}."]
        if n_partial := sum(each.n_partial for each in data.by_phase()):
            notes.append(f"{counted(n_partial)} with only some of those count as unmeasured.")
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

        Notes
        -----
        With nested phases the rows are for the last one, and ``prob`` is its ``Phase``'s.
        """
        data, fit, matrix = self.model._data, self._fit, self._hypothesis(target)[0]
        if (nobs := check_count("nobs", nobs)) > (free := self.nobs_by_phase[-2] - self.nobs):
            raise ValueError(
                f"nobs={nobs:,} is more than the {counted(free)} that the fit used and that are "
                "not yet measured."
            )
        last = self.model._last_phase(scaled=self._has_scaled_weights)
        rows, kept = last["source"].examples, data.rows
        rows = rows if data.design is None else replace(rows, weights=np.abs(rows.weights))
        sample = TwoPhaseSample.of(**last | {"source": Arrays(rows, data.rows)})
        if sample.parent is not None:
            kept = replace(kept, kept=kept.kept[sample.parent.root_positions])
        spread = self._spread(sample, matrix)
        names = [_contrast_name(row, fit.names) for row in matrix]
        now = pd.Series(np.diag(fit.contrast_cov(matrix)), names)
        errors = Errors("cluster", data.design, fit.groups)
        return select_rows(spread, nobs, now, kept, errors, fit, rng)

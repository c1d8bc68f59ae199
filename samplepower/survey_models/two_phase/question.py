"""A question put to a double sample.

It is a survey's question about the measured rows, with their inverse-probability weights. Only the
sums behind each statistic, and their errors, come from all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import collect_warnings, listed
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.covariance import covariance
from samplepower.inference.diagnostics.shape import Groups
from samplepower.inference.diagnostics.subsample import of_surrogates
from samplepower.inference.errors import Errors
from samplepower.inference.totals.columns import Column
from samplepower.inference.totals.distribution import share_map
from samplepower.inference.totals.influence import Totals
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Predictor
from samplepower.inputs.frames.domains import Domains, label_text
from samplepower.inputs.frames.labels import compact
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.cells import Cells
from samplepower.sampling.designs.base import with_gaps
from samplepower.sampling.designs.losses import Loss
from samplepower.sampling.designs.survey import SurveyDesign
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.sampling.variance.bound import DesignVariance
from samplepower.sampling.variance.linearized import Linearized
from samplepower.survey_models.parts import Named, Part, Scope, Table
from samplepower.survey_models.question import Question
from samplepower.survey_models.two_phase.columns import Columns
from samplepower.survey_models.two_phase.reading import Reading


def _measured_design(sample: TwoPhaseSample, errors: Errors) -> DesignVariance:
    """The measured rows with their weights and clusters. It gives no variance that is reported."""
    weights, design, groups = sample.weights, errors.design, sample.measured.groups
    if design is not None and sample.drawn is None:
        own = design.take(sample.root_positions)
        sampled = None if own.sampled is None else own.sampled / (1 + sample.root_odds)
        if isinstance(own, Linearized) and not own.later:
            # A finite-population correction leaves the subsample's own noise as it is.
            own = replace(own, factor=np.maximum(own.factor, 1))
        return replace(own, weights=weights, sampled=sampled, leverage=None)
    if groups is not None and not np.ptp(groups):
        raise ValueError(
            "The measured rows are all in one cluster, and only one cluster gives no variance."
        )
    rows = Rows(pd.RangeIndex(sample.nobs), np.arange(sample.nobs))
    return replace(SurveyDesign(psu=groups)._bind(rows), weights=weights)


class TwoPhaseQuestion(Question):
    """``variables`` are the request's, on the measured rows. ``design`` is that of those rows."""

    def __init__(
        self, reading: Reading, sample: TwoPhaseSample, errors: Errors, design: Any = None
    ) -> None:
        self.reading, self.sample, self.errors = reading, sample, errors
        self.is_subsample = bool(sample.root_odds.any())
        exog, nowhere = sample.measured.exog, np.zeros(sample.nobs, dtype=bool)
        self.variables = [
            replace(x, values=y.copy() if x.levels is None else y.astype(np.intp), missing=nowhere)
            for x, y in zip(reading.variables, exog.T, strict=True)
        ]
        self.domain = tuple(self.variables[-1:] * bool(reading.by_columns))
        by = None
        for domain in self.domain:
            by = Domains(self.variables.pop().values, domain.levels or [], reading.by_columns)
        is_subset = self.is_subsample or bool(reading.rows.dropped)
        super().__init__(reading.rows, design or _measured_design(sample, errors), by, is_subset)
        self._predictor = None if sample.root.is_census else Predictor(sample)
        self._sums: Totals | None = None
        self._column = Columns(sample, self.domain)
        #: The first-phase weights of any rows, also of those that were dropped.
        self.weights_of: Callable[[Rows], FloatArray] = lambda rows: np.ones(len(rows.kept))
        #: What the last fit rests on: its columns, and the derivatives in their totals.
        self.basis: tuple[list[Column], Any] | None = None

    def _new_scope(self, name: str, missing: BoolArray) -> Scope:
        """A domain's df are at most one less than its effective number of rows or clusters."""
        scope = super()._new_scope(name, missing)
        if not self.is_subsample:
            return scope
        cells, units = scope.cells, self.design.psu_codes()
        keys: IntArray = units * cells.size + (0 if cells.codes is None else cells.codes)
        keys, found = compact(keys, int(keys.max()) + 1)
        parts = np.bincount(keys, np.square(self.design.weights))
        second, fourth = (np.bincount(found % cells.size, x) for x in (parts, parts**2))
        return replace(
            scope, dfs=np.minimum(scope.dfs, np.maximum(second**2 / fourth - 1, 1)).round(6)
        )

    def _is_helped(self, part: Part) -> bool:
        return self._predictor is not None and not self._column(part.tables[0])[0].costly

    def share_map(self, part: Part) -> Callable[[int, FloatArray], FloatArray]:
        if self._predictor is None or not self._is_helped(part):
            # The surrogates cannot order the rows within a domain that is itself costly.
            self._predictor = None
            return super().share_map(part)
        mapped = share_map(self._predictor(self._column(part.tables[0])[0]).steps)
        return lambda j, shares: mapped(part.scope.domains[j], shares)

    def heavier(self, table: Table, cells: Cells) -> FloatArray:
        if self._sums is None:
            return super().heavier(table, cells)
        column, places = self._column(table)
        found = self._sums.heavier(self._sums.columns.index(column))[places % column.shape[1]]
        return found.reshape(cells.size, -1).max(axis=1)

    def rescale(self, factors: FloatArray) -> None:
        if self.basis is not None:
            self.basis = self.basis[0], sparse.diags_array(factors) @ self.basis[1]

    def _with_residuals(self, part: Part) -> Part:
        """The part with the events that its domains may have, and the shape of its residuals."""
        rows, scope, left = self.sample.measured, part.scope, []
        heavier = part.each(self.heavier(part.tables[0], scope.cells))
        columns = [self._column(table)[0] for table in part.tables]
        if self._predictor is not None and not any(map(self._predictor.depth, columns)):
            # Every row has shown its events.
            heavier = heavier / (1 + self.sample.root_odds.mean())
        part = replace(part, events=replace(part.events, size=part.events.size * heavier))
        if self._predictor is None or part.levels != [None] or not self._is_helped(part):
            return part
        for table in part.tables:
            found = self._predictor(self._column(table)[0])
            is_last = len(found.steps) == len(self.sample.by_phase)
            left.append((found.observed(rows) - found.steps[-1](rows))[:, 0] if is_last else 0.0)
        own, odds, weights = (
            part.quotients.cells[0].values,
            self.sample.root_odds,
            self.design.weights,
        )
        resid = left[0] - scope.cells.spread(part.quotients.offset) * left[1]
        values = (own + odds * resid) / (1 + odds)
        shape = Groups(scope.cells, weights, self.design).of_residuals(values)
        if scope.cells.size > 1:
            # A small domain seldom shows a long tail, which all the domains together do.
            pooled = Groups(Cells(None, None), weights, None).of_residuals(values).row_skewness
            is_longer, usual = (
                np.abs(pooled) > np.abs(shape.row_skewness),
                pooled * scope.counts**-0.5,
            )
            skewness = np.where(np.abs(usual) > np.abs(shape.skewness), usual, shape.skewness)
            shape = replace(
                shape,
                skewness=skewness,
                row_skewness=np.where(is_longer, pooled, shape.row_skewness),
            )
        # The many unmeasured rows add variance, and no skewness.
        kept = 1 if self.design.sampled is None else 1 - self.design.sampled * (1 + odds)
        measured = scope.cells.sums(np.square(weights * values))
        others = scope.cells.sums(kept * odds * np.square(weights / (1 + odds) * (own - resid)))
        share = ratio(measured, measured + others) ** 1.5
        skews = {name: vars(shape)[name] * share for name in ("skewness", "cluster_skewness")}
        return replace(part, shape=replace(shape, **skews))

    def judged(
        self, parts: Sequence[Part], fields: dict[str, Any], totals: bool = False
    ) -> dict[str, Any]:
        return super().judged([self._with_residuals(each) for each in parts], fields, totals)

    def fitted(
        self, parts: Sequence[Named], statistic: Any, tables: list[Table], *, totals: bool = False
    ) -> dict[str, Any]:
        if not self.is_subsample:
            fields = super().fitted(parts, statistic, tables, totals=totals)
            return fields | {"subsample_params": fields["params"], "subsample_cov": fields["cov"]}
        fields, statistic = self.labels(parts), statistic.numerators() if totals else statistic
        columns, matrix = self._column.sums_map(tables)
        covs = []
        for predictor in [None] + [self._predictor] * (self._predictor is not None):
            sums = self._sums = Totals(columns, self.sample, self.errors, predictor)
            self.found = statistic.at(matrix @ sums.sums)
            self.basis = columns, (slopes := self.found.jacobian @ matrix)
            with collect_warnings():
                covs.append(covariance(sums.influence(self.found.params, slopes), self.errors))
        found = covs[-1]
        if found.srs_cov is None:
            found = replace(found, srs_cov=found.cov.copy())
        clusters = np.unique(self.design.psu_codes(), return_inverse=True)[1]
        if clusters.max() + 1 < self.sample.nobs:
            dfs = sums.cluster_dfs(slopes, clusters)
            fields["domain_df"] = np.minimum(fields["domain_df"], dfs.round(6))
        lone = "has only one measured row or cluster, which gives no variance. Measure more there."
        fields = self._checked(fields, found, {lone: fields["domain_df"] < 1})
        fields["notes"] += report(self._of_predictions(sums, tables))
        own = np.where(np.isnan(found.cov), np.nan, covs[0].cov)
        return fields | {"subsample_params": statistic.params, "subsample_cov": own}

    def _of_predictions(self, sums: Totals, tables: list[Table]) -> list[Diagnostic]:
        """Signs that the measured rows are too few for the surrogates, or miss a cell."""
        rows, is_exact, blind = self.sample.measured, False, []
        for each in (x for x in sums.predicted if x.steps and x.column.is_amount):
            if len(each.steps) == len(self.sample.by_phase) and each.column.value is not None:
                values = each.observed(rows)
                left = np.square(values - each.steps[-1](rows)).sum()
                varies = np.ptp(rows.exog[:, each.column.value]) > 0
                is_exact |= bool(varies and left < 1e-14 * np.square(values).sum())
        data = self.reading.inputs.by_phase()[-1]
        found = [*of_surrogates(data, len(rows), is_used=bool(sums.predicted), is_exact=is_exact)]
        for table in (x for x in tables if x.factors and sums.predicted):
            column = self._column(table)[0]
            if not (column.costly and column.cheap):
                continue
            sizes = sums.sizes(sums.columns.index(column))
            counts = column.cells(rows).counts(len(rows)).reshape(-1, column.cheap[0][1])
            empty = (
                (counts == 0)
                & (sizes.reshape(counts.shape) > 0)
                & (counts.sum(axis=1, keepdims=True) > 0)
            )
            factor = next(x for x in table.factors if x.column == column.cheap[0][0])
            for domain, level in np.argwhere(empty).tolist():
                where = (
                    f" in {label_text(self.by.labels[domain])}" if self.by and column.domain else ""
                )
                blind.append(f"{factor.name} = {label_text((factor.levels or [])[level])}{where}")
        if blind:
            message = (
                f"No measured row has {listed(blind)}, so the estimates take its classes to be "
                "equally likely, and the intervals allow for any. Measure some of those rows."
            )
            found.append(Diagnostic("unmeasured_cell", message, blind, 0, 1))
        return found

    def of_totals(self, parts: Sequence[Named], fields: dict[str, Any]) -> list[Diagnostic]:
        """The totals that fall short, since some rows were dropped."""
        whole, missing = with_gaps(self.rows)
        # A row with nothing in it is no loss.
        real = ~whole.blank(missing)
        if not missing[real].any():
            return []
        loss = Loss.of(self.weights_of(whole)[real], missing[real])
        names, bse = fields["names"], np.sqrt(np.diag(fields["cov"]))
        return loss.take(np.zeros(len(names), np.intp)).of_totals(names, fields["params"], bse)

"""One question put to a survey: its rows and domains, and the steps from sums to a fit."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic, Note, flagged, report
from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.estimators.means import Means, Quotients
from samplepower.inference.covariance import Covariance, covariance
from samplepower.inference.diagnostics.domains import blank_unusable, design_causes, of_replicates
from samplepower.inference.diagnostics.shape import (
    Groups,
    Shape,
    is_binary,
    is_exact,
    of_constant_outcomes,
)
from samplepower.inference.errors import Errors
from samplepower.inference.influence import SumsInfluence
from samplepower.inference.score import Events, event_sizes, of_doubt, wider_values
from samplepower.inputs.frames.domains import MAX_ESTIMATES, Domains, label_text
from samplepower.inputs.frames.labels import columns_of
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.cells import Cells
from samplepower.numerics.merging import few_values
from samplepower.sampling.designs.base import Design
from samplepower.sampling.designs.calibrated import CalibratedDesign
from samplepower.sampling.designs.losses import Loss
from samplepower.sampling.nesting import MANY
from samplepower.sampling.variance.bound import DesignVariance
from samplepower.survey_models.parts import Named, Part, Scope, Table, has_gaps
from samplepower.survey_models.variables import Variable

# The relative error of a denominator beyond which a ratio is far from normal.
_NOISY = 0.3


def fixed_by(design: Design, rows: Rows) -> list[str]:
    """The columns that a design was built or calibrated on."""
    known = list(design._built_for) if isinstance(design, CalibratedDesign) else []
    given = (x for each in design._columns for x in columns_of(rows, each))
    return known + [x for x in given if isinstance(x, str)]


class Question:
    """The ``design`` on ``rows``, and any domains among them.

    ``fixed`` names the variables that the design was built or calibrated on.
    """

    #: Whether some of the rows were not measured.
    is_subsample = False
    #: The statistic that was fitted last, at the estimates of its sums.
    found: Any = None

    def __init__(
        self,
        rows: Rows,
        design: DesignVariance,
        by: Domains | None,
        is_subset: bool,
        fixed: Collection[str] = (),
    ) -> None:
        self.fixed, self.call = set(fixed), ""
        self.rows, self.design, self.is_subset = rows, design, is_subset
        self.by = by
        self.notes: dict[str, Note] = {}
        self._scopes: dict[bytes, Scope] = {}

    def check_size(self, per_domain: int) -> None:
        count = per_domain * (len(self.by.labels) if self.by else 1)
        if count > MAX_ESTIMATES:
            raise ValueError(
                f"That asks for {count:,} estimates, over all variables, levels and domains. The "
                f"limit is {MAX_ESTIMATES:,} at a time."
            )

    def scope(self, name: str, missing: BoolArray) -> Scope:
        """Leave out the rows that lack a variable, and any domain that is then empty."""
        key = np.packbits(missing).tobytes()
        if key not in self._scopes:
            self._scopes[key] = self._new_scope(name, missing)
        scope = self._scopes[key]
        if self.by and len(scope.domains) < len(self.by.labels):
            empty = sorted(set(range(len(self.by.labels))) - set(scope.domains))
            where = listed(self.by.labels[j] for j in empty)
            message = f"No row has {name!r} in {where}, so it has no estimate."
            if message not in self.notes:
                (self.notes[message],) = report([Diagnostic("no_estimate", message, [name], 0, 1)])
        return scope

    def _new_scope(self, name: str, missing: BoolArray) -> Scope:
        design = self.design
        codes, size = (self.by.codes, len(self.by.labels)) if self.by else (None, 1)
        if missing.any():
            codes = np.where(missing, size, 0 if codes is None else codes)
        cells = Cells(codes, None, size)
        counts = cells.counts(len(missing))
        if not (has_weight := design.has_weight).all():
            counts = counts * (cells.sums(1.0 * has_weight) > 0)
        if not counts.any():
            raise ValueError(f"No usable row has {name!r}.")
        found = np.flatnonzero(counts)
        if len(found) < size:
            lookup = np.full(size + 1, len(found))
            lookup[found] = np.arange(len(found))
            cells = Cells(lookup[codes], None, len(found))
        is_whole = codes is None and not self.is_subset
        dfs = np.array([design.df]) if is_whole else design.domain_dfs(cells, own_units=True)
        return Scope(cells, found.tolist(), counts[found], cells.sums(design.weights), dfs, missing)

    def means(self, variable: Variable) -> Part:
        """A number's mean, or a factor's shares."""
        if variable.levels is None:
            return self.ratios(variable, None)
        scope, weights = self.scope(variable.name, variable.missing), self.design.weights
        count = len(variable.levels)
        columns = {"level": variable.values, "domain": scope.cells.codes}
        quotients = Means(scope.cells.size, count).sums(columns, weights)
        counts = quotients.cells[0].counts(len(weights))
        shape = Groups(scope.cells, weights, self.design).of_levels(variable.values, count)
        flat = (counts == 0) | (counts == np.repeat(scope.counts, count))

        events = Events.of(np.repeat(event_sizes(scope.cells, weights, self.design.sampled), count))
        tables = [Table(scope, variable.factors or (variable,), helpers=variable.factors)]
        named = variable.name, variable.levels, scope, counts
        return Part(*named, quotients, tables, shape, flat, events)

    def ratios(self, top: Variable, bottom: Variable | None) -> Part:
        """A ratio of totals over the rows that have both; without ``bottom``, a mean."""
        name = top.name if bottom is None else f"{top.name}/{bottom.name}"
        scope = self.scope(name, top.missing if bottom is None else top.missing | bottom.missing)
        cells, weights = scope.cells, self.design.weights
        columns = {
            "values": top.values,
            "denominator": bottom and bottom.values,
            "domain": cells.codes,
        }
        quotients = Means(cells.size).sums(columns, weights)
        if (zero := np.isnan(quotients.denominators)).any():
            where = (
                listed(self.by.labels[scope.domains[j]] for j in np.flatnonzero(zero))
                if self.by
                else ""
            )
            raise ValueError(
                f"The denominator of {name!r} sums to zero{where and f' in {where}'}, so there is "
                "no estimate. Leave such a domain out with subset=."
            )
        resid = quotients.cells[0].values
        assert resid is not None
        shape = Groups(cells, weights, self.design).of_residuals(resid)
        if bottom is None:
            flat = cells.is_constant(top.values)
        else:
            flat = cells.sums(np.abs(resid)) <= 1e-14 * cells.sums(np.abs(top.values))
        used = top.values[~scope.missing] if scope.missing.any() else top.values
        values, doubtful = wider_values(self.rows, top.name, used)
        events = self._events(scope, top, values, bottom, quotients.denominators)
        helpers = (top,) if bottom is None else (top, bottom)
        below = Table(scope, values=bottom, helpers=helpers)
        above = Table(scope, values=top, less=(quotients.offset, below), helpers=helpers)
        named = name, [None], scope, scope.counts
        return Part(*named, quotients, [above, below], shape, flat, events, doubtful)

    def _events(
        self,
        scope: Scope,
        top: Variable,
        values: FloatArray,
        bottom: Variable | None,
        denominators: FloatArray,
    ) -> Events:
        cells, weights, used = scope.cells, self.design.weights, ~scope.missing

        if not len(few_values(values)):
            return Events.of(np.zeros(cells.size), values)
        # One count over another that holds it is a share.
        is_share = bottom is not None and is_binary(bottom.values) and is_binary(values)
        if bottom is not None and is_share and (top.values <= bottom.values)[used].all():
            weights, bottom = weights * bottom.values, None
        events = Events.of(event_sizes(cells, weights, self.design.sampled), values)
        if bottom is None:
            return events
        events = events.times(np.abs(scope.sizes / denominators))
        return replace(events, counted=events.counted & (denominators > 0))

    def labels(self, parts: Sequence[Named]) -> dict[str, Any]:
        """The fields of a fit that say what each estimate is, and which rows it rests on."""
        names, variables, levels, domains = [], [], [], []
        for part in parts:
            for domain in part.scope.domains:
                where = f"[{label_text(self.by.labels[domain])}]" if self.by else ""
                for level in part.levels:
                    names.append(
                        part.name + (f"[{label_text(level)}]" * (level is not None)) + where
                    )
                variables += [part.name] * len(part.levels)
                levels += part.levels
                domains += [domain] * len(part.levels)
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise ValueError(f"Two estimates would both be called {listed(repeated)}.")
        return {
            "names": names,
            "variables": variables,
            "levels": levels,
            "domains": np.array(domains),
            "by_columns": self.by.columns if self.by else [],
            "by_labels": self.by.labels if self.by else [],
            "counts": np.concatenate([part.counts for part in parts]),
            "domain_sizes": np.concatenate([part.each(part.scope.counts) for part in parts]),
            "domain_df": np.concatenate([part.each(part.scope.dfs) for part in parts]),
        }

    def account(self, parts: Sequence[Named]) -> tuple[Rows, dict[str, int]]:
        """The rows that some estimate uses, and how many of the others each variable lacks."""
        placed = np.ones(len(self.rows.kept), dtype=bool)
        if self.by:
            placed = self.by.codes < len(self.by.labels)
        missing = {part.name: int((part.scope.missing & placed).sum()) for part in parts}
        lacking = (
            f"with {parts[0].name!r} missing"
            if len(missing) == 1
            else "with every variable missing"
        )
        reasons = {
            "in no domain": ~placed,
            lacking: np.logical_and.reduce([part.scope.missing for part in parts]),
        }
        return self.rows.drop_each(reasons)[0], missing

    def of_missing(self, kept: Rows, missing: Mapping[str, int]) -> list[Diagnostic]:
        """The variables that many of the rows in the domains lack."""
        total, counts = (
            self.rows.count() - kept.dropped.get("in no domain", 0),
            np.array([*missing.values()]),
        )
        if counts.max() <= MANY * total:
            return []
        # A row with nothing in it is no loss.
        blank = 0 if self.by else self.rows.count(self.rows.blank(np.ones(total, dtype=bool)))
        shares = (counts - blank) / (total - blank)
        message = (
            f"{{Each}} is missing in {'up to ' * int((shares > MANY).sum() > 1)}{shares.max():.0%} "
            "of the rows. The estimates describe the rest, and may be biased for the whole. If "
            "only those were meant, say so with subset=."
        )
        return flagged("dropped_rows", message, list(missing), shares > MANY, shares, MANY)

    def of_totals(self, parts: Sequence[Named], fields: dict[str, Any]) -> list[Diagnostic]:
        """The totals that fall short. A table's shares may stand in for them."""
        if not has_gaps(parts):
            return []
        design, by = self.design, self.by
        domains = (by.codes, len(by.labels)) if by else (None, 1)
        losses = [
            Loss.of(
                design.weights, x.scope.missing, *domains, by_rows=design.sampled is not None
            ).take(x.each(x.scope.domains))
            for x in parts
        ]
        bse = np.sqrt(np.diag(fields["cov"]))
        return Loss.joined(losses).of_totals(fields["names"], fields["params"], bse, by is not None)

    def estimate(self, parts: Sequence[Part], *, totals: bool = False) -> dict[str, Any]:
        """The fields of a fit of the parts' quotients, or of the totals behind them."""
        quotients = Quotients.joined([part.quotients for part in parts])
        tables = [table for part in parts for table in part.tables]
        return self.fitted(parts, quotients, tables, totals=totals)

    def fitted(
        self, parts: Sequence[Named], statistic: Any, tables: list[Table], *, totals: bool = False
    ) -> dict[str, Any]:
        """The fields of a fit of any ``OfSums``, whose cells are these ``tables``."""
        design, fields = self.design, self.labels(parts)
        sizes = np.concatenate([part.each(part.scope.sizes) for part in parts])
        srs_cov = statistic.srs_cov(design.weights, sizes, fields["domain_sizes"])
        if totals:
            statistic, srs_cov = statistic.numerators(), srs_cov * np.outer(sizes, sizes)
        found = covariance(SumsInfluence.of_sums(statistic, srs_cov), Errors(design=design))
        self.found = statistic
        return self._checked(fields, found, design_causes(found.cov, fields["domain_df"]))

    def _checked(
        self, fields: dict[str, Any], found: Covariance, causes: dict[str, BoolArray]
    ) -> dict[str, Any]:
        """The fields with that covariance, which is NaN for estimates that have these faults."""
        names, params = fields["names"], self.found.params
        undefined = (
            "is undefined, since no measured row is in its denominator. Its interval is its whole "
            "range."
        )
        notes = report(of_replicates(found, names))
        notes += report(blank_unusable(found.cov, names, {undefined: np.isnan(params)} | causes))
        return fields | found.fields([*self.notes.values()], notes) | {"params": params}

    def heavier(self, table: Table, cells: Cells) -> FloatArray:
        """How much more a row would weigh than those seen do, in the ``cells`` of a fitted table.

        Those are its domains, by the levels of its first factor if it has two.
        """
        return np.ones(cells.size)

    def rescale(self, factors: FloatArray) -> None:
        """Note that the estimates move by these multiples of those that were fitted last."""

    def share_map(self, part: Part) -> Callable[[int, FloatArray], FloatArray]:
        """What takes the rows' own distribution function in a domain to the estimated one.

        ``part`` is the share below a value near the quantile that is wanted.
        """
        return lambda domain, shares: shares

    def of_denominators(self, parts: Sequence[Part], names: list[str]) -> list[Diagnostic]:
        """The ratios whose denominator is too uncertain for a symmetric interval."""
        noisy = []
        for part in parts:
            values, cells = part.quotients.cells[1].values, part.scope.cells
            assert values is not None
            below = Quotients.ratios(self.design.weights, cells, values)
            resid = below.cells[0]
            spread = np.sqrt(resid.sums(resid.times(self.design.weights**2)))
            noisy.append(spread / np.abs(part.quotients.denominators))
        message = (
            f"The denominator of {{each}} has a standard error above {_NOISY:.0%} of itself, so "
            "the interval may cover too seldom. Use sp.fieller on the two totals."
        )
        noise = np.concatenate(noisy)
        return flagged("noisy_denominator", message, names, noise > _NOISY, noise, _NOISY)

    def _is_fixed(self, name: str) -> bool:
        """Whether a term, such as ``C(g)``, has no column but those of the design."""
        assert self.rows.frame is not None
        words = {name, *name.split(":"), *re.findall(r"\w+", name)}
        used = {word for word in words if word in self.rows.frame.columns}
        return bool(used) and used <= self.fixed

    def judged(
        self, parts: Sequence[Part], fields: dict[str, Any], totals: bool = False
    ) -> dict[str, Any]:
        """Add each estimate's shape to those fields, and warn if its t interval does not suit."""
        variances, srs_variances = np.diag(fields["cov"]), np.diag(fields["srs_cov"])
        shape, names = Shape.joined([part.shape for part in parts]), fields["names"]
        judged = np.isfinite(variances) & ~is_exact(variances, srs_variances)
        flat = judged & np.concatenate([part.is_flat for part in parts])
        events = Events.joined([part.events for part in parts])
        fixed = np.concatenate([np.full(len(x.counts), self._is_fixed(x.name)) for x in parts])
        doubtful = np.concatenate([np.full(len(x.counts), x.is_doubtful) for x in parts])
        # A column of ones is how the size of a population is asked for.
        ones = doubtful & totals & (fields["params"] != 0)
        events = replace(
            events, size=events.size * ~(fixed & ~judged | ones), counted=events.counted & ~ones
        )
        # The score intervals allow for rare events, for none, and for heavy rows.
        judged &= ~events.counted
        flat &= events.size == 0
        if totals:
            events = events.times(np.concatenate([x.each(x.scope.sizes) for x in parts]))
            # A total varies with the weights too, which says nothing of the outcome's clustering.
            flat &= fields["params"] == 0

        else:
            shape = shape.clustered(variances, srs_variances)
        fields["domain_df"], shape = shape.allowing(fields["domain_df"], self.design.leverage)
        found = [
            *of_constant_outcomes(names, flat),
            *of_doubt(names, doubtful & ~ones & (events.size > 0)),
            *shape.diagnose(names, fields["domain_df"], judged & ~flat),
        ]
        extra = {
            "notes": fields["notes"] + report(found),
            "proportions": events.are_shares,
            "events": events if events.size.any() or events.counted.any() else None,
        }
        return fields | shape.fields() | extra

"""A two-phase sample as estimators see it: measured rows in memory, the others as a source."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.partitions.source import Block, Choice, Gathered, Source, spread_by_class
from samplepower.numerics.cells import Cells
from samplepower.numerics.rows import has_nan, nan_mask
from samplepower.sampling.phases import is_nested
from samplepower.sampling.variance.bound import DesignVariance
from samplepower.sampling.variance.linearized import Linearized


def is_measured(costly: BoolArray, rows: Block) -> BoolArray:
    """Which rows have the outcome, and the columns of ``exog`` that are ``costly``."""
    missing = nan_mask(rows.endog)
    for j in np.flatnonzero(costly).tolist():
        missing |= np.isnan(rows.exog[:, j])
    return ~missing


def has_columns(positions: list[int], rows: Block) -> BoolArray:
    """Which rows have these of ``Block.columns``."""
    columns = rows.columns
    return ~np.logical_or.reduce([np.isnan(columns[j]) for j in positions])


@dataclass(frozen=True)
class TwoPhaseSample:
    """The rows at ``positions`` of ``gathered.rows`` are measured. Those hold some others too.

    ``costly`` and ``costly_endog`` say which columns of ``exog``, and whether the outcome, are
    known only on the measured rows. ``drawn`` has their clusters, if those were measured whole.

    With nested phases, the source is the measured rows of a ``parent``. Every phase but the last
    is known by its ``columns``, and its measured rows still lack the later phases'.
    """

    source: Source
    gathered: Gathered
    positions: IntArray
    costly: BoolArray
    costly_endog: bool
    drawn: IntArray | None = None
    columns: list[int] | None = None
    parent: TwoPhaseSample | None = None

    @classmethod
    def of(
        cls,
        source: Source,
        costly: BoolArray | None = None,
        *,
        columns: list[int] | None = None,
        parent: TwoPhaseSample | None = None,
        is_whole: bool = True,
        **options: Any,
    ) -> TwoPhaseSample:
        """Gather the measured rows, with the ``options`` of ``Source.gather``.

        Unless it ``is_whole``, the source's clusters were not measured whole.
        """
        costly = np.array([*map(has_nan, source.examples.exog.T)]) if costly is None else costly
        choose = partial(is_measured, costly) if columns is None else partial(has_columns, columns)
        gathered = source.gather(choose, partial(spread_by_class, whole_last=True), **options)
        positions, groups = np.flatnonzero(choose(gathered.rows)), gathered.rows.groups
        costly_endog = bool(not costly.any() or has_nan(source.examples.endog))
        drawn = None
        if is_whole and groups is not None:
            drawn = np.unique(groups[positions], return_inverse=True)[1]
        return cls(source, gathered, positions, costly, costly_endog, drawn, columns, parent)

    def regrouped(self, source: Source | None) -> TwoPhaseSample:
        """The same sample from the same rows with other clusters."""
        if source is None or source is self.source:
            return self
        again = self.of(source, self.costly, columns=self.columns)
        old, new = self.measured, again.measured
        parts = ((getattr(old, x), getattr(new, x)) for x in ("endog", "exog", "auxiliary"))
        if not (
            np.array_equal(self.positions, again.positions)
            and all(np.allclose(a, b, 1e-12, 0, equal_nan=True) for a, b in parts)
        ):
            raise ValueError(
                "groups= needs the frame to give its rows in the same order every time, which a "
                "shuffle or a join may not. Persist the frame, or write it to files first."
            )
        if old.groups is not None and not is_nested(old.groups, new.groups):
            raise ValueError(
                "groups= splits clusters that the phase says were measured whole. Leave it out, or "
                "give larger clusters that contain those."
            )
        return replace(again, gathered=replace(self.gathered, rows=again.held), drawn=self.drawn)

    @property
    def choose(self) -> Choice:
        """Marks the measured rows of a block."""
        if self.columns is not None:
            return partial(has_columns, self.columns)
        return partial(is_measured, self.costly)

    @cached_property
    def is_known(self) -> list[bool]:
        """For each of ``Block.columns``, whether every row of the source has it."""
        return [not has_nan(column) for column in self.source.examples.columns]

    @property
    def root(self) -> TwoPhaseSample:
        """That of the first subsample."""
        return self if self.parent is None else self.parent.root

    @property
    def ancestors(self) -> list[TwoPhaseSample]:
        """The samples of the earlier phases, from the first."""
        return [] if self.parent is None else self.parent.by_phase

    @property
    def by_phase(self) -> list[TwoPhaseSample]:
        """Those, and then this one."""
        return [*self.ancestors, self]

    @property
    def root_positions(self) -> IntArray:
        """Where the measured rows are among those that the root holds."""
        return self.positions if self.parent is None else self.parent.root_positions[self.positions]

    @property
    def root_odds(self) -> FloatArray:
        """The inverse odds of being measured, over all the phases."""
        if self.parent is None:
            return self.inverse_odds
        return (1 + self.inverse_odds) * (1 + self.parent.root_odds[self.positions]) - 1

    @property
    def held(self) -> Block:
        return self.gathered.rows

    @cached_property
    def measured(self) -> Block:
        return self.held if self.nobs == len(self.held) else self.held[self.positions]

    @cached_property
    def unmeasured(self) -> Source:
        return self.source.without(self.choose)

    @cached_property
    def measured_by_stratum(self) -> IntArray:
        strata = self.measured.strata
        return np.array([self.nobs]) if strata is None else np.bincount(strata)

    def drawn_by_stratum(self, counted: BoolArray | None = None) -> FloatArray:
        """How many rows, or whole clusters, were drawn in each stratum among those ``counted``."""
        rows, n_strata = self.measured, len(self.measured_by_stratum)
        shares = np.ones(self.nobs) if counted is None else counted * 1.0
        if self.drawn is not None:
            keys = self.drawn * n_strata + (0 if rows.strata is None else rows.strata)
            cells = np.unique(keys, return_inverse=True)[1]
            shares = shares / np.maximum(np.bincount(cells, shares), 1)[cells]
        return rows.by_stratum(shares[:, None], n_strata)[:, 0].round()

    def cluster_df(self, design: DesignVariance | None) -> float:
        """The degrees of freedom that the clusters which were measured whole allow."""
        if self.drawn is None or self.is_census:
            return np.inf
        centred = np.count_nonzero(self.drawn_by_stratum(self.inverse_odds > 0) > 1)
        df = self.drawn.max() + 1 - max(centred, 1)
        if design is not None:
            outside = np.ones(len(design.weights), dtype=np.intp)
            outside[self.root_positions] = 0
            df = min(df, design.domain_dfs(Cells(outside, None, 1))[0])
        if df < 1:
            raise ValueError(
                "The measured rows lie in too few clusters or PSUs to give a variance. Measure at "
                "least two, and two more for each further stratum."
            )
        return float(df)

    @cached_property
    def n_unmeasured(self) -> FloatArray:
        """The number of unmeasured rows in each stratum; one number without strata."""
        strata, counts = self.source.examples.strata, self.measured_by_stratum
        sizes = self.nobs_total if strata is None else self.source.count(strata, len(counts))
        return (sizes - counts).astype(float)

    @cached_property
    def inverse_odds(self) -> FloatArray:
        """For each measured row, 1 / probability - 1: how many unmeasured rows it represents."""
        rows, odds = self.measured, self.n_unmeasured / self.measured_by_stratum
        if rows.prob is not None and (self.is_census or np.ptp(rows.prob)):
            return 1 / rows.prob - 1
        return np.broadcast_to(rows.of_stratum(odds), self.nobs)

    @property
    def nobs(self) -> int:
        return len(self.positions)

    @property
    def nobs_total(self) -> int:
        return self.source.nobs

    @property
    def is_census(self) -> bool:
        return self.nobs == self.nobs_total

    @cached_property
    def weights(self) -> FloatArray:
        """The Horvitz-Thompson weights, under which the measured rows represent all of them."""
        return self.measured.weights * (1 + self.inverse_odds)

    def units(self, design: DesignVariance | None) -> tuple[IntArray | None, IntArray | None]:
        """The PSU or cluster of each row that is held, and the number of all the rows in each."""
        if isinstance(design, Linearized):
            psu = design.psu if self.parent is None else design.psu[self.parent.root_positions]
            return psu, np.bincount(psu)
        return self.held.groups, self.source.cluster_sizes

    def refuse_negative(self) -> TwoPhaseSample:
        if not self.is_census and self.measured.weights.min() < 0:
            raise ValueError(
                "The design gives a measured row a negative weight, which the working models "
                "cannot take. Calibrate by raking, or with bounds."
            )
        return self

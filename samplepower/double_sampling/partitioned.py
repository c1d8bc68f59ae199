"""A double sample in a Dask frame: the measured rows are fetched, and the others summed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.double_sampling import inputs
from samplepower.double_sampling.inputs import DoubleSamplingInputs, is_measured
from samplepower.double_sampling.kernel import FIRST_PHASE_ROWS, Sample
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.inputs.partitions.digest import Digest, refuse_options
from samplepower.inputs.partitions.stream import Piece, Sides, Stream
from samplepower.numerics.linalg import triangular_factor
from samplepower.numerics.merging import Triangular
from samplepower.numerics.sandwich import group_totals
from samplepower.sampling.designs.base import Design


def probabilities(column: Any, rows: Rows) -> dict[str, Any]:
    """``subsample_prob`` on some rows, as the ``extras`` of a piece."""
    if column is None:
        return {}
    given = column if isinstance(column, str) else np.full(len(rows.index), column)
    return {"subsample_prob": rows.take_floats("subsample_prob", given)}


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str],
    subsample_prob: PerRow,
    design: Design | None,
    subset: PerRow,
) -> DoubleSamplingInputs:
    refuse_options(design=design)
    digest = Digest.of(
        data, formula, auxiliary, namespace, subset, {"subsample_prob": subsample_prob}
    )
    column = digest.arguments["subsample_prob"]
    read = inputs.from_formula(formula, digest.rows, namespace, auxiliary, column, None, None)
    extras = None if column is None else partial(probabilities, column)
    return read.streamed(Stream.of(digest, read.rows.kept, formula, auxiliary, namespace, extras))


@dataclass(frozen=True, kw_only=True)
class PartitionedSample(Sample):
    """Its arrays hold the measured rows, and the few others that those are compared with."""

    stream: Stream
    sides: Sides
    clusters: Clusters | None = None

    @staticmethod
    def gather(stream: Stream, has_intercept: bool) -> Sides:
        """One pass, for the measured rows, those of the checks, and the factor of all."""
        examples = stream.examples
        # Taking off values of the data keeps large offsets out of the merged factors.
        origins = [each[0] * has_intercept for each in (examples.exog, examples.auxiliary)]
        origins[0][0] = 0

        def factor(piece: Piece) -> list[Triangular]:
            parts = [piece.exog, piece.auxiliary]
            for part, origin in zip(parts, origins, strict=True):
                part -= origin
            return [Triangular(triangular_factor(parts))]

        most = max(FIRST_PHASE_ROWS, int(stream.counts @ is_measured(examples)))
        sides = stream.gather(is_measured, spread=most, sums=factor)
        total = sides.totals[0].factor
        total[0] += total[0, 0] / (examples.exog[0, 0] or 1) * np.concatenate(origins)
        return replace(sides, totals=[total])

    @property
    def first_phase(self) -> tuple[FloatArray, int]:
        return self.sides.totals[0], self.stream.nobs

    @property
    def evenly_spread(self) -> tuple[FloatArray, FloatArray]:
        return self.sides.spread.exog, self.sides.spread.auxiliary

    @property
    def only_measured(self) -> Sample:
        exog, auxiliary = self.exog[self.measured], self.auxiliary[self.measured]
        positions = np.arange(len(exog))
        return Sample(self.endog, exog, auxiliary, positions, None, self.subsample_weights)

    def total(self, function: Callable[[Sample], FloatArray]) -> FloatArray:
        (others,) = self.stream.total(
            lambda piece: [function(unmeasured(piece))], "Summing robust errors"
        )
        return function(self.only_measured) + others

    def by_cluster(self, function: Callable[[Sample], FloatArray], codes: IntArray) -> FloatArray:
        assert self.clusters is not None
        others = self.clusters.totals(lambda piece: function(unmeasured(piece)))
        return others + group_totals(
            function(self.only_measured), codes[self.measured], len(others)
        )

    def grouped(self, clusters: Clusters) -> tuple[Sample, IntArray | None]:
        """The sample with clusters, and the codes of its rows. It takes a pass."""
        codes = clusters.codes(is_measured, self.sides.compared)
        return replace(self, clusters=clusters), codes


def unmeasured(piece: Piece) -> Sample:
    """A piece as a sample in which the measured rows have no weight."""
    weights = np.isnan(piece.endog).astype(float)
    return Sample(piece.endog[:0], piece.exog, piece.auxiliary, np.arange(0), weights)

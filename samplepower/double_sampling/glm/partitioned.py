"""A two-phase sample in a Dask frame: the measured rows are fetched, and the others summed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.double_sampling.glm import inputs
from samplepower.double_sampling.glm.inputs import DoubleSamplingGLMInputs, Options, is_measured
from samplepower.double_sampling.partitioned import probabilities
from samplepower.inputs.frames.labels import combine
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.inputs.partitions.digest import Digest, refuse_options
from samplepower.inputs.partitions.stream import Piece, Stream
from samplepower.results.glm_model import offset_sources, read_family, read_offset
from samplepower.sampling.two_phase import Block

# Threads take turns between NumPy's calls, so they do best on longer blocks than one thread does.
_BLOCK = 32_768


def _extras(options: Options, labels: list[Any], rows: Rows) -> dict[str, Any]:
    extras = probabilities(options.subsample_prob, rows)
    if (offset := read_offset(rows, options.family, options.offset, options.exposure)) is not None:
        extras["offset"] = offset
    if labels:
        names: Any = options.subsample_strata
        codes, found = combine([rows.take_codes("subsample_strata", name) for name in names])
        position = {label: j for j, label in enumerate(labels)}
        extras["strata"] = np.array([position[label] for label in found])[codes]
    return extras


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str],
    subset: PerRow,
    options: Options,
) -> DoubleSamplingGLMInputs:
    refuse_options(design=options.design)
    family, given = read_family(options.family), options.subsample_strata
    strata = [] if given is None else given if isinstance(given, list | tuple) else [given]
    labels = {f"subsample_strata[{j}]": each for j, each in enumerate(strata)}
    numbers = {name: getattr(options, name) for name in ("subsample_prob", "offset", "exposure")}
    digest = Digest.of(data, formula, auxiliary, namespace, subset, numbers, labels)
    named = replace(
        options,
        family=family,
        subsample_strata=[digest.arguments[name] for name in labels] or None,
        **{name: digest.arguments[name] for name in numbers},
    )
    read = inputs.from_formula(formula, digest.rows, namespace, auxiliary, None, named)
    needed = labels or any(value is not None for value in numbers.values())
    extras = partial(_extras, named, read.strata_labels) if needed else None
    stream = Stream.of(digest, read.rows.kept, formula, auxiliary, namespace, extras)
    sources = offset_sources(options.offset, options.exposure)
    return replace(read.streamed(stream), offset_sources=sources)


def _as_block(piece: Piece) -> Block:
    """A piece in which the measured rows have no weight."""
    weights = (~is_measured(piece)).astype(float)
    offset, strata = piece.extras.get("offset"), piece.extras.get("strata")
    return Block(piece.endog, piece.exog, piece.auxiliary, offset, weights, strata)


@dataclass(frozen=True)
class Partitioned:
    """Unmeasured rows that each pass reads from the frame."""

    stream: Stream
    clusters: Clusters | None = None

    def total(self, function: Callable[[Block], Sequence[Any]]) -> list[Any]:
        def read(pieces: Iterator[Piece], number: int) -> Iterator[Sequence[Any]]:
            for rows in map(_as_block, pieces):
                starts = range(0, len(rows.endog), _BLOCK)
                yield from (function(rows[start : start + _BLOCK]) for start in starts)

        return self.stream.scan(read, "Fitting")

    def by_cluster(self, function: Callable[[Block], FloatArray], codes: IntArray) -> FloatArray:
        assert self.clusters is not None
        return self.clusters.totals(lambda piece: function(_as_block(piece)))

    def cluster_sizes(self, codes: IntArray) -> IntArray:
        assert self.clusters is not None
        return self.clusters.sizes


def gather(data: DoubleSamplingGLMInputs) -> tuple[DoubleSamplingGLMInputs, IntArray]:
    """The measured rows, with the few others that they are compared with, in one pass.

    Also return the number of all the rows in each stratum.
    """
    stream, count = data.stream, max(len(data.strata_labels), 1)
    rows, strata = stream.gather(is_measured).compared, stream.examples.extras.get("strata")
    strata = np.zeros(len(stream.counts), dtype=np.intp) if strata is None else strata
    sizes = np.bincount(strata, stream.counts, count).astype(np.int64)
    return data.holding(rows, measured=is_measured(rows)), sizes

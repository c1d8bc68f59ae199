"""A classifier's metrics against the truth, for any question's rows and domains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.diagnostics import report
from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators import confusion
from samplepower.estimators.auc import Placements
from samplepower.estimators.means import OfSums
from samplepower.inference.diagnostics.dropped import of_dropped
from samplepower.inference.score import Events, event_sizes
from samplepower.numerics.cells import Cells
from samplepower.sampling.nesting import MANY
from samplepower.survey_models.classifiers import Classifiers
from samplepower.survey_models.parts import Named, Scope, Table
from samplepower.survey_models.question import Question
from samplepower.survey_models.variables import Variable

METRICS = (
    "accuracy",
    "sensitivity",
    "specificity",
    "ppv",
    "npv",
    "f1",
    "kappa",
    "prevalence",
    "auc",
)
MACRO = "macro"

#: A metric, the position of its classifier, and the classes that it averages.
Key = tuple[str, int, tuple[int, ...]]


@dataclass(frozen=True)
class Metrics(OfSums):
    """The sums are each classifier's table (domain, predicted, true), and then those of the AUCs.

    Each of ``scored`` is a classifier and a class, and has each domain's sum of pseudo-values. The
    estimates run through the domains within each of ``keys``, and are then put in ``order``.
    """

    shape: tuple[int, int, int, int]
    scored: list[tuple[int, int]]
    keys: list[Key]
    order: IntArray
    sums: FloatArray
    #: For each domain and class, the share of the measured rows that have it.
    seen: FloatArray

    def split(self, sums: Any) -> tuple[Any, Any]:
        """Arrange (..., sum) as the tables, and as (..., score, domain)."""
        start, end = sums.shape[:-1], np.prod(self.shape)
        tables, placed = sums[..., :end], sums[..., end:]
        return tables.reshape(*start, *self.shape), placed.reshape(*start, -1, self.shape[1])

    def of_sums(self, sums: FloatArray) -> FloatArray:
        tables, placed = self.split(sums.T)
        found, values = confusion.metrics(tables), []
        # Predictions may put some weight in a class of which no row has been seen.
        found["sensitivity"] = np.where(self.seen > 0, found["sensitivity"], np.nan)
        found["specificity"] = np.where(self.seen < 1, found["specificity"], np.nan)
        for name, j, classes in self.keys:
            if name != "auc":
                values.append(found[name][:, j][..., classes].mean(axis=-1))
                continue
            needs = (found[x][:, j][..., classes] for x in ("sensitivity", "specificity"))
            is_known = np.isfinite(sum(needs))
            sizes = np.where(is_known.all(axis=-1), tables[:, j].sum((-2, -1)), np.nan)
            own = placed[:, [self.scored.index((j, each)) for each in classes]].mean(axis=1)
            values.append(own / sizes)
        return np.hstack(values)[:, self.order]

    def at(self, sums: FloatArray) -> Metrics:
        params = self.of_sums(sums[:, None])[0]
        return replace(self, params=np.clip(params, self.lows, 1), sums=sums)

    @property
    def lows(self) -> FloatArray:
        return np.repeat([-1.0 * (key[0] == "kappa") for key in self.keys], self.shape[1])[
            self.order
        ]

    def slopes(self) -> list[FloatArray]:
        """For each key, its derivatives (domain, predicted, true) in its classifier's table."""
        tables, placed = self.split(self.sums)
        found, slopes = confusion.derivatives(tables), []
        for name, j, classes in self.keys:
            if name == "auc":
                own = placed[[self.scored.index((j, each)) for each in classes]].mean(axis=0)
                slope = -own / np.square(tables[j].sum(axis=(1, 2)))
                slopes.append(slope[:, None, None] * np.ones(self.shape[2:]))
            else:
                slopes.append(found[name][j][:, classes].mean(axis=1))
        return slopes

    @property
    def jacobian(self) -> Any:
        places, placed = self.split(np.arange(len(self.sums)))
        sizes, blocks = self.split(self.sums)[0].sum(axis=(2, 3)), []
        for (name, j, classes), slopes in zip(self.keys, self.slopes(), strict=True):
            values, columns = (x.reshape(len(slopes), -1) for x in (slopes, places[j]))
            if name == "auc":
                own = placed[[self.scored.index((j, each)) for each in classes]].T
                shares = np.ones(own.shape) / len(classes) / sizes[j][:, None]
                values, columns = np.hstack([values, shares]), np.hstack([columns, own])
            parts = values.ravel(), columns.ravel(), np.arange(len(values) + 1) * values.shape[1]
            blocks.append(sparse.csr_array(parts, (len(values), len(self.sums))))
        return sparse.vstack(blocks, format="csr")[self.order]


def _levels(found: Classifiers, name: str) -> dict[Any, Key]:
    """The label of each of a metric's estimates in a domain, and what it is."""
    classes = found.classes
    kinds: dict[tuple[Any, ...], tuple[int, ...]] = {(): (int(name not in confusion.OVERALL),)}
    if not found.is_binary and name not in confusion.OVERALL:
        kinds = {(label,): (j,) for j, label in enumerate(classes)}
        if name != "prevalence":
            kinds[(MACRO + "_" * (MACRO in classes),)] = tuple(range(len(classes)))
    levels: dict[Any, Key] = {}
    for j, each in enumerate(found.predicted[: 1 if name == "prevalence" else None]):
        who = (each.name,) * (len(found.predicted) > 1 and name != "prevalence")
        for label, own in kinds.items():
            if name != "auc" or all((j, x) in found.scores for x in own):
                level = who + label
                levels[level if len(level) > 1 else level[0] if level else None] = name, j, own
    return levels


def _counts(key: Key, counts: IntArray) -> IntArray:
    """The rows in a metric's denominator, from the counts (classifier, domain, predicted, true)."""
    name, j, classes = key
    true, predicted = (counts[j].sum(axis=x)[:, classes[0]] for x in (1, 2))
    total, right = counts[j].sum(axis=(1, 2)), counts[j][:, classes[0], classes[0]]
    own = {"sensitivity": true, "specificity": total - true, "ppv": predicted, "prevalence": true}
    own |= {"npv": total - predicted, "f1": true + predicted - right}
    return own.get(name, total) if len(classes) == 1 else total


def _event_sizes(
    question: Question,
    described: list[Table],
    found: Classifiers,
    gains: Mapping[tuple[int, int], FloatArray],
) -> FloatArray:
    """How far one measured row's label can move each estimate, or typically moves an AUC."""
    metrics, (weights, sampled) = question.found, (question.design.weights, question.design.sampled)
    tables, scope, units = metrics.split(metrics.sums)[0], described[0].scope, []
    whole = event_sizes(scope.cells, weights, sampled)
    for predicted, table, each in zip(found.predicted, tables, described, strict=False):
        cells, sizes = _cells(scope, predicted), table.sum(axis=2)
        own = event_sizes(cells, weights, sampled) * question.heavier(each, cells)
        own = own.reshape(sizes.shape) * sizes
        usual = np.maximum(sizes, (whole * sizes.sum(axis=1))[:, None])
        units.append(np.where(cells.counts(len(weights)).reshape(sizes.shape) > 0, own, usual))
    moves = []
    for (name, j, classes), slopes in zip(metrics.keys, metrics.slopes(), strict=True):
        if name == "auc":
            squares = [scope.cells.sums(weights * gains[j, x] ** 2) / scope.sizes for x in classes]
            moves.append(np.sqrt(np.max(squares, axis=0)) * whole / len(classes))
        else:
            moves.append((np.ptp(slopes, axis=2) * units[j]).max(axis=1))
    return np.concatenate(moves)[metrics.order]


def _cells(scope: Scope, *factors: Variable) -> Cells:
    codes, size = scope.cells.codes, scope.cells.size
    codes = np.where(scope.missing, size, 0) if codes is None else codes
    for each in factors:
        count = len(each.levels or ())
        codes, size = codes * count + np.maximum(each.values, 0), size * count
    return Cells(np.minimum(codes, size), None, size)


def estimate(question: Question, found: Classifiers) -> tuple[Sequence[Named], dict[str, Any]]:
    """The fields of a ``StatsFit``, from the rows that have the truth and every prediction."""
    truth, weights, k = found.truth, question.design.weights, len(found.classes)
    every = found.variables
    scope = question.scope(truth.name, np.logical_or.reduce([each.missing for each in every]))
    n_domains, levels = (
        scope.cells.size,
        {
            name: _levels(found, name)
            for name in METRICS
            if found.has_labels or name in ("prevalence", "auc")
        },
    )
    question.check_size(sum(map(len, levels.values())))
    cells = [_cells(scope, each, truth) for each in found.predicted]
    tables = [Table(scope, (each, truth), helpers=tuple(every)) for each in found.predicted]
    shape, gains = (len(cells), n_domains, k, k), {}
    counts = np.reshape([each.counts(len(weights)) for each in cells], shape)
    for (j, positive), score in found.scores.items():
        labels = 1.0 * (truth.values == positive)
        placements = Placements.of(score.values, labels, weights, scope.cells)
        values = Variable("auc", placements.values(labels), scope.missing)
        cells.append(replace(scope.cells, values=values.values))
        ranked = score, tables[j], positive
        tables.append(Table(scope, values=values, helpers=tuple(every), ranked=ranked))
        gains[j, positive] = placements.gain
    parts, order, start = [], [], 0
    for name, own in ((name, own) for name, own in levels.items() if own):
        rows = np.array([_counts(key, counts) for key in own.values()])
        parts.append(Named(name, list(own), scope, rows.T.ravel()))
        order.append(start + np.arange(rows.size).reshape(rows.shape).T.ravel())
        start += rows.size
    keys = [key for own in levels.values() for key in own.values()]
    sums = np.concatenate([each.sums(weights) for each in cells])
    seen = counts[0].sum(axis=1) / scope.counts[:, None]
    metrics = Metrics(
        cells, sums, shape, list(found.scores), keys, np.concatenate(order), sums, seen
    )
    fields = question.fitted(parts, metrics.at(sums), tables)
    sizes, ones = _event_sizes(question, tables, found, gains), np.ones(start)
    events = Events(sizes, metrics.lows, ones, ones > 0)
    name = " or ".join(x.name for x in every if x.missing.any()) or truth.name
    shown = [Named(name, [None], scope, np.concatenate([part.counts for part in parts]))]
    if 0 < scope.missing.mean() <= MANY:
        # One classifier's gaps change the rows on which the others are judged.
        known = {x.name: np.where(x.missing, np.nan, x.values) for x in every}
        gaps = {x.name: x.missing for x in every}
        fields["notes"] += report(of_dropped(question.rows, ~scope.missing, gaps, lambda: known))
    return shown, fields | {
        "events": events,
        "proportions": events.are_shares,
        "about": found.about,
    }

"""What a calibration aims at: its variables in the sample, and their means in the population."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.estimators.glm import Whitening
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.terms import read_terms
from samplepower.inputs.frames.domains import label_text
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.linalg import check_full_rank, triangular_factor
from samplepower.sampling.weighting import margins
from samplepower.sampling.weighting.categories import Categories
from samplepower.sampling.weighting.figures import is_frame
from samplepower.sampling.weighting.population import Population, from_frame, independent, read_size

_TOO_SMALL = (
    "Percentages belong in population_means, as shares, and a table of counts in population_totals."
)


def _read_population(
    size: float | None, known: dict[str, Any], sample: Categories, exog: FloatArray
) -> Population:
    given = {name: value for name, value in known.items() if value is not None}
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of {listed(known)}; got {listed(given) or 'none of them'}."
        )
    ((name, value),) = given.items()
    if name == "population_means":
        return margins.from_means(value, size, sample)
    is_margins = isinstance(value, Mapping) and any(
        isinstance(each, Mapping)
        or is_frame(each)
        or not np.ndim(each)
        or getattr(each, "name", "") == "count"
        for each in value.values()
    )
    if name == "population_totals" or is_margins:
        return margins.from_totals(value, size, sample)
    return from_frame(value, sample, exog)


@dataclass(frozen=True)
class Targets:
    """``exog`` starts with a constant, and only its columns ``kept`` are independent."""

    spec: DesignSpec
    exog: FloatArray
    means: FloatArray
    size: float | None
    kept: list[int]
    whitening: Whitening
    #: The rows in a category whose target is zero.
    unpopulated: BoolArray

    @classmethod
    def read(
        cls, formula: Any, rows: Rows, namespace: Mapping[str, Any], known: dict[str, Any]
    ) -> Targets:
        terms = read_terms("formula", formula, rows, namespace)
        for code, factor in terms.factors.items():
            if factor.missing.any():
                raise ValueError(
                    f"{code!r} is missing in {counted(int(factor.missing.sum()))}, such as "
                    f"{listed(rows.labels[factor.missing][:3])}. Every row with a weight needs the "
                    "calibration's variables: fill them in, or give those rows the weight 0, in "
                    "any replicates too."
                )
        exog, spec = terms.build(keep := np.ones(len(rows.kept), dtype=bool))
        sample = Categories.of(terms, keep, spec)
        if known["population"] is not None:
            spec.check_transferable()
        size = read_size(known.pop("population_size"))
        population = _read_population(
            size := None if size == math.inf else size, known, sample, exog
        )
        population.check_size(size, len(exog), _TOO_SMALL)
        kept = independent(population, exog, spec.column_names, spec)[1]
        triangle = triangular_factor([exog[:, kept]])
        check_full_rank(triangle, [spec.column_names[j] for j in kept], "the sample")
        means, whitening = np.append(1, population.means), Whitening.of(triangle, len(exog))
        unpopulated = sample.unpopulated(exog, means, kept)
        return cls(spec, exog, means, population.size, kept, whitening, unpopulated)

    def whitened(self) -> tuple[FloatArray, FloatArray]:
        """The independent columns (p, row) in well-scaled coordinates, and their targets."""
        whiten = self.whitening.columns
        return whiten(self.exog[:, self.kept]), whiten(self.means[None, self.kept])[:, 0]

    def table(self, weights: FloatArray) -> pd.DataFrame:
        """Each level's share and each other column's mean, under ``weights`` and as a target."""
        both = np.column_stack([weights @ self.exog / weights.sum(), self.means])
        names, parts, is_level = [], [], []
        for term in self.spec.terms[1:]:
            levels, part = self.spec.factors[term.factors[0]].levels, both[term.start : term.stop]
            labels, coding = self.spec.column_names[term.start : term.stop], term.products[0][0][1]
            whole = len(term.factors) == 1 and levels is not None and len(part) == len(levels) - 1
            if whole and levels is not None and coding is not None:
                matrix = np.vstack([np.ones(len(levels)), coding.T])
                part = np.linalg.solve(matrix, np.vstack([np.ones(2), part]))
                labels = [f"{term.name}[{label_text(level)}]" for level in levels]
            names += labels
            parts.append(part)
            is_level += [whole] * len(part)
        table = pd.DataFrame(np.vstack(parts), names, ["sample", "population"])
        return table.assign(is_level=is_level)

    def explain(self, weights: FloatArray, ratios: FloatArray, bounds: tuple[float, float]) -> str:
        """Which targets no weights within ``bounds`` can reach. ``ratios`` came nearest."""
        growth, table = (self.size or weights.sum()) / weights.sum(), self.table(weights)
        levels = table[table.is_level & (table.population.abs() > 1e-10)]
        if len(empty := levels.index[levels["sample"].abs() < 1e-10]):
            return f"{listed(empty)} has no row with weight."
        needed = {"the whole sample": growth} | dict(growth * levels.population / levels["sample"])
        for name, ratio in needed.items():
            if not bounds[0] <= ratio <= bounds[1]:
                return f"The weights of {name!r} must be multiplied by {ratio:.3g} on average."
        reached = self.table(weights * ratios)
        spread = dict(zip(self.spec.column_names, self.exog.std(axis=0), strict=True))
        gaps = (reached["sample"] - reached.population).abs()
        gaps /= [spread.get(name, 0.5) or 1 for name in gaps.index]
        worst = gaps.fillna(np.inf).sort_values(ascending=False, kind="stable")
        far = worst.index[worst >= worst.iloc[0] / 3]
        return f"The targets of {listed(far)} cannot be reached together with the rest."

"""A sample and its population, read from a formula or from arrays."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inference.diagnostics.dropped import of_dropped
from samplepower.inputs.formula.terms import read_formula
from samplepower.inputs.frames.domains import Domains, label_text
from samplepower.inputs.frames.rows import (
    Rows,
    any_missing,
    as_frame,
    constant_column,
    get_column,
    read_matrix,
    read_outcome,
    rows_of_arrays,
)
from samplepower.results.model import Inputs
from samplepower.sampling.designs.base import Design, bind, drop_weightless, with_gaps
from samplepower.sampling.designs.losses import Loss
from samplepower.sampling.weighting import margins
from samplepower.sampling.weighting import population as populations
from samplepower.sampling.weighting.categories import Categories
from samplepower.sampling.weighting.population import Population

# With auxiliaries, each row has a residual in every domain.
MAX_CALIBRATED_DOMAINS, MAX_CELLS = 1_000, 200_000_000


@stored("permutation.inputs")
@dataclass(frozen=True, kw_only=True)
class PermutationInputs(Inputs):
    """``exog`` starts with a constant. ``domain`` is -1 for a row that only helps to calibrate."""

    population: Population
    domain: IntArray
    names: list[str]
    #: The weight that each domain's total loses to missing values.
    loss: Loss | None = None


@dataclass(frozen=True)
class Known:
    """The arguments that describe the population."""

    frame: Any
    means: Any
    size: Any
    cov: Any

    def __post_init__(self) -> None:
        if self.frame is not None and (self.means is not None or self.cov is not None):
            raise ValueError(
                "Give the population as a frame, or as its means and covariance; not both."
            )

    def check_given(self, names: list[str], has_design: bool) -> None:
        if self.frame is None and names and self.means is None:
            raise ValueError(
                f"The auxiliary {listed(names)} has no population mean. Give population= or "
                "population_means=."
            )
        if self.frame is None and names and self.size is None and not has_design:
            raise ValueError(
                "population_means needs population_size, for the finite-population correction. "
                "Give np.inf if the population is far larger than the sample."
            )

    def finish(
        self, population: Population, exog: FloatArray, names: list[str], spec: Any
    ) -> Population:
        population.check_size(
            populations.read_size(self.size), len(exog), "Are the two the wrong way round?"
        )
        if self.cov is not None:
            return replace(population, given_cov=margins.read_cov(self.cov, names, spec))
        if population.spread is None and len(names) == 1 and np.isin(exog[:, 1], (0, 1)).all():
            return replace(population, spread=np.diag(population.means * (1 - population.means)))
        return population


def _usable(
    rows: Rows, endog: FloatArray, inside: BoolArray, no_auxiliary: BoolArray, name: str
) -> tuple[Rows, BoolArray]:
    reasons = {
        "with a missing outcome": np.isnan(endog) & inside,
        "with a missing auxiliary": no_auxiliary,
    }
    kept, keep = rows.drop_each(reasons)
    if not (keep & inside).any():
        raise ValueError(f"No row has {name!r} and every auxiliary.")
    gaps = {name: np.isnan(endog) & inside, "an auxiliary": no_auxiliary}
    return kept.noting(of_dropped(rows, keep, gaps, lambda: {name: endog})), keep


def _loss(
    rows: Rows,
    design: Design | None,
    by: PerRow,
    inside: BoolArray,
    names: list[str],
    is_sized: bool,
) -> Loss | None:
    """``inside`` is for every row that had a weight, and ``names`` are the domains' means."""
    whole, missing = with_gaps(rows)
    # A known size lets the other rows stand for the dropped ones, but not those of a subset alone.
    missing &= not (is_sized and inside.all())
    if design is None or (by is None and not missing.any()):
        return None
    codes: IntArray = np.zeros(len(inside), dtype=np.intp)
    found = ["mean"]
    if by is not None:
        domains = Domains.read(whole, by, inside)
        codes, found = domains.codes, _names(domains)
    weights, by_rows = design._weights_of(whole)[inside], getattr(design, "fpc", None) is not None
    loss = Loss.of(weights, missing[inside], codes[inside], len(found), by_rows=by_rows)
    positions = {name: j for j, name in enumerate(found)}
    return loss.take(np.array([positions[name] for name in names]))


def _names(domains: Domains) -> list[str]:
    return [f"mean[{label_text(label)}]" for label in domains.labels]


def _domains(
    rows: Rows, by: PerRow, inside: BoolArray, calibrated: bool, design: Design | None
) -> tuple[Rows, IntArray, list[str]]:
    """Each kept row's domain. Rows outside them all are counted, but stay for calibration."""
    domain, names, outside = np.where(inside, 0, -1), ["mean"], {"outside the subset": ~inside}
    if by is not None:
        found = Domains.read(rows, by, inside)
        if design is not None and design.weights is not None:
            # Rows that count only in replicates make no domain by themselves.
            has_weight = np.bincount(found.codes, design._weights_of(rows) != 0)[found.codes] > 0
            found = found if has_weight.all() else Domains.read(rows, by, inside & has_weight)
        count = len(found.labels)
        domain = np.where(found.codes < count, found.codes, -1)
        outside["in no domain"] = inside & (domain < 0)
        if calibrated and (count > MAX_CALIBRATED_DOMAINS or count * len(domain) > MAX_CELLS):
            raise ValueError(
                f"by has {count:,} values in {counted(len(domain))}. With auxiliaries the limits "
                f"are {MAX_CALIBRATED_DOMAINS:,} domains, and {MAX_CELLS:,} for domains times "
                "rows. SurveyStats takes more, with design.calibrate."
            )
        names = _names(found)
    counts = {
        f"{reason} (they still help to calibrate)": int(mask.sum())
        for reason, mask in outside.items()
    }
    dropped = {**rows.dropped, **{reason: count for reason, count in counts.items() if count}}
    return replace(rows, dropped=dropped), domain, names


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    known: Known,
    by: PerRow,
    design: Design | None,
    subset: PerRow,
) -> PermutationInputs:
    # The population of a survey design is the whole of it, so there a subset is a domain.
    has_population = any(x is not None for x in (known.frame, known.means, known.size))
    as_domain = design is not None and has_population
    if subset is not None and has_population and design is None and known.frame is not data:
        warn(
            "The rows in subset are taken as the whole sample, so the population must be that "
            "subgroup's own. For a subgroup of the population that you gave, use by=."
        )
    rows = drop_weightless(Rows.of(data, None if as_domain else subset), design)
    inside = np.ones(len(rows.kept), dtype=bool)
    if as_domain and subset is not None:
        inside = np.isin(rows.kept, Rows.of(data, subset).kept)
    outcome, auxiliaries = read_formula(formula, rows, namespace)
    if () not in auxiliaries.terms:
        raise ValueError("The formula needs its intercept. Remove '0 +' or '- 1' from it.")
    rows, keep = _usable(rows, outcome.values, inside, auxiliaries.any_missing, outcome.name)
    exog, spec = auxiliaries.build(keep)
    names = spec.column_names[1:]
    known.check_given(names, design is not None)
    sample = Categories.of(auxiliaries, keep, spec, not getattr(formula, "drop_cols", ()))
    if known.frame is not None:
        spec.check_transferable()
        population = populations.from_frame(known.frame, sample, exog)
    else:
        means = {} if known.means is None else known.means
        population = margins.from_means(means, populations.read_size(known.size), sample)
    rows, domain, labels = _domains(rows, by, inside[keep], bool(names), design)
    loss = _loss(rows, design, by, inside, labels, math.isfinite(population.size or math.inf))
    fields = {"endog": outcome.values[keep], "endog_name": outcome.name, "formula": formula}
    return _inputs(
        known,
        population,
        exog,
        spec.column_names,
        sample,
        rows,
        design,
        domain=domain,
        names=labels,
        loss=loss,
        **fields,
    )


def _inputs(
    known: Known,
    population: Population,
    exog: FloatArray,
    columns: list[str],
    sample: Categories | None,
    rows: Rows,
    design: Design | None,
    **fields: Any,
) -> PermutationInputs:
    spec, means = None if sample is None else sample.spec, np.append(1, population.means)
    population, kept = populations.independent(population, exog, columns, spec)
    if sample is not None:
        sample.unpopulated(exog, means, kept)
    if len(kept) < len(columns):
        exog, columns, spec = exog[:, kept], [columns[j] for j in kept], None
    fields |= {
        "rows": rows,
        "spec": spec,
        "design": bind(design, rows, share=True, outcome=fields["endog"]),
    }
    population = known.finish(population, exog, columns[1:], spec)
    return PermutationInputs(exog=exog, exog_names=columns, population=population, **fields)


def _without_constant(matrix: FloatArray, names: list[str]) -> tuple[FloatArray, list[str]]:
    constant = constant_column(matrix)
    if constant is None or np.fmax.reduce(matrix[:, constant]) != 1:
        return matrix, names
    return np.delete(matrix, constant, axis=1), names[:constant] + names[constant + 1 :]


def _array_population(known: Known, exog: FloatArray, names: list[str]) -> Population:
    if known.frame is not None:
        frame = known.frame
        if not isinstance(frame, np.ndarray | list | pd.Series) and not hasattr(frame, "dtype"):
            frame = as_frame(frame, "population").rename(columns=str)
            # Only auxiliaries that had no names of their own are matched by position.
            if set(names) <= set(frame.columns) or not all(
                re.fullmatch(r"x?\d+", n) for n in names
            ):
                frame = pd.DataFrame({name: get_column(frame, name) for name in names}, frame.index)
        if not names:
            return Population(np.empty(0), float(len(frame)))
        matrix, _ = _without_constant(*read_matrix("population", frame, rows_of_arrays(frame), "x"))
        if matrix.shape[1] != len(names):
            raise ValueError(
                f"population needs the columns {listed(names)}; got {matrix.shape[1]}."
            )
        return populations.from_blocks([matrix], names, exog[:, 1:].mean(axis=0))
    given = [] if known.means is None else known.means
    if isinstance(given, Mapping | pd.Series) and not isinstance(
        getattr(given, "index", None), pd.RangeIndex
    ):
        margins.warn_of_unused("population_means", (x for x in dict(given) if x not in names))
        given = [dict(given).get(name, math.nan) for name in names]
    means = np.ravel(given).astype(float)
    means = means[1:] if len(means) == len(names) + 1 and means[0] == 1 else means
    if len(means) != len(names) or not np.isfinite(means).all():
        raise ValueError(f"population_means needs a finite mean for each of {listed(names, 12)}.")
    return Population(means, populations.read_size(known.size))


def from_arrays(
    endog: Any, exog: Any, known: Known, by: PerRow, design: Design | None
) -> PermutationInputs:
    rows = drop_weightless(rows_of_arrays(endog, exog), design)
    values, endog_name = read_outcome(endog, rows)
    matrix: FloatArray = np.empty((len(values), 0))
    names: list[str] = []
    if exog is not None:
        matrix, names = _without_constant(*read_matrix("exog", exog, rows, "x"))
    inside = np.ones(len(values), dtype=bool)
    rows, keep = _usable(rows, values, inside, any_missing(matrix), endog_name)
    matrix = np.column_stack([np.ones(keep.sum()), matrix[keep]])
    known.check_given(names, design is not None)
    rows, domain, labels = _domains(rows, by, inside[keep], bool(names), design)
    population = _array_population(known, matrix, names)
    loss = _loss(rows, design, by, inside, labels, math.isfinite(population.size or math.inf))
    fields = {"endog": values[keep], "endog_name": endog_name, "domain": domain, "names": labels}
    return _inputs(
        known, population, matrix, ["const", *names], None, rows, design, loss=loss, **fields
    )

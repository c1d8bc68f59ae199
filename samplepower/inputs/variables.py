"""A regression's variables, from a formula or from arrays, before a model chooses its rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.terms import Outcome, Terms, check_terms, read_formula, read_terms
from samplepower.inputs.frames.labels import read_groups
from samplepower.inputs.frames.rows import Rows, any_missing, is_dask, read_matrix, read_outcome
from samplepower.inputs.partitions.clusters import Extras
from samplepower.inputs.partitions.digest import Digest
from samplepower.inputs.partitions.stream import Stream
from samplepower.numerics.rows import has_nan, nan_mask

_MOST_LEVELS = 20


@dataclass(frozen=True)
class Matrix:
    """An array constructor's argument, with what a model asks of a formula's ``Terms``."""

    values: FloatArray
    names: list[str]
    #: The columns of the data behind each, if they are not themselves such columns.
    uses: Mapping[str, Collection[str]] | None = None
    #: Where each is missing, if that is known already.
    missing: Mapping[str, BoolArray] | None = None

    @cached_property
    def gaps(self) -> dict[str, BoolArray]:
        if self.missing is not None:
            return {name: mask for name, mask in self.missing.items() if mask.any()}
        columns = zip(self.names, self.values.T, strict=True)
        return {name: np.isnan(column) for name, column in columns if has_nan(column)}

    @cached_property
    def any_missing(self) -> BoolArray:
        return any_missing(self.values)

    @property
    def all_missing(self) -> BoolArray:
        """The rows that lack every column that is not constant."""
        missing = np.ones(len(self.values), dtype=bool)
        for column in self.values.T:
            if np.fmin.reduce(column) < np.fmax.reduce(column):
                missing &= np.isnan(column)
        return missing


@dataclass(frozen=True)
class Variables:
    """The outcome, the predictors and any auxiliaries, on each of the kept ``rows``."""

    rows: Rows
    outcome: Outcome
    predictors: Terms | Matrix
    auxiliary: Terms | Matrix | None = None
    formula: str | None = None

    @classmethod
    def of_arrays(cls, rows: Rows, endog: Any, exog: Any, auxiliary: Any = None) -> Variables:
        values, name = read_outcome(endog, rows)
        predictors = Matrix(*read_matrix("exog", exog, rows, "x"))
        others = (
            None if auxiliary is None else Matrix(*read_matrix("auxiliary", auxiliary, rows, "z"))
        )
        return cls(rows, Outcome(name, values, {name}, True), predictors, others)

    @classmethod
    def of_formula(
        cls,
        rows: Rows,
        formula: str,
        namespace: Mapping[str, Any],
        auxiliary: str | Sequence[str] | None = None,
        *,
        check: Callable[[int], None] | None = None,
    ) -> Variables:
        if auxiliary is not None:
            check_terms("auxiliary", auxiliary, rows, namespace)
        outcome, predictors = read_formula(formula, rows, namespace, check=check)
        if auxiliary is None:
            return cls(rows, outcome, predictors, None, formula)
        others = read_terms("auxiliary", auxiliary, rows, namespace, check=check)
        return cls(rows, outcome, predictors, others.without(predictors), formula)

    @property
    def sides(self) -> list[Terms | Matrix]:
        return [self.predictors] if self.auxiliary is None else [self.predictors, self.auxiliary]

    @property
    def terms(self) -> list[Terms]:
        """The sides, if they come from a formula."""
        return [side for side in self.sides if isinstance(side, Terms)]

    @property
    def gaps(self) -> dict[str, BoolArray]:
        """The rows in which the outcome, and each predictor, is missing."""
        name = self.outcome.name
        return {name: nan_mask(self.outcome.values)} | {
            k: v for k, v in self.predictors.gaps.items() if k != name
        }

    @property
    def surrogate_gaps(self) -> dict[str, BoolArray]:
        return {} if self.auxiliary is None else self.auxiliary.gaps

    @property
    def uses(self) -> Mapping[str, Collection[str]]:
        """The columns of the data behind each variable."""
        found: dict[str, Collection[str]] = {}
        for side in self.sides:
            if isinstance(side, Matrix):
                found |= side.uses or {name: {name} for name in side.names}
            else:
                found |= {code: set(x.expression.columns) for code, x in side.factors.items()}
        return found | {self.outcome.name: self.outcome.variables}

    def telling(self) -> dict[str, FloatArray]:
        """The outcome and the surrogates, which show whether some rows differ in what matters."""
        side, found = self.auxiliary, {self.outcome.name: self.outcome.values}
        if not self.outcome.name and isinstance(self.predictors, Matrix):
            # A statistic has no outcome, and all its columns matter alike.
            found = dict(zip(self.predictors.names, self.predictors.values.T, strict=True))
        if isinstance(side, Matrix):
            return found | dict(zip(side.names, side.values.T, strict=True))
        for code, factor in side.factors.items() if side else ():
            if factor.levels is None:
                found[code] = factor.values[:, 0]
            for j, level in enumerate((factor.levels or [])[:_MOST_LEVELS]):
                found[f"{code}[{level}]"] = np.where(factor.missing, np.nan, factor.values == j)
        return found

    def fields(self, keep: BoolArray) -> dict[str, Any]:
        """The fields that every model's inputs have, on the rows where ``keep`` is true."""
        exog, names, spec = _built(self.predictors, keep)
        endog, name = self.outcome.values, self.outcome.name
        outcome = {"endog": endog if keep.all() else endog[keep], "endog_name": name}
        return outcome | {"exog": exog, "exog_names": names, "formula": self.formula, "spec": spec}

    def auxiliaries(self, keep: BoolArray) -> tuple[FloatArray, list[str], DesignSpec | None]:
        """Their columns and names, without a constant, and how a formula built them."""
        if self.auxiliary is None:
            return np.empty((np.count_nonzero(keep), 0)), [], None
        columns, names, spec = _built(self.auxiliary, keep, 1)
        return (columns, names, None) if spec is None else (columns, names[1:], spec)


def _built(
    side: Terms | Matrix, keep: BoolArray, first: int = 0
) -> tuple[FloatArray, list[str], DesignSpec | None]:
    if isinstance(side, Matrix):
        return side.values if keep.all() else side.values[keep], side.names, None
    columns, spec = side.build(keep, first)
    return columns, spec.column_names, spec


@dataclass(frozen=True)
class Opened:
    """A frame of any kind, as ``rows`` that a model can read and check as it would in memory.

    ``arguments`` are the model's per-row arguments, in the form that those rows take them.
    """

    rows: Rows
    arguments: Mapping[str, Any]
    stream_of: Callable[..., Stream] | None = None

    @classmethod
    def of(
        cls,
        data: Any,
        formula: str | list[str],
        auxiliary: str | Sequence[str] | None,
        namespace: Mapping[str, Any],
        subset: PerRow,
        design: object,
        strata: Mapping[str, PerRow] | None = None,
        **numbers: PerRow,
    ) -> Opened:
        if not is_dask(data):
            return cls(Rows.of(data, subset), {**numbers, **(strata or {})})
        if design is not None:
            raise ValueError(
                "design= cannot be used with a Dask frame, whose rows are never in memory "
                "together. Leave it out, or fit data.compute() if that is small enough."
            )
        layers = {
            name: {
                f"{name}[{j}]": each
                for j, each in enumerate(x if isinstance(x, list | tuple) else [x])
            }
            for name, x in (strata or {}).items()
            if x is not None
        }
        labels = {key: each for x in layers.values() for key, each in x.items()}
        digest = Digest.of(data, formula, auxiliary, namespace, subset, numbers, labels)
        named = dict.fromkeys(strata or {}) | digest.arguments
        named |= {name: [named[key] for key in x] for name, x in layers.items()}
        return cls(digest.rows, named, partial(Stream.of, digest, formula, auxiliary, namespace))

    def source(
        self, kept: Rows, extras: Extras | None = None, groups: PerRow = None
    ) -> dict[str, Any]:
        """The fields of a model's inputs that locate the ``kept`` rows and their clusters."""
        if self.stream_of is None:
            return {"groups": None if groups is None else read_groups(kept, groups)}
        stream = self.stream_of(kept.kept, extras)
        return {"stream": stream if groups is None else stream.grouped(groups)}

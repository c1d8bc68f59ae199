"""What FIML and multiple imputation share: incomplete data in, and their normal likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from samplepower.base.errors import counted, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.terms import (
    caller_namespace,
    read_formula,
    read_terms,
    with_drop_cols,
)
from samplepower.inputs.frames.columns import Variable
from samplepower.inputs.frames.rows import Rows, is_dask, read_matrix, read_outcome, rows_of_arrays
from samplepower.inputs.partitions.digest import Digest, refuse_options
from samplepower.inputs.partitions.stream import Stream
from samplepower.matrix_sampling.normal.kernel import Problem, Solution, check_size
from samplepower.matrix_sampling.normal.partitioned import PartitionedPatterns
from samplepower.matrix_sampling.normal.patterns import Patterns, pair_counts
from samplepower.results.habits import Missing
from samplepower.results.model import Inputs, Model
from samplepower.sampling.designs.base import Design, bind, drop_weightless, refuse_negative

_Model = TypeVar("_Model", bound="MatrixSampledModel")
# A covariance that rests on fewer rows than this earns a warning.
_FEW_TOGETHER = 5


@stored("matrix_sampling.inputs")
@dataclass(frozen=True, kw_only=True)
class MatrixInputs(Inputs):
    """``variables`` holds the formula's raw columns, which imputation fills in on request."""

    auxiliary: FloatArray
    auxiliary_names: list[str]
    auxiliary_spec: DesignSpec | None = None
    outcome_variables: list[str] | None = None
    outcome_is_plain: bool = True
    variables: dict[str, Variable] | None = field(default=None, metadata={"per_row": True})


@dataclass(frozen=True)
class Source:
    """The raw variables behind a column, and whether the column is just that one variable."""

    variables: frozenset[str]
    is_plain: bool


class MatrixSampledModel(Model[MatrixInputs]):
    """A regression with values missing anywhere."""

    _keeps_variables: ClassVar[bool] = False
    _takes_dask: ClassVar[bool] = False

    def __init__(
        self, endog: Any, exog: Any, auxiliary: Any = None, *, design: Design | None = None
    ) -> None:
        rows = drop_weightless(rows_of_arrays(endog, exog, auxiliary), design)
        check_size(
            sum(math.prod(getattr(x, "shape", ())[1:]) for x in (exog, auxiliary) if x is not None)
        )
        endog, endog_name = read_outcome(endog, rows)
        exog, exog_names = read_matrix("exog", exog, rows, "x")
        extra: tuple[FloatArray, list[str]] = np.empty((len(endog), 0)), []
        if auxiliary is not None:
            extra = read_matrix("auxiliary", auxiliary, rows, "z")
        empty = np.isnan(endog)
        for name, column in zip(
            [endog_name, *exog_names, *extra[1]], [endog, *exog.T, *extra[0].T], strict=True
        ):
            if np.isnan(column).all():
                raise ValueError(f"{name!r} is missing in every row.")
            if np.fmin.reduce(column) < np.fmax.reduce(column):
                empty &= np.isnan(column)
        rows, keep = _drop_empty(rows, empty)
        kept = slice(None) if keep.all() else keep
        super().__init__(
            MatrixInputs(
                endog=endog[kept],
                exog=exog[kept],
                auxiliary=extra[0][kept],
                endog_name=endog_name,
                exog_names=exog_names,
                auxiliary_names=extra[1],
                rows=rows,
                design=bind(design, rows),
            )
        )

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        *,
        auxiliary: str | Sequence[str] | None = None,
        design: Design | None = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> _Model:
        """Build the model from a formula and a frame with missing values.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + x2 + C(g)"``. It needs an intercept.
        data : DataFrame
            Only rows in which every variable is missing are dropped. FIML takes a Dask frame too.
        auxiliary : str or list of str, optional
            Terms or columns that help to predict missing values but stay out of the regression.
        design : SurveyDesign or ReplicateDesign, optional
            How the rows were sampled, if not at random.
        subset : str, Series or array, optional
            A boolean mask, or index labels, of the rows to use.
        eval_env : int or mapping
            How many callers up to look for the formula's other names, or the names themselves.
        missing : {"drop", "none", "raise"}
            Rows that the method cannot use are dropped and counted, or with "raise" are an error.
            Incomplete rows that it can use always stay.
        drop_cols : list of str, optional
            Columns of the design matrix to leave out.
        """
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        digest = None
        if is_dask(data) and cls._takes_dask:
            refuse_options(design=design)
            digest = Digest.of(data, formula, auxiliary, namespace, subset)
        rows = digest.rows if digest else drop_weightless(Rows.of(data, subset), design)
        outcome, predictors = read_formula(formula, rows, namespace, check=check_size)
        helpers = None
        if auxiliary is not None:
            helpers = read_terms("auxiliary", auxiliary, rows, namespace, check=check_size)
            helpers = helpers.without(predictors)
        sides = [predictors] if helpers is None else [predictors, helpers]
        empty = np.isnan(outcome.values)
        for side in sides:
            empty &= side.all_missing
        rows, keep = _drop_empty(rows, empty)
        check_size(1 + sum(side.count_columns(keep) - 1 for side in sides))
        exog, spec = predictors.build(keep)
        extra, auxiliary_spec = (exog[:, :1], None) if helpers is None else helpers.build(keep)
        variables = None
        if cls._keeps_variables:
            used = outcome.variables.union(*(side.variables for side in sides))
            assert rows.frame is not None
            names = [name for name in rows.frame.columns if name in used]
            variables = {name: Variable.of(rows.take(name, name)) for name in names}
        inputs = MatrixInputs(
            endog=outcome.values[keep],
            exog=exog,
            auxiliary=extra[:, 1:],
            endog_name=outcome.name,
            exog_names=spec.column_names,
            auxiliary_names=auxiliary_spec.column_names[1:] if auxiliary_spec else [],
            rows=rows,
            formula=formula,
            spec=spec,
            auxiliary_spec=auxiliary_spec,
            outcome_variables=sorted(outcome.variables),
            outcome_is_plain=outcome.is_plain,
            variables=variables,
            design=bind(design, rows),
        )
        if digest is not None:
            inputs = inputs.streamed(Stream.of(digest, rows.kept, formula, auxiliary, namespace))
        return cls._from_state(inputs)._allowing(missing)

    @property
    def _intercept(self) -> FloatArray:
        if self._constant is None:
            raise ValueError(
                "The regression needs an intercept, because it is derived from means and "
                "covariances. Remove '0 +' or '- 1' from the formula, or add a constant to exog."
            )
        return self._constant

    @cached_property
    def _predictors(self) -> list[int]:
        """The columns of ``exog`` that, with a constant, span it."""
        redundant = self.data.const_idx
        if redundant is None:
            redundant = int(np.abs(self._intercept).argmax())
        return [j for j in range(len(self._inputs.exog_names)) if j != redundant]

    @property
    def _to_params(self) -> FloatArray:
        """The matrix from an intercept and the slopes of ``_predictors`` to ``params``."""
        return np.column_stack([self._intercept, np.eye(len(self._intercept))[:, self._predictors]])

    @cached_property
    def _problem(self) -> Problem:
        data, read = self._source, partial(_columns, self._predictors)
        names = [*(data.exog_names[j] for j in self._predictors), *data.auxiliary_names]
        check_size(len(names) + 1)
        if data.stream is None:
            patterns = Patterns.of(read(data))
        else:
            patterns = PartitionedPatterns.gathered(data.stream, read)
        if (observed := int(patterns.observed[-1])) <= len(names) + 1:
            raise ValueError(
                f"Too few rows: {data.endog_name!r} is observed in {counted(observed)}, and this "
                f"model needs at least {len(names) + 2}."
            )
        refuse_negative(data.design, "FIML or imputation")
        weights = None if data.design is None else data.design.unit_weights
        sources = self._sources[:-1]
        variables = frozenset().union(*(source.variables for source in sources))
        related = [[j for j, s in enumerate(sources) if name in s.variables] for name in variables]
        p = len(self._predictors)
        return Problem.of(patterns, [*names, data.endog_name], p, weights, related)

    @cached_property
    def _plain_solution(self) -> Solution:
        return self._problem.solve()

    @cached_property
    def _sources(self) -> list[Source]:
        """Where each of the likelihood's variables comes from."""
        data = self._inputs
        exog = _sources(data.spec, data.exog_names)
        names = ["Intercept", *data.auxiliary_names]
        outcome = Source(
            frozenset(data.outcome_variables or [data.endog_name]), data.outcome_is_plain
        )
        return [
            *(exog[j] for j in self._predictors),
            *_sources(data.auxiliary_spec, names)[1:],
            outcome,
        ]

    def _sparse_pairs(self) -> list[str]:
        """Warn of a covariance that rests on very few rows, and return the warning as a note."""
        patterns, names = self._problem.patterns, self._problem.names
        together = pair_counts(patterns.masks, patterns.sizes)
        i, j = divmod(int((together + np.eye(len(names)) / 2).argmin()), len(names))
        if together[i, j] >= min(_FEW_TOGETHER, patterns.sizes.sum()):
            return []
        note = (
            f"{names[i]!r} and {names[j]!r} are observed together in only "
            f"{counted(int(together[i, j]))}, too few for the standard errors to be trusted."
        )
        warn(note)
        return [note]

    def loglike(self, params: Any) -> float:
        """The normal log-likelihood of all observed values, outcome and predictors alike.

        It is maximised over everything but the coefficients ``params``. With a design it is the
        weighted pseudo-likelihood.
        """
        solution = self._plain_solution
        return solution.loglike - solution.loglike_drop(self._to_params, self._check_params(params))


def _columns(predictors: list[int], rows: Any) -> list[FloatArray]:
    """The likelihood's variables, on the rows of some inputs or of a piece of a Dask frame."""
    return [*(rows.exog[:, j] for j in predictors), *rows.auxiliary.T, rows.endog]


def _drop_empty(rows: Rows, empty: BoolArray) -> tuple[Rows, BoolArray]:
    return rows.drop_each({"with no observed value": empty})


def _sources(spec: DesignSpec | None, names: list[str]) -> list[Source]:
    if spec is None:
        return [Source(frozenset([name]), True) for name in names]
    sources = []
    for term in spec.terms:
        factors = [spec.factors[code] for code in term.factors]
        variables = frozenset(name for factor in factors for name in factor.expression.columns)
        plain = len(factors) == 1 and factors[0].levels is None and factors[0].expression.is_bare
        sources += [Source(variables, plain)] * (term.stop - term.start)
    return sources

"""What FIML and multiple imputation share: incomplete data in, and their normal likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.inputs.frames.columns import Variable
from samplepower.inputs.frames.rows import as_frame, rows_of_arrays
from samplepower.inputs.partitions.source import Block
from samplepower.inputs.variables import Opened, Variables
from samplepower.matrix_sampling.normal.excerpt import Columns, read_patterns
from samplepower.matrix_sampling.normal.kernel import Problem, Solution, check_size
from samplepower.matrix_sampling.normal.patterns import pair_counts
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

    #: Whether the raw columns are kept, which needs a frame in memory.
    _keeps_variables: ClassVar[bool] = False

    def __init__(
        self, endog: Any, exog: Any, auxiliary: Any = None, *, design: Design | None = None
    ) -> None:
        rows = drop_weightless(rows_of_arrays(endog, exog, auxiliary), design)
        check_size(
            sum(math.prod(getattr(x, "shape", ())[1:]) for x in (exog, auxiliary) if x is not None)
        )
        variables = Variables.of_arrays(rows, endog, exog, auxiliary)
        for side in variables.sides:
            for name, missing in (side.gaps | variables.gaps).items():
                if missing.all():
                    raise ValueError(f"{name!r} is missing in every row.")
        super().__init__(self._read(variables, design))

    @classmethod
    def _read(cls, variables: Variables, design: Design | None) -> MatrixInputs:
        outcome, sides, raw = variables.outcome, variables.terms, None
        empty = np.isnan(outcome.values)
        for side in variables.sides:
            empty &= side.all_missing
        rows, keep = variables.rows.drop_each({"with no observed value": empty})
        check_size(1 + sum(side.count_columns(keep) - 1 for side in sides))
        fields, (auxiliary, names, spec) = variables.fields(keep), variables.auxiliaries(keep)
        if cls._keeps_variables and rows.frame is not None:
            used = outcome.variables.union(*(side.variables for side in sides))
            raw = {
                name: Variable.of(rows.take(name, name))
                for name in rows.frame.columns
                if name in used
            }
        return MatrixInputs(
            rows=rows,
            auxiliary=auxiliary,
            auxiliary_names=names,
            auxiliary_spec=spec,
            outcome_variables=sorted(outcome.variables),
            outcome_is_plain=outcome.is_plain,
            variables=raw,
            design=bind(design, rows),
            **fields,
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
        subset, eval_env, missing, drop_cols : optional
            As in ``DoubleSamplingOLS.from_formula``.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        namespace = caller_namespace(eval_env)
        data = as_frame(data) if cls._keeps_variables else data
        opened = Opened.of(data, formula, auxiliary, namespace, subset, design)
        rows = drop_weightless(opened.rows, design)

        inputs = cls._read(
            Variables.of_formula(rows, formula, namespace, auxiliary, check=check_size), design
        )
        return cls._from_call(inputs.sourced(opened.source(inputs.rows)), arguments)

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

    @property
    def _columns(self) -> Columns:
        return partial(_columns, self._predictors)

    @cached_property
    def _problem(self) -> Problem:
        data = self._inputs
        names = [*(data.exog_names[j] for j in self._predictors), *data.auxiliary_names]
        check_size(len(names) + 1)
        patterns = read_patterns(self._source, self._columns)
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

    def _sparse_pairs(self) -> list[Diagnostic]:
        """A covariance that rests on very few rows."""
        patterns, names = self._problem.patterns, self._problem.names
        together = pair_counts(patterns.masks, patterns.sizes)
        i, j = divmod(int((together + np.eye(len(names)) / 2).argmin()), len(names))
        if together[i, j] >= min(_FEW_TOGETHER, patterns.sizes.sum()):
            return []
        message = (
            f"{names[i]!r} and {names[j]!r} are observed together in only "
            f"{counted(int(together[i, j]))}, too few for the standard errors to be trusted."
        )
        return [
            Diagnostic("sparse_pair", message, [names[i], names[j]], together[i, j], _FEW_TOGETHER)
        ]

    def loglike(self, params: Any) -> float:
        """The normal log-likelihood of all observed values, outcome and predictors alike.

        It is maximised over everything but the coefficients ``params``. With a design it is the
        weighted pseudo-likelihood.
        """
        solution = self._plain_solution
        return solution.loglike - solution.loglike_drop(self._to_params, self._check_params(params))


def _columns(predictors: list[int], rows: Block) -> list[FloatArray]:
    """The likelihood's variables."""
    return [*(rows.exog[:, j] for j in predictors), *rows.auxiliary.T, rows.endog]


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

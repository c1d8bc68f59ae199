"""The base of every model: checked inputs, presented as a statsmodels model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from samplepower.base import storage
from samplepower.base.checks import check_option
from samplepower.base.errors import counted
from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.inference.errors import Errors
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import ASKED_FOR, Rows, constant_column
from samplepower.inputs.partitions.source import Arrays, Block, Source
from samplepower.results.habits import Missing, explaining
from samplepower.results.methods import written_call


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A model's data after checking. Every array field has one entry for each kept row."""

    endog: FloatArray
    exog: FloatArray
    endog_name: str
    exog_names: list[str]
    rows: Rows
    formula: str | None = None
    spec: DesignSpec | None = None
    #: The survey design, tied to the kept rows: a ``DesignVariance``.
    design: Any = field(default=None, metadata={"per_row": True})
    #: The position of the constant column, recorded when the rows are removed.
    constant: int | None = None
    #: For a Dask frame, the ``Stream`` of its rows. The arrays are then empty.
    stream: Any = field(default=None, metadata={"per_row": True, "saved": False})
    #: Each row's cluster, if whole clusters were measured.
    groups: IntArray | None = None
    #: How the model was built, as it would be typed after the name of its class.
    call: str = ""

    def without_rows(self: _Inputs, constant: int | None) -> _Inputs:
        empty: dict[str, Any] = {"constant": constant}
        for each in fields(self):
            if each.metadata.get("per_row"):
                empty[each.name] = None
            elif isinstance(value := getattr(self, each.name), np.ndarray):
                empty[each.name] = value[:0].copy()
        rows = Rows(pd.RangeIndex(0), np.arange(0), self.rows.dropped, notes=self.rows.notes)
        return replace(self, rows=rows, **empty)

    def sourced(self: _Inputs, source: dict[str, Any]) -> _Inputs:
        """These inputs with ``Opened.source``. A Dask frame's digest gives way to its stream."""
        bare = self.without_rows(constant_column(self.exog)) if "stream" in source else self
        return replace(bare, **source)

    def block(self) -> Block:
        """The rows in memory."""
        nobs, given = len(self.endog), vars(self).get
        weights = np.broadcast_to(1.0, nobs) if self.design is None else self.design.unit_weights
        optional = (
            given(name) for name in ("offset", "subsample_prob", "strata", "groups", "later_draws")
        )
        return Block(
            self.endog, self.exog, given("auxiliary", self.exog[:, :0]), weights, *optional
        )


_Inputs = TypeVar("_Inputs", bound=Inputs)
_Model = TypeVar("_Model", bound="Model[Any]")


class Model(storage.Copyable, LikelihoodModel, Generic[_Inputs]):
    """A statsmodels model that may hold NaN, and that pickles as plain values."""

    def __init__(self, inputs: _Inputs) -> None:
        self._inputs = inputs
        # statsmodels refuses NaN while it looks for a constant, so that search is done here.
        super().__init__(inputs.endog, inputs.exog, hasconst=False)
        data_class: type = type(self.data)
        self.data.__class__ = explaining(data_class)
        self.data.ynames, self.data.xnames = inputs.endog_name, list(inputs.exog_names)
        self.data.param_names, self.formula = list(self._param_names), inputs.formula
        self.data.const_idx = constant_column(inputs.exog) if len(inputs.endog) else inputs.constant
        self.k_constant = self.data.k_constant = int(self.data.const_idx is not None)

    @property
    def _param_names(self) -> list[str]:
        return self._inputs.exog_names

    @classmethod
    def _from_state(cls: type[_Model], inputs: Any, missing: Missing = "drop") -> _Model:
        """The model, unless ``missing="raise"`` and rows were dropped for their missing values."""
        check_option("missing", missing, Missing)
        lost = [
            f"{counted(count)} {reason}"
            for reason, count in inputs.rows.dropped.items()
            if reason not in ASKED_FOR
        ]
        if lost and missing == "raise":
            raise ValueError(f"missing='raise', and the model cannot use {', '.join(lost)}.")
        model = cls.__new__(cls)
        Model.__init__(model, inputs)
        return model

    @classmethod
    def _from_call(cls: type[_Model], inputs: Any, given: Mapping[str, Any]) -> _Model:
        """The model that ``from_formula`` builds when it is ``given`` these arguments."""
        call = ".from_formula" + written_call(cls.from_formula, given)
        return cls._from_state(replace(inputs, call=call), given["missing"])

    def _constructor_state(self) -> dict[str, Any]:
        return {"inputs": self._inputs}

    def __reduce__(self) -> Any:
        return storage.reduce(self)

    @property
    def _data(self) -> _Inputs:
        """The inputs, for work that needs their rows."""
        if self._inputs.stream is not None:
            raise ValueError(
                "This needs every row in memory, and a fit to a Dask frame holds none. "
                "results.predict(frame) gives the fitted values as a lazy Series. For anything "
                "else, fit a part of the frame in pandas, with all the measured rows in it."
            )
        if not len(self._inputs.endog):
            raise ValueError(
                "This needs the data, which remove_data has removed, as saving does for a fit to a "
                "Dask frame. Fit again."
            )
        return self._inputs

    @property
    def _has_source(self) -> bool:
        """Whether the rows can be read, from memory or from a Dask frame."""
        return self._inputs.stream is not None or len(self._inputs.endog) > 0

    @cached_property
    def _source(self) -> Source:
        """The rows, for work that can read them from anywhere."""
        return self._inputs.stream or Arrays(self._data.block(), self._inputs.rows)

    def _errors(
        self,
        offered: Any,
        cov_type: str | None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
    ) -> Errors:
        """Read the arguments of ``fit`` that ask for one of the ``offered`` covariances."""
        return Errors.read(
            self._source, self._inputs.design, offered, cov_type, groups, cov_kwds, small_sample
        )

    @cached_property
    def _constant(self) -> FloatArray | None:
        """The combination of ``exog``'s columns that equals 1, if there is one."""
        exog, position = self._source.examples.exog, self.data.const_idx
        weights = np.zeros(exog.shape[1])
        if position is not None:
            weights[position] = 1 / np.fmax.reduce(exog[:, position])
            return weights
        # A factor coded without a reference level has the constant among its columns.
        missing = np.isnan(exog)
        for mask in {column.tobytes(): column for column in missing.T}.values():
            group = np.flatnonzero((missing == mask[:, None]).all(axis=0))
            block = exog[np.ix_(~mask, group)]
            solution = np.linalg.lstsq(block, np.ones(len(block)), rcond=None)[0]
            if np.allclose(block @ solution, 1, rtol=0, atol=1e-10):
                weights[group] = solution * (np.abs(solution * block).max(axis=0) > 1e-10)
                return weights
        return None

    def _without_data(self: _Model) -> _Model:
        return self._from_state(self._inputs.without_rows(self.data.const_idx))

    def _check_params(self, params: Any) -> FloatArray:
        names = self._param_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(names),):
            raise ValueError(f"params must hold {len(names)} values; got shape {values.shape}.")
        return values

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """The linear predictor for a design matrix, by default the model's own."""
        if self._param_names != self._inputs.exog_names:
            raise TypeError(f"The parameters of {type(self).__name__} do not predict single rows.")
        matrix = self._data.exog if exog is None else np.asarray(exog, dtype=float)
        return matrix @ self._check_params(params)

    def score(self, params: Any) -> FloatArray:
        """The gradient of ``loglike``, by central differences."""
        return np.ravel(
            numdiff.approx_fprime(self._check_params(params), self.loglike, centered=True)
        )

    def hessian(self, params: Any) -> FloatArray:
        """The second derivatives of ``loglike``, by central differences."""
        return numdiff.approx_hess3(self._check_params(params), self.loglike)

    def information(self, params: Any) -> FloatArray:
        """The observed information, which is minus ``hessian``."""
        return -self.hessian(params)


class FittedModel(Model[_Inputs]):
    """The model behind results that a function or another class gives, with nothing to choose."""

    _found: tuple[Any, Any] | None = None

    def fit(self) -> Any:
        """Those results again."""
        if self._found is None:
            raise ValueError("This needs the data, which remove_data has removed.")
        kind, fit = self._found
        return kind(self, fit)

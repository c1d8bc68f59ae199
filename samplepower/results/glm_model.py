"""What generalised linear models share: ``family``, ``offset``, ``exposure`` and their checks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.estimators.glm import FamilyName, inverse_link
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import Rows
from samplepower.results.model import Inputs, Model

_FAMILIES: dict[FamilyName, Any] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
}
LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}


def read_family(family: Any) -> FamilyName:
    """The name of a family that is given by name, or as statsmodels' object or class."""
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    for name, cls in _FAMILIES.items():
        if isinstance(family, str) and family.lower() == name:
            return name
        if isinstance(family, cls):
            if (found := type(family.link).__name__).lower() != LINKS[name]:
                raise ValueError(
                    f"The {name} family is fitted with its {LINKS[name]} link only; got {found}."
                )
            return name
    found = type(family).__name__ if isinstance(family, families.Family) else repr(family)
    raise ValueError(
        f"family must be one of {listed(get_args(FamilyName))}, or statsmodels' object for one of "
        f"them; got {found}. The errors are robust, so 'poisson' serves for overdispersed counts."
    )


def check_outcome(
    family: FamilyName, endog: FloatArray, name: str, nobs: int | None = None
) -> None:
    """Refuse values that the family cannot have, and an outcome with no events. NaN is skipped."""
    low, high = np.fmin.reduce(endog), np.fmax.reduce(endog)
    if family == "binomial" and (low < 0 or high > 1):
        raise ValueError(
            f"A binomial outcome lies between 0 and 1, but {name!r} runs from {low:g} to {high:g}. "
            "Set any code for no answer to NaN first, or it will count as a non-event. Then write "
            f"I({name} == ...) with the code of the event."
        )
    if family == "poisson" and low < 0:
        raise ValueError(f"A Poisson outcome cannot be negative, but {name!r} reaches {low:g}.")
    if family != "gaussian" and (high == 0 or (family == "binomial" and low == 1)):
        nobs = nobs or int((~np.isnan(endog)).sum())
        raise ValueError(
            f"There are no {'events' if high == 0 else 'non-events'}: {name!r} is {high:g} in all "
            f"{counted(nobs)} where it is observed, so the coefficients "
            "are infinite. Measure more rows."
        )


def read_offset(
    rows: Rows, family: FamilyName, offset: PerRow = None, exposure: PerRow = None
) -> FloatArray | None:
    """``offset`` plus the log of ``exposure`` on the kept rows; NaN where either is missing."""
    if exposure is not None and family != "poisson":
        raise ValueError(f"exposure is for family='poisson', not {family!r}. Use offset.")
    total = None
    for name, value in (("offset", offset), ("exposure", exposure)):
        if value is None:
            continue
        if not isinstance(value, str) and np.ndim(value) == 0:
            value = np.full(len(rows.index), value)
        values = rows.take_floats(name, value)
        if name == "exposure":
            if (bad := values <= 0).any():
                raise ValueError(
                    f"exposure must be positive, but is not in {counted(rows.count(bad))}, such as "
                    f"{listed(rows.labels[bad][:3])}. Leave out rows that were never at risk."
                )
            values = np.log(values)
        total = values if total is None else total + values
    return total


def offset_sources(offset: PerRow, exposure: PerRow) -> dict[str, str | None]:
    """Which of the two arguments were given, each with its column's name if it was named."""
    given = {"offset": offset, "exposure": exposure}
    return {k: v if isinstance(v, str) else None for k, v in given.items() if v is not None}


def formula_variables(spec: DesignSpec | None, rows: Rows) -> dict[str, Any] | None:
    """A copy of the columns that a formula reads, on the kept rows, for marginal effects."""
    if spec is None or rows.frame is None or not set(spec.variables) <= set(rows.frame.columns):
        return None
    return {name: rows.take(name, name).array.copy() for name in spec.variables}


def glm_fields(
    family: FamilyName,
    offset: FloatArray | None,
    offsets: Mapping[str, PerRow],
    keep: BoolArray,
    fields: Mapping[str, Any],
) -> dict[str, Any]:
    """What ``GLMInputs`` add to the other ``fields``, on the rows where ``keep`` is true."""
    return {
        "family": family,
        "offset": None if offset is None else offset[keep],
        "offset_sources": offset_sources(**offsets),
        "variables": formula_variables(fields["spec"], fields["rows"]),
    }


@dataclass(frozen=True, kw_only=True)
class GLMInputs(Inputs):
    family: FamilyName
    #: From ``read_offset``, ``offset_sources`` and ``formula_variables``.
    offset: FloatArray | None = None
    offset_sources: dict[str, str | None] = field(default_factory=dict)
    variables: dict[str, Any] | None = field(default=None, metadata={"per_row": True})


_Inputs = TypeVar("_Inputs", bound=GLMInputs)


def _plain(values: Any) -> Any:
    series = pd.Series(values)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    return series.astype(object).where(series.notna(), None).to_numpy()


class GLMModel(Model[_Inputs]):
    """A model whose mean is the inverse link of its linear predictor and offset."""

    @property
    def family(self) -> Any:
        """statsmodels' object for the family."""
        return _FAMILIES[self._inputs.family]()

    @property
    def offset(self) -> FloatArray | None:
        """The offset, with the log of the exposure added."""
        return self._inputs.offset

    def _constructor_state(self) -> dict[str, Any]:
        inputs = super()._constructor_state()["inputs"]
        variables = inputs.variables and {k: _plain(v) for k, v in inputs.variables.items()}
        return {"inputs": replace(inputs, variables=variables)}

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """The mean for the model's own rows, or for a design matrix with no offset."""
        eta = super().predict(params, exog)
        if exog is None and self.offset is not None:
            eta = eta + self.offset
        return inverse_link(self._inputs.family, eta)

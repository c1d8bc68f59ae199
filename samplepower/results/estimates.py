"""The model behind results that hold only estimates and their covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.frames.rows import Rows
from samplepower.results.fit import Fit
from samplepower.results.model import FittedModel, Inputs


def normal_loglike(errors: FloatArray, variances: FloatArray) -> float:
    """That of independent normal errors, among those that have a variance."""
    errors, variances = errors[variances > 0], variances[variances > 0]
    return float(-np.sum(errors**2 / variances + np.log(2 * np.pi * variances)) / 2)


@stored("survey_models.estimates_inputs")
@dataclass(frozen=True, kw_only=True)
class EstimatesInputs(Inputs):
    """``endog`` holds the estimates."""

    variances: FloatArray
    names: list[str]


@stored("SurveyEstimates")
class Estimates(FittedModel[EstimatesInputs]):
    """Each estimate is its parameter plus a normal error."""

    @classmethod
    def of(cls, fit: Fit, subject: str, dropped: dict[str, int], call: str = "") -> Estimates:
        count = len(fit.params)
        return cls._from_state(
            EstimatesInputs(
                endog=fit.params.copy(),
                exog=np.ones((count, 1)),
                endog_name=subject,
                exog_names=["const"],
                rows=Rows(pd.RangeIndex(count), np.arange(count), dropped),
                variances=np.diag(fit.cov).copy(),
                names=fit.names,
                call=call,
            )
        )

    @classmethod
    def from_formula(cls, formula: str, data: Any) -> Estimates:
        raise TypeError(
            "These estimates come from SurveyStats, DoubleSamplingStats or results.transform."
        )

    @property
    def _param_names(self) -> list[str]:
        return self._inputs.names

    def loglike(self, params: Any) -> float:
        """The working log-likelihood of independent normal estimates. No inference uses it."""
        data = self._data
        return normal_loglike(data.endog - self._check_params(params), data.variances)

"""Fit, plan and check studies that cannot measure everything on everyone."""

from samplepower import datasets
from samplepower.base.errors import (
    ConvergenceWarning,
    DroppedRowsWarning,
    InferenceWarning,
    SamplePowerWarning,
)
from samplepower.base.storage import load
from samplepower.double_sampling.model import DoubleSamplingOLS
from samplepower.double_sampling.power import DoubleSamplingPower
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.matrix_sampling.forms import MatrixDesign
from samplepower.matrix_sampling.hypotheses import RSquaredIncrease
from samplepower.matrix_sampling.imputation import MatrixSampledMI
from samplepower.matrix_sampling.imputation_results import MatrixSampledMIResults
from samplepower.matrix_sampling.model import MatrixSampledFIML
from samplepower.matrix_sampling.power import MatrixSamplingPower
from samplepower.matrix_sampling.results import MatrixSampledFIMLResults
from samplepower.simulation import simulate
from samplepower.survey.design import SurveyDesign
from samplepower.survey.replicates import ReplicateDesign

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DoubleSamplingOLS",
    "DoubleSamplingPower",
    "DoubleSamplingResults",
    "DroppedRowsWarning",
    "InferenceWarning",
    "MatrixDesign",
    "MatrixSampledFIML",
    "MatrixSampledFIMLResults",
    "MatrixSampledMI",
    "MatrixSampledMIResults",
    "MatrixSamplingPower",
    "RSquaredIncrease",
    "ReplicateDesign",
    "SamplePowerWarning",
    "SurveyDesign",
    "datasets",
    "load",
    "simulate",
]

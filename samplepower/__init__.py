"""Fit, plan and check studies that cannot measure everything on everyone."""

from samplepower import datasets
from samplepower.base.errors import (
    ConvergenceWarning,
    DroppedRowsWarning,
    InferenceWarning,
    SamplePowerWarning,
)
from samplepower.base.storage import load
from samplepower.base.transforms import hinge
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
from samplepower.permutation.cluster_means import predict_cluster_means
from samplepower.permutation.model import PermutationRegressionEstimator
from samplepower.permutation.power import PermutationRegressionPower
from samplepower.permutation.results import PermutationRegressionResults
from samplepower.power_curves.curve import PowerCurve
from samplepower.power_curves.power import SurveyPower
from samplepower.power_curves.sources import combine_sources
from samplepower.ratio.fieller import fieller
from samplepower.ratio.kernel import FiellerSet
from samplepower.ratio.model import RatioOfMeans
from samplepower.ratio.power import RatioOfMeansPower
from samplepower.ratio.results import RatioOfMeansResults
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
    "FiellerSet",
    "InferenceWarning",
    "MatrixDesign",
    "MatrixSampledFIML",
    "MatrixSampledFIMLResults",
    "MatrixSampledMI",
    "MatrixSampledMIResults",
    "MatrixSamplingPower",
    "PermutationRegressionEstimator",
    "PermutationRegressionPower",
    "PermutationRegressionResults",
    "PowerCurve",
    "RSquaredIncrease",
    "RatioOfMeans",
    "RatioOfMeansPower",
    "RatioOfMeansResults",
    "ReplicateDesign",
    "SamplePowerWarning",
    "SurveyDesign",
    "SurveyPower",
    "combine_sources",
    "datasets",
    "fieller",
    "hinge",
    "load",
    "predict_cluster_means",
    "simulate",
]

"""Fit, plan and check studies that cannot measure everything on everyone."""

from samplepower import _moved, datasets
from samplepower.base.errors import (
    ConvergenceWarning,
    DroppedRowsWarning,
    InferenceWarning,
    SamplePowerWarning,
)
from samplepower.base.storage import load
from samplepower.base.version import VERSION
from samplepower.double_sampling.glm.model import DoubleSamplingGLM
from samplepower.double_sampling.glm.planning.plan import DoubleSamplingGLMPlan
from samplepower.double_sampling.glm.planning.power import DoubleSamplingGLMPower
from samplepower.double_sampling.glm.results import DoubleSamplingGLMResults
from samplepower.double_sampling.model import DoubleSamplingOLS
from samplepower.double_sampling.planning.plan import DoubleSamplingPlan
from samplepower.double_sampling.planning.power import DoubleSamplingPower
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.estimators.protocol import Estimator
from samplepower.inference.selection.subsample import SubsampleSelection
from samplepower.inputs.formula.transforms import hinge
from samplepower.matrix_sampling.fiml.model import MatrixSampledFIML
from samplepower.matrix_sampling.fiml.results import MatrixSampledFIMLResults
from samplepower.matrix_sampling.imputation.model import MatrixSampledMI
from samplepower.matrix_sampling.imputation.results import MatrixSampledMIResults
from samplepower.matrix_sampling.planning.exploration import Exploration
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.hypotheses import RSquaredIncrease
from samplepower.matrix_sampling.planning.plan import MatrixSamplingPlan
from samplepower.matrix_sampling.planning.power import MatrixSamplingPower
from samplepower.matrix_sampling.results import IncompleteResults
from samplepower.permutation.cluster_means import ClusterMeans, predict_cluster_means
from samplepower.permutation.model import PermutationRegressionEstimator
from samplepower.permutation.planning.plan import PermutationPlan
from samplepower.permutation.planning.power import PermutationRegressionPower
from samplepower.permutation.results import PermutationRegressionResults
from samplepower.planning.plan import OptimalPlan
from samplepower.planning.power import StudyPower
from samplepower.power_curves.curve import CurveComparison, PowerCurve
from samplepower.power_curves.planning.plan import SurveyPlan
from samplepower.power_curves.planning.power import SurveyPower
from samplepower.power_curves.sources import CombinedSources, combine_sources
from samplepower.ratio.fieller import fieller
from samplepower.ratio.kernel import FiellerSet
from samplepower.ratio.model import RatioOfMeans
from samplepower.ratio.planning.plan import RatioPlan
from samplepower.ratio.planning.power import RatioOfMeansPower
from samplepower.ratio.results import RatioOfMeansResults
from samplepower.results.base import Results
from samplepower.results.coefficients import plot_coefficients
from samplepower.results.estimator import EstimatorModel, EstimatorResults
from samplepower.results.glm_effects import MarginalEffects
from samplepower.results.interop import to_marginaleffects, to_stargazer
from samplepower.results.regression import RegressionResults
from samplepower.results.transformed import TransformedResults
from samplepower.sampling.designs.calibrated import CalibratedDesign
from samplepower.sampling.designs.replicates import ReplicateDesign
from samplepower.sampling.designs.survey import SurveyDesign
from samplepower.sampling.phases import Phase
from samplepower.sampling.selection.results import SampleSelection
from samplepower.sampling.selection.sample import select_sample
from samplepower.simulation.results import SimulatedPower, SimulationResults
from samplepower.simulation.runner import simulate
from samplepower.survey_models.glm import SurveyGLM, SurveyGLMResults
from samplepower.survey_models.quantiles import SurveyQuantileResults
from samplepower.survey_models.results import SurveyStatsResults
from samplepower.survey_models.stats import SurveyStats
from samplepower.survey_models.tables import SurveyTableResults
from samplepower.survey_models.two_phase.results import (
    DoubleSamplingQuantileResults,
    DoubleSamplingStatsResults,
    DoubleSamplingTableResults,
)
from samplepower.survey_models.two_phase.stats import DoubleSamplingStats

__version__ = VERSION

__all__ = [
    "CalibratedDesign",
    "ClusterMeans",
    "CombinedSources",
    "ConvergenceWarning",
    "CurveComparison",
    "DoubleSamplingGLM",
    "DoubleSamplingGLMPlan",
    "DoubleSamplingGLMPower",
    "DoubleSamplingGLMResults",
    "DoubleSamplingOLS",
    "DoubleSamplingPlan",
    "DoubleSamplingPower",
    "DoubleSamplingQuantileResults",
    "DoubleSamplingResults",
    "DoubleSamplingStats",
    "DoubleSamplingStatsResults",
    "DoubleSamplingTableResults",
    "DroppedRowsWarning",
    "Estimator",
    "EstimatorModel",
    "EstimatorResults",
    "Exploration",
    "FiellerSet",
    "IncompleteResults",
    "InferenceWarning",
    "MarginalEffects",
    "MatrixDesign",
    "MatrixSampledFIML",
    "MatrixSampledFIMLResults",
    "MatrixSampledMI",
    "MatrixSampledMIResults",
    "MatrixSamplingPlan",
    "MatrixSamplingPower",
    "OptimalPlan",
    "PermutationPlan",
    "PermutationRegressionEstimator",
    "PermutationRegressionPower",
    "PermutationRegressionResults",
    "Phase",
    "PowerCurve",
    "RSquaredIncrease",
    "RatioOfMeans",
    "RatioOfMeansPower",
    "RatioOfMeansResults",
    "RatioPlan",
    "RegressionResults",
    "ReplicateDesign",
    "Results",
    "SamplePowerWarning",
    "SampleSelection",
    "SimulatedPower",
    "SimulationResults",
    "StudyPower",
    "SubsampleSelection",
    "SurveyDesign",
    "SurveyGLM",
    "SurveyGLMResults",
    "SurveyPlan",
    "SurveyPower",
    "SurveyQuantileResults",
    "SurveyStats",
    "SurveyStatsResults",
    "SurveyTableResults",
    "TransformedResults",
    "combine_sources",
    "datasets",
    "fieller",
    "hinge",
    "load",
    "plot_coefficients",
    "predict_cluster_means",
    "select_sample",
    "simulate",
    "to_marginaleffects",
    "to_stargazer",
]

_moved.keep_importable()

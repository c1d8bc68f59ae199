"""Fit, plan and check studies that cannot measure everything on everyone."""

from samplepower import datasets
from samplepower.base.errors import DroppedRowsWarning, InferenceWarning, SamplePowerWarning
from samplepower.base.storage import load
from samplepower.double_sampling.model import DoubleSamplingOLS
from samplepower.double_sampling.power import DoubleSamplingPower
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "DoubleSamplingOLS",
    "DoubleSamplingPower",
    "DoubleSamplingResults",
    "DroppedRowsWarning",
    "InferenceWarning",
    "SamplePowerWarning",
    "datasets",
    "load",
    "simulate",
]

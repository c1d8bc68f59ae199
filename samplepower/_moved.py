"""Module paths of earlier releases, which programs import and saved files name."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

#: Each old path under ``samplepower``, and the module that now holds its public names.
MOVED = {
    "base.planning": "planning.plan",
    "base.power": "planning.power",
    "base.regression": "results.regression",
    "base.results": "results.base",
    "base.transforms": "inputs.formula.transforms",
    "double_sampling.design": "double_sampling.planning.plan",
    "double_sampling.power": "double_sampling.planning.power",
    "double_sampling.selection": "inference.selection.subsample",
    "estimation.coefficients": "results.coefficients",
    "estimation.glm_effects": "results.glm_effects",
    "estimation.interop": "results.interop",
    "estimation.regression": "results.regression",
    "estimation.results": "results.base",
    "estimation.summary": "base.summary",
    "inputs.transforms": "inputs.formula.transforms",
    "matrix_sampling.design": "matrix_sampling.planning.plan",
    "matrix_sampling.exploration": "matrix_sampling.planning.exploration",
    "matrix_sampling.forms": "matrix_sampling.planning.forms",
    "permutation.design": "permutation.planning.plan",
    "permutation.power": "permutation.planning.power",
    "power_curves.design": "power_curves.planning.plan",
    "power_curves.power": "power_curves.planning.power",
    "ratio.plan": "ratio.planning.plan",
    "simulation_results": "simulation.results",
    "survey.calibration": "sampling.designs.calibrated",
    "survey.design": "sampling.designs.survey",
    "survey.replicates": "sampling.designs.replicates",
    "survey.selection": "sampling.selection.sample",
    "survey.selection_results": "sampling.selection.results",
}


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    if parent not in sys.modules:
        _register(parent, ModuleType(parent))
    sys.modules[path] = module
    setattr(sys.modules[parent], name, module)


def keep_importable() -> None:
    """Make each old path another name of its module."""
    for old, new in MOVED.items():
        _register(f"samplepower.{old}", importlib.import_module(f"samplepower.{new}"))

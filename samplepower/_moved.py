"""Module paths of earlier releases, which programs import and saved files name."""

from __future__ import annotations

import importlib
import sys

#: Each old path under ``samplepower``, and the module that now holds its classes.
MOVED = {
    "base.planning": "planning.plan",
    "base.power": "planning.power",
    "base.regression": "estimation.regression",
    "base.results": "estimation.results",
    "base.summary": "estimation.summary",
    "base.transforms": "inputs.transforms",
    "double_sampling.design": "double_sampling.planning.plan",
    "double_sampling.power": "double_sampling.planning.power",
    "matrix_sampling.design": "matrix_sampling.planning.plan",
    "matrix_sampling.exploration": "matrix_sampling.planning.exploration",
    "matrix_sampling.forms": "matrix_sampling.planning.forms",
    "permutation.design": "permutation.planning.plan",
    "permutation.power": "permutation.planning.power",
    "power_curves.design": "power_curves.planning.plan",
    "power_curves.power": "power_curves.planning.power",
    "ratio.plan": "ratio.planning.plan",
    "simulation_results": "simulation.results",
}


def keep_importable() -> None:
    """Make each old path another name of its module."""
    for old, new in MOVED.items():
        module = sys.modules[f"samplepower.{old}"] = importlib.import_module(f"samplepower.{new}")
        parent, _, name = f"samplepower.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)

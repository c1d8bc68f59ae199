"""Imports run one way, and the public names are the ones that we mean to keep."""

import ast
import inspect
import re
from pathlib import Path

import samplepower as sp

PACKAGE = Path(sp.__file__).parent
FAMILIES = {"double_sampling", "matrix_sampling", "permutation", "ratio", "power_curves"}


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/*.py"):
        part = path.parent.name
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        used = {
            node.module.split(".")[1] for node in nodes if node.module.startswith("samplepower.")
        }
        shared = {"survey", "simulation", "simulation_results"} if part in FAMILIES else set()
        assert used <= {part, "base", *shared}, path


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for name in sp.__all__:
        assert inspect.getdoc(getattr(sp, name))
        assert re.search(rf"samplepower\.{name}$", reference, re.MULTILINE), name

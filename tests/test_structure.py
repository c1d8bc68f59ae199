"""Imports run downward, released paths still import, and public names are documented."""

import ast
import configparser
import importlib
import inspect
import re
from collections import defaultdict
from functools import reduce
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import samplepower as sp
from samplepower._moved import MOVED
from tests.reference import FOLDER

ROOT = Path(__file__).parents[1]
PACKAGE = Path(sp.__file__).parent
SHARED = ["base", "numerics", "inputs", "estimators", "sampling", "inference", "results"]
SHARED += ["simulation", "planning"]
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/*.py"))


def imported(path):
    """The package's modules that a file imports, each as the parts of its path."""
    for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "samplepower")


def test_imports_run_one_way():
    for path in SOURCES:
        part = path.parts[0]
        above = SHARED[: SHARED.index(part)] if part in SHARED else SHARED
        assert {parts[0] for parts in imported(path)} <= {part, *above}, path


def test_fitting_never_imports_its_planning():
    for path in SOURCES:
        if "planning" not in path.parts:
            assert not any("planning" in parts for parts in imported(path)), path


@pytest.mark.parametrize("depth", [2, None], ids=["folders", "modules"])
def test_imports_have_no_cycle(depth):
    modules = {path.with_suffix("").parts for path in SOURCES}

    def node(parts):
        module = next(m for n in (len(parts), -1) if (m := tuple(parts[:n])) in modules)
        return module if depth is None else module[:-1][:depth]

    graph = defaultdict(set)
    for path in SOURCES:
        # A subfolder and the files beside it may use each other, as modules that have no cycle.
        edges = {node(parts) for parts in imported(path)}
        own = node(path.with_suffix("").parts)
        graph[own] |= {each for each in edges if each[: len(own)] != own[: len(each)]}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)  # it raises on a cycle


def test_no_family_knows_of_dask_or_of_its_caller():
    for path in SOURCES:
        text = (PACKAGE / path).read_text(encoding="utf-8")
        assert "_getframe" not in text, path
        if path.parts[0] not in ("inputs", "results", "sampling", "simulation"):
            assert not re.search(r"is_dask|\.stream\b|\bStream\b", text), path


def test_every_folder_is_built_into_the_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    folders = {".".join(["samplepower", *path.parts[:-1]]) for path in SOURCES}
    assert folders <= set(setup["options"]["packages"].split())


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in sp.__all__:
        assert inspect.getdoc(getattr(sp, name))
        assert re.search(rf"samplepower\.{name}$", reference, re.MULTILINE), name


@pytest.mark.parametrize("path", (FOLDER / "released_paths.txt").read_text().split())
def test_released_paths_still_import(path):
    parts = path.split(".")
    found = reduce(getattr, parts[1:], sp)
    at = next((j for j, part in enumerate(parts) if part[0].isupper()), len(parts) - 1)
    named = getattr(importlib.import_module(".".join(parts[:at])), parts[at])
    assert reduce(getattr, parts[at + 1 :], named) is found
    assert parts[1] == "datasets" or getattr(sp, parts[at]) is named


def test_the_source_uses_no_old_path():
    for path in SOURCES:
        assert not {".".join(parts[:-1]) for parts in imported(path)} & set(MOVED), path


def test_the_manual_lists_the_code_of_every_diagnostic():
    made = set()
    for path in PACKAGE.rglob("*.py"):
        pattern = r'\b(?:Diagnostic|flagged|flag|diagnostic)\(\s*"(\w+)"'
        made.update(re.findall(pattern, path.read_text(encoding="utf-8")))
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page.split("## Diagnostics")[1], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == made

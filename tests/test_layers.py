"""Imports run one way, the tests mirror the folders, and the public names are the promised ones."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

import fenics_robust_ocp as rocp

ROOT, PACKAGE = Path(__file__).parents[1], Path(rocp.__file__).parent
ORDER = """
    _version errors runtime kernels linalg backends spaces readers uncertainty statement optimisers
    discretization sweeps kkt preconditioner reduced results storage plotting
    engine sampling interface models __init__ cli __main__
"""
LAYERS = ORDER.split()


def names_imported(source, package):
    """The whole name of each, wherever it stands, without that of the package."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = ""
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                top, *inside = f"{base}.{alias.name}".lstrip(".").split(".")
                if top == PACKAGE.name:
                    yield tuple(inside)


def layers_imported(source, package):
    for inside in names_imported(source, package):
        yield inside[0] if inside and inside[0] in LAYERS else "__init__"


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("from ..interface.solver import Solver", "interface"),
        ("from .. import interface", "interface"),
        ("from .. import Solver", "__init__"),
        ("from .sparse import Matrix", "linalg"),
        ("def late():\n    import fenics_robust_ocp.kkt.system", "kkt"),
    ],
)
def test_every_way_to_import_is_seen(line, layer):
    assert list(layers_imported(line, "fenics_robust_ocp.linalg")) == [layer]


def test_each_part_imports_only_from_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for layer in layers_imported(path.read_text(), ".".join([PACKAGE.name, *parts[:-1]])):
            assert LAYERS.index(layer) <= LAYERS.index(parts[0]), f"{path} imports {layer}"


def test_no_imports_run_in_a_circle():
    paths = {own.relative_to(PACKAGE).with_suffix("").parts: own for own in PACKAGE.rglob("*.py")}
    needs = {}
    for parts, path in paths.items():
        names = names_imported(path.read_text(), ".".join([PACKAGE.name, *parts[:-1]]))
        needs[parts] = {own for name in names for own in (name, name[:-1]) if own in paths}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(paths)


def test_the_tests_have_the_folders_of_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"demos"} <= {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


def test_every_public_name_is_in_the_reference():
    documented = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / "api.md").read_text()))
    assert set(rocp.__all__) <= documented

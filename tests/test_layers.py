"""Imports run one way, and the public names are the promised ones."""

import ast
from pathlib import Path

import fenics_robust_ocp as rocp

PACKAGE = Path(rocp.__file__).parent
ORDER = """
    _version errors checks parallel kernels resources progress options compiling sparse lanczos
    shells outcome spaces views uncertainty risk forms quadrature preparation problem
    discretization backends kkt reduced result evaluation provenance io tessellation plot solution
    journal traps solver functions models __init__ cli __main__
"""
LAYERS = ORDER.split()


def test_each_part_imports_only_from_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in (name.split(".")[0] for name in names):
                    layer = name if name in LAYERS else "__init__"
                    assert LAYERS.index(layer) <= LAYERS.index(parts[0]), f"{path} imports {name}"


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [name for name in rocp.__all__ if f"`{name}" not in reference] == []

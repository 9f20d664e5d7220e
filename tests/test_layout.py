"""Imports run one way: cli and reporting, then the families, inference, core and data."""

import ast
from pathlib import Path

import bayesdyn as bd

ROOT = Path(bd.__file__).parent
FAMILIES = ("nonlinear", "consumption", "infrequent", "copula", "components", "matching")
LEVEL = {"_registry": 0, "data": 1, "core": 2, "inference": 3, "reporting": 5, "_commands": 6}
LEVEL |= dict.fromkeys(FAMILIES, 4)
EXCEPTIONS = {("consumption", "nonlinear"), ("consumption", "components")}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_package_imports_from_its_own_level_or_above():
    edges = {
        (file.parent.name, name.split(".")[1])
        for file in ROOT.glob("*/*.py")
        for name in imports(file)
        if name.startswith("bayesdyn.")
    }
    assert ("core", "data") in edges
    assert not [(a, b) for a, b in edges - EXCEPTIONS if a != b and LEVEL.get(b, 6) >= LEVEL[a]]


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for name in bd.__all__:
        assert getattr(bd, name).__doc__
        assert f"bd.{name}" in reference

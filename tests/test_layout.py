"""Imports run one way: cli and reporting, then the families, inference, core, moments and data."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import bayesdyn as bd

ROOT = Path(bd.__file__).parent
FAMILIES = ("nonlinear", "consumption", "infrequent", "copula", "components", "matching", "mixture", "jumps")
LEVEL = {"registry": 0, "data": 1, "moments": 2, "core": 3, "inference": 4, "reporting": 6, "_commands": 7}
LEVEL |= dict.fromkeys(FAMILIES, 5) | {"catalogue": 6}
EXCEPTIONS = {("consumption", "nonlinear")}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_package_imports_from_its_own_level_or_above():
    edges = {
        (file.relative_to(ROOT).parts[0], name.split(".")[1])
        for file in ROOT.glob("*/**/*.py")
        for name in imports(file)
        if name.startswith("bayesdyn.")
    }
    assert ("core", "data") in edges
    assert not [(a, b) for a, b in edges - EXCEPTIONS if a != b and LEVEL.get(b, 7) >= LEVEL[a]]


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in bd.__all__:
        assert getattr(bd, name).__doc__
        assert f"bd.{name}" in reference


def at_run_time(node):
    """The nodes of a module, functions' bodies included, less what only a type checker sees."""
    yield node
    typing_only = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if typing_only else ast.iter_child_nodes(node):
        yield from at_run_time(child)


def test_no_modules_import_each_other_at_run_time():
    modules = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): file for file in ROOT.rglob("*.py")
    }
    graph = {}
    for name, file in modules.items():
        nodes = [
            node
            for node in at_run_time(ast.parse(file.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        wanted = {
            target
            for node in nodes
            for alias in node.names
            for target in (node.module, f"{node.module}.{alias.name}")
        }
        graph[name] = wanted & set(modules)
    assert "bayesdyn.core.fit" in graph["bayesdyn.core.model"]
    TopologicalSorter(graph).prepare()


def test_no_package_uses_the_private_names_of_another():
    allowed = {"_replace", "_asdict", "_fields", "_getvalue"}  # of named tuples, and of numba extensions
    for package in (folder for folder in ROOT.iterdir() if (folder / "__init__.py").exists()):
        nodes = [
            node for file in package.rglob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))
        ]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {
            ast.unparse(n).split(".")[-1] for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)
        }
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert not {name for name in used if name[0] == "_" and name[:2] != "__"} - own - allowed, (
            package.name
        )


def test_no_two_classes_share_a_name():
    names = Counter(
        name
        for file in ROOT.rglob("*.py")
        for name in re.findall(r"^class ([A-Z]\w*)", file.read_text("utf-8"), re.M)
    )
    assert "Fit" in names
    assert not [name for name, count in names.items() if count > 1]


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [line for extra in project["optional-dependencies"].values() for line in extra]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"] + extras}
    declared |= {"distributed"}  # an extra of dask
    imported = {name.split(".")[0] for file in ROOT.rglob("*.py") for name in imports(file)}
    sources = packages_distributions()
    libraries = imported - set(sys.stdlib_module_names) - {"bayesdyn"}
    assert "numpy" in libraries
    for name in libraries & set(sources):
        assert {source.lower().replace("_", "-") for source in sources[name]} & declared, name


USERS_SCRIPT = """
import bayesdyn as bd
panel = bd.read_panel("survey.dta", y="pay", log=True)
fit = bd.ErrorComponents.rip().fit(panel, method="md", max_lag=4)
fit.process.autocovariance()
fit.bootstrap(9).interval(lambda process: process.variance_decomposition())
bd.NonlinearPersistence().sample(panel).process.persistence()
bd.ErrorComponent()  # misspelt
bd.read_panel("survey.dta", weight="w")  # misspelt
bd.ErrorComponents().fit(panel, maxlag=4)  # misspelt
bd.NonlinearPersistence().fit(panel, start=2)  # misspelt
fit.process.autocovariances()  # misspelt
bd.NonlinearPersistence().fit(panel).process.persistance()  # misspelt
"""


@pytest.mark.slow
def test_mypy_rejects_what_is_misspelt_and_knows_every_public_name(tmp_path):
    script = USERS_SCRIPT + "".join(f"bd.{name}\n" for name in [*bd.__all__, *bd.registry.MODULES])
    (tmp_path / "script.py").write_text(script)
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    printed = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True).stdout
    rejected = {int(line) for line in re.findall(r"script\.py:(\d+): error", printed)}
    assert rejected == {number for number, line in enumerate(script.split("\n"), 1) if "misspelt" in line}, (
        printed
    )
    assert set(bd.registry.EXPORTS) <= set(bd.__all__)

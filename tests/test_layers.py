"""A module imports only from the layers above it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jmcm
from jmcm.solvers.methods import METHODS

ROOT = Path(jmcm.__file__).parent
LAYERS = """exceptions typing arguments core data formula design structures observations
    solvers inference prediction resampling dropout reporting storage results model workflow
    saved rcall covariance datasets""".split()  # noqa: SIM905
ON_ARRAYS = {"core", "structures", "observations", "solvers"}


def imports(node):
    """List the modules imported anywhere, even for annotations alone."""
    if isinstance(node, ast.Import):
        yield from (alias.name.split(".") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ([*node.module.split("."), alias.name] for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_inside_functions_are_seen():
    code = "class A:\n def f():\n  from jmcm import model"
    assert list(imports(ast.parse(code))) == [["jmcm", "model"]]


def test_every_module_has_a_layer():
    found = {path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_direction(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in ON_ARRAYS:
        allowed -= {"data", "formula", "design"}
    for path in list((ROOT / layer).rglob("*.py")) or [ROOT / f"{layer}.py"]:
        for module in imports(ast.parse(path.read_text(encoding="utf-8"))):
            assert module[0] != "jmcm" or module[1] in allowed, path
            assert layer not in ON_ARRAYS or module[0] not in ("pandas", "patsy"), path


def test_only_the_solvers_compare_the_name_of_a_method():
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("solvers/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare):
                texts = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                assert not texts & set(METHODS), (path, node.lineno)


def test_no_files_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
        if path.name != "__init__.py"
    }
    needs = {
        name: {
            needed
            for module in imports(ast.parse(path.read_text(encoding="utf-8")))
            for needed in (".".join(module), ".".join(module[:-1]))
            if needed in paths
        }
        for name, path in paths.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(paths)

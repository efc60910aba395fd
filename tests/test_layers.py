"""A module imports only from the layers above it."""

import ast
from pathlib import Path

import pytest

import jmcm

ROOT = Path(jmcm.__file__).parent
LAYERS = """exceptions typing arguments core data formula design structures solvers
    posing inference prediction resampling reporting storage results model workflow loading
    rcall covariance
    datasets""".split()  # noqa: SIM905
ON_ARRAYS = {"core", "structures", "solvers"}


def imports(node):
    """List the modules imported anywhere, but for those needed only by annotations."""
    if isinstance(node, ast.Import):
        yield from (alias.name.split(".") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ([*node.module.split("."), alias.name] for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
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

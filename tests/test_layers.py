"""A module imports only from the layers above it."""

import ast
from pathlib import Path

import pytest

import jmcm

ROOT = Path(jmcm.__file__).parent
LAYERS = [
    "design",
    "structures",
    "solvers",
    "inference",
    "reporting",
    "results",
    "model",
]
ARRAYS_ONLY = {"batch", "conditioning", "facts", "messages", "panel", "partitions"}


def imports(path):
    """List the modules imported at the top level, which leaves out those for typing."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_direction(layer):
    paths = list((ROOT / layer).rglob("*.py")) or [ROOT / f"{layer}.py"]
    for module in (module for path in paths for module in imports(path)):
        if module[0] == "jmcm":
            assert module[1] in LAYERS[: LAYERS.index(layer) + 1]
        if layer in ("structures", "solvers"):
            assert module[0] not in ("pandas", "patsy")
            assert module[:2] != ["jmcm", "design"] or module[2] in ARRAYS_ONLY

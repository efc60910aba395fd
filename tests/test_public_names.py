"""Released names keep their arguments and defaults, and new ones are deliberate.

`public_names.json` has a section for each release. After adding to the interface, run
this file to rewrite the section of the version in development.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import jmcm

PATH = Path(__file__).with_name("public_names.json")
MODULES = [
    "jmcm",
    "jmcm.covariance",
    "jmcm.datasets",
    "jmcm.structures",
    "jmcm.exceptions",
    "jmcm.observations",
]
# None has come to stand for the released default.
SAME_DEFAULT = {"structure=None": "structure='mcd'"}


def arguments(function):
    """Describe a signature without its annotations. `*` marks keyword-only names."""
    described = []
    for p in inspect.signature(function).parameters.values():
        stars = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        text = p.name + ("" if p.default is p.empty else f"={p.default!r}")
        described.append(stars + SAME_DEFAULT.get(text, text))
    return "; ".join(described)


def surface(modules=MODULES):
    found = {}
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_called = inspect.isfunction(value) or name in ("JointModel", "CARMA")
            found[path] = arguments(value) if is_called else ""
            if inspect.isclass(value) and module.__name__ == "jmcm":
                members = dict.fromkeys(inspect.get_annotations(value))
                for owner in reversed(value.__mro__):
                    if owner is value or owner.__module__.startswith("jmcm.results"):
                        members |= vars(owner)
                for key, member in members.items():
                    if not key.startswith("_"):
                        is_method = inspect.isfunction(member)
                        found[f"{path}.{key}"] = arguments(member) if is_method else ""
    return found


def pinned():
    return json.loads(PATH.read_text(encoding="utf-8"))


@pytest.mark.parametrize("release", pinned())
def test_a_released_call_keeps_its_meaning(release):
    now = surface()
    for name, signature in pinned()[release].items():
        old, new = (list(filter(None, s.split("; "))) for s in (signature, now[name]))
        positional = [argument for argument in old if not argument.startswith("*")]
        for argument, now_there in zip(positional, new, strict=False):
            assert now_there.partition("=")[0] == argument.partition("=")[0], name
        for argument in old:  # one that was required may have gained a default
            assert any(a == argument or a.startswith(f"{argument}=") for a in new), name
        required = {a for a in new if "=" not in a and not a.startswith("**")}
        assert required <= set(old), name


def test_nothing_is_public_by_accident():
    expected = {}
    for names in pinned().values():
        expected |= names
    assert surface() == expected


def test_the_imports_of_the_first_release_work():
    from jmcm.rcall import jmcm
    from jmcm.structures import Correlation, Search

    assert importlib.import_module("jmcm.structures.base").Search is Search
    assert (
        importlib.import_module("jmcm.structures.correlation").Correlation
        is Correlation
    )
    assert importlib.import_module("jmcm").jmcm is jmcm


if __name__ == "__main__":
    version = jmcm.__version__
    released = [(name, names) for name, names in pinned().items() if name != version]
    known = {name: text for _, names in released for name, text in names.items()}
    changed = {
        name: text for name, text in surface().items() if known.get(name) != text
    }
    text = json.dumps(dict([*released, (version, changed)]), indent=1)
    PATH.write_text(text + "\n", encoding="utf-8")

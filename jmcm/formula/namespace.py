"""The caller's variables and functions that formulas refer to."""

import copy
import importlib
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType

import numpy as np


def caller_names() -> Mapping[str, object]:
    """Return the variables that are visible to the caller's own caller."""
    frame = sys._getframe(2)  # noqa: SLF001
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def check_picklable(values: Mapping[str, object]) -> None:
    """Name any of the caller's objects that would stop a pickle."""
    for name, value in values.items():
        try:
            pickle.dumps(value)
        except Exception as error:
            raise pickle.PicklingError(
                f"The model uses {name.removesuffix('()')!r}, which cannot be pickled. "
                "Define it at the top level of a module, or use result.save()."
            ) from error


class Namespace:
    """The caller's names that one term uses, in a form that can be pickled."""

    def __init__(self) -> None:
        self.values: dict[str, object] = {}

    def keep(self, name: str, value: object) -> None:
        """Remember a value as it is now: a list of knots may be edited later."""
        is_container = isinstance(value, list | dict | set | np.ndarray)
        self.values[name] = copy.copy(value) if is_container else value

    def __deepcopy__(self, memo: dict[int, object]) -> "Namespace":
        return self  # never changed once its term is read

    def __getstate__(self) -> tuple[dict[str, str], dict[str, object]]:
        modules = {
            n: v.__name__ for n, v in self.values.items() if isinstance(v, ModuleType)
        }
        others = {
            name: value for name, value in self.values.items() if name not in modules
        }
        check_picklable(others)
        return modules, others

    def __setstate__(self, state: tuple[dict[str, str], dict[str, object]]) -> None:
        modules, self.values = state
        for name, module in modules.items():
            self.values[name] = importlib.import_module(module)

"""Recognizing one of our pickles without running it, and standing in for its classes."""

import ast
import pickletools
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

_MEMOIZING = ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE")
_RECALLING = ("GET", "BINGET", "LONG_BINGET")


def scan_pickle(content: bytes) -> tuple[bool, bool]:
    """Return whether a pickle names a class or function of jmcm, and whether it is whole."""
    names_jmcm, memo = False, dict[Any, Any]()
    pushed: list[Any] = [None, None]  # the last two values, where they are text
    try:
        for opcode, argument, _ in pickletools.genops(content):
            if opcode.name in _MEMOIZING:
                memo[len(memo) if argument is None else argument] = pushed[-1]
                continue
            module = {"GLOBAL": argument, "STACK_GLOBAL": pushed[0]}.get(opcode.name)
            names_jmcm |= (
                isinstance(module, str) and re.split("[. ]", module)[0] == "jmcm"
            )
            if opcode.name != "FRAME":
                is_recalled = opcode.name in _RECALLING
                pushed = [pushed[1], memo.get(argument) if is_recalled else argument]
    except (ValueError, OverflowError):
        return names_jmcm, False
    return names_jmcm, True


def stand_in(module: str, name: str) -> Callable[..., object] | None:
    """Return what replaces a class that the installed versions cannot rebuild."""
    if module in ("ast", "_ast"):
        return partial(_blank_node, getattr(ast, name))
    if name == "StringDtype" and int(pd.__version__.partition(".")[0]) < 3:
        # Drop pandas 3's argument for the missing value.
        return lambda storage, *_: pd.StringDtype(storage)
    if module.startswith("scipy.") and name in ("BSpline", "asarray"):
        return _any_spline() if name == "BSpline" else np.asarray
    return None


def _any_spline() -> type:
    spline = scipy.interpolate.BSpline

    class AnySpline(spline):  # type: ignore[misc,valid-type]
        """Reads the state of a B-spline, which differs between versions of SciPy."""

        def __setstate__(self, state: Any) -> None:
            self.__class__ = spline
            if not isinstance(state, dict):
                return self.__setstate__(state)
            spline.__init__(
                self, *(state.get(key, state.get(f"_{key}")) for key in "tck")
            )

    return AnySpline


def _blank_node(kind: type[ast.AST], *_: object) -> ast.AST:
    # From Python 3.15 the constructor requires the fields that a pickle sets afterwards.
    return kind.__new__(kind)

"""Reading a pickle's opcodes, without running it, to see whether it is one of ours."""

import pickletools
import re
from typing import Any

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

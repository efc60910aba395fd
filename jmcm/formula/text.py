"""Edits of a formula's text that spare its quoted strings."""

import re
from collections.abc import Callable

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""


def outside_strings(
    text: str, pattern: str, replacement: Callable[[re.Match[str]], str]
) -> str:
    """Replace a pattern wherever it is not quoted."""
    either = f"{pattern}|(?P<string>{_STRING})"
    return re.sub(either, lambda match: match["string"] or replacement(match), text)


def without_strings(text: str) -> str:
    """Blank the quoted strings and names, keeping every other character in its place."""
    return re.sub(f"`[^`]*`|{_STRING}", lambda match: "_" * len(match[0]), text)

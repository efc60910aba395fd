"""Checks of arguments, and the wording that messages and displays share."""

import html
import inspect
import sys
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from tqdm import tqdm

Name = TypeVar("Name")


def quote(value: object) -> str:
    """Show a value as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def held_number(value: float) -> str:
    """Show the value at which a variable is held."""
    # A centred column has rounding error in place of a mean of 0.
    digits = 6 if abs(value) >= 1000 else 4  # so that 1979.5 is not 1980
    return f"{round(value, 12) + 0:.{digits}g}"


def level_texts(levels: Iterable[object]) -> list[str]:
    """Write some labels, rounding long numbers unless that would make two alike."""
    levels = list(levels)
    exact = list(map(str, levels))
    rounded = [
        str(float(f"{level:.5g}"))
        if isinstance(level, float) and len(text) > 10
        else text
        for level, text in zip(levels, exact, strict=True)
    ]
    return rounded if len(set(rounded)) == len(set(exact)) else exact


def joined(names: Sequence[str]) -> str:
    """Join some names as a sentence does: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def listing(values: Iterable[object], most: int | None = 8) -> str:
    """Join the first few values, quoted, for a message."""
    values = list(values)
    shown = ", ".join(map(quote, values[:most]))
    if most is not None and len(values) > most:
        shown += f" and {len(values) - most} more"
    return shown


def unknown(
    kind: str, name: object, choices: Iterable[object], cutoff: float = 0.5
) -> ValueError:
    """Make the error for a name that is not among its choices."""
    choices = list(choices)
    spellings = {str(choice).strip().lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), spellings, n=1, cutoff=cutoff)
    hint = f" Did you mean {quote(spellings[nearest[0]])}?" if nearest else ""
    known = f"The choices are {listing(choices, 20)}." if choices else "There are none."
    return ValueError(f"Unknown {kind} {quote(name)}.{hint} {known}")


def check_choice(kind: str, name: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among its choices."""
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)


def folded(name: Name) -> Name:
    """Return a name in lower case, so that users may type it in any case."""
    return cast(Name, name.lower()) if isinstance(name, str) else name


def check_count(name: str, value: object, least: int) -> int:
    """Return a whole number of at least `least`, or refuse it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        got = "an array" if np.asarray(value).ndim else quote(value)
        raise ValueError(f"{name} must be a whole number, {least} or more; got {got}.")
    return int(value)


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha}.")


def caller_level() -> int:
    """Return the ``stacklevel`` at which a warning points to the first caller outside jmcm."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jmcm":
        level, frame = level + 1, frame.f_back
    return level


def frame_as_html(frame: pd.DataFrame, caption: str) -> str:
    """Show a frame in a notebook, with the user's text escaped."""
    return f"<p>{html.escape(caption)}</p>\n{frame.to_html(max_rows=20, escape=True)}"


def progress(
    title: str, steps: Iterable[Name] | None = None, total: int | None = None
) -> "tqdm":
    """Make a progress bar, which appears after a second on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    module = "tqdm.notebook" if in_notebook and "ipywidgets" in sys.modules else "tqdm"
    hidden = False if in_notebook else None
    return import_module(module).tqdm(
        steps, title, total, leave=False, disable=hidden, delay=1
    )

"""The optimizer's steps, printed for ``fit(disp=True)``.

The switch is a context variable and not one of the `Controls`, because a fit keeps those,
and its bootstrap would then print too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_on = ContextVar("is_tracing", default=False)


@contextmanager
def tracing(is_on: bool) -> Iterator[None]:
    """Print the steps of every optimization that this thread makes inside the block."""
    token = _is_on.set(is_on)
    try:
        yield
    finally:
        _is_on.reset(token)


def show_start(value: float) -> None:
    """Begin the table of one local optimization."""
    if _is_on.get():
        print(f"{'step':>5} {'objective':>18} {'decrement':>10} {'length':>7}")
        print(f"{0:5d} {value:18.6f}")


def show_step(number: int, value: float, decrement: float, length: float) -> None:
    """Print the value that a step reached, its Newton decrement, and the share of it taken."""
    if _is_on.get():
        print(f"{number:5d} {value:18.6f} {decrement:10.2e} {length:7.3f}")


def show_further_start(value: float, status: str) -> None:
    """Say where a run of the multistart ended."""
    if _is_on.get():
        print(f"Further start: {status} at {value:.2f}")


def show_ending(n_iter: int, failure: str | None) -> None:
    """Say how a solver ended."""
    if _is_on.get():
        print(
            f"The fit did not converge: {failure}"
            if failure
            else "Optimization terminated successfully."
        )
        print(f"Iterations: {n_iter}")

"""The outer loop of the solvers that alternate between two problems until neither moves."""

from collections.abc import Iterator
from dataclasses import dataclass

from jmcm.typing import Array


@dataclass
class Rounds:
    """Numbers the rounds, adds up their iterations, and shortens steps that oscillate.

    A solver iterates over it, and calls `settle` when a round has left the fit unchanged.

    Attributes
    ----------
    most : int
    n_iter : int
        The inner iterations so far.
    pace : float
        The share of each move to take.
    is_settled : bool
    """

    most: int
    n_iter: int = 0
    pace: float = 1.0
    is_settled: bool = False
    _last_move: Array | None = None

    def __iter__(self) -> Iterator[int]:
        for number in range(self.most):
            yield number
            if self.is_settled:
                return

    def settle(self, change: float, tolerance: float) -> bool:
        """End the loop if a round's change is below a tolerance, and say whether it is."""
        self.is_settled = bool(change < tolerance)
        return self.is_settled

    def damp(self, move: Array, information: Array, *, is_wary: bool = False) -> None:
        """Halve the pace if a move undoes half of the last one. If wary, half of itself."""
        last, self._last_move = self._last_move, move
        if last is not None:
            size = move if is_wary else last
            if move @ information @ last < -0.5 * (size @ information @ size):
                self.pace /= 2

    def failure(self, cause: str) -> str | None:
        """Return the cause of failure, unless the rounds have settled."""
        return None if self.is_settled else cause

"""Pieces of a data set that each hold whole subjects, here or on a cluster."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Generic, Self, TypeVar

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

Piece = TypeVar("Piece")
Made = TypeVar("Made")


class Partitions(Generic[Piece]):
    """Pieces held in this process. An ordinary data frame is a single piece.

    Whatever reads data goes through `map` and `collect`, so the same code serves a
    frame in memory and one spread over workers.
    """

    is_local = True

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = list(pieces)

    def map(
        self, function: Callable[..., Made], *others: "Partitions"
    ) -> "Partitions[Made]":
        """Apply a function to each piece, and leave the results where they are."""
        return Partitions(self.collect(function, *others))

    def collect(
        self, function: Callable[..., Made], *others: "Partitions"
    ) -> list[Made]:
        """Apply a function to each piece, and bring the (small) results here."""
        return [function(*pieces) for pieces in self._beside(others)]

    def where(self, keep: Sequence[bool]) -> Self:
        """Keep some of the pieces."""
        pairs = zip(self.pieces, keep, strict=True)
        return type(self)([piece for piece, kept in pairs if kept])

    def only(self, purpose: str) -> Piece:
        """Return the single local piece, which `purpose` needs."""
        return self.pieces[0]

    def _beside(self, others: Sequence["Partitions"]) -> list[tuple[object, ...]]:
        return list(zip(self.pieces, *(other.pieces for other in others), strict=True))


class DaskPartitions(Partitions[Piece]):
    """Pieces held by Dask, which computes again any piece that a worker loses."""

    is_local = False

    @classmethod
    def of_frame(cls, frame: "DataFrame", groups: list[Hashable]) -> Self:
        """Split a Dask DataFrame, shuffling it if a subject or a cluster spans partitions."""
        import dask

        if not set(groups) <= set(frame.columns):
            frame = frame.reset_index()
        labels = frame[groups].dropna()
        in_each = labels.map_partitions(methodcaller("drop_duplicates"))
        in_all, counted = dask.compute(labels.drop_duplicates().size, in_each.size)
        if counted != in_all:
            # The peer-to-peer shuffle cannot remake one lost partition on its own.
            frame = frame.shuffle(on=groups, shuffle_method="tasks")
        return cls(frame.to_delayed())

    def map(
        self, function: Callable[..., Made], *others: Partitions
    ) -> Partitions[Made]:
        import dask

        return DaskPartitions(dask.persist(*self._tasks(function, others)))

    def collect(self, function: Callable[..., Made], *others: Partitions) -> list[Made]:
        import dask

        return list(dask.compute(*self._tasks(function, others)))

    def only(self, purpose: str) -> Piece:
        raise ValueError(
            f"{purpose} needs the rows in memory, and this model's are in a Dask "
            "DataFrame. Use a pandas frame instead, such as data.compute()."
        )

    def __getstate__(self) -> None:
        self.only("Pickling or copying")

    def _tasks(
        self, function: Callable[..., Made], others: Sequence[Partitions]
    ) -> list[Made]:
        import dask

        task = dask.delayed(partial(function), traverse=False)
        return [task(*pieces) for pieces in self._beside(others)]


class NoPartitions(Partitions[Piece]):
    """Stands for the rows of a fit that was saved without them."""

    is_local = False

    def __init__(self) -> None:
        super().__init__([])

    def collect(self, function: Callable[..., Made], *others: Partitions) -> list[Made]:
        raise self._error("This")

    def only(self, purpose: str) -> Piece:
        raise self._error(purpose)

    def _error(self, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} needs the rows, and this fit was saved with data=False."
        )


def is_dask_frame(data: object) -> bool:
    """Recognize a Dask DataFrame without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")

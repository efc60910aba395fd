"""The few totals about a data set that solvers and reports need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.batch import LEFT, RIGHT
from jmcm.core.panel import Panel


@dataclass(frozen=True)
class PanelStats:
    """Counts and ranges.

    Attributes
    ----------
    n_rows, n_subjects, most_rows : int
        The last is the size of the largest subject.
    shortest_lag, longest_lag : float
        The least positive and the greatest time between a subject's visits.
    total_span : float
        The sum over subjects of the time from first visit to last.
    response_sum, response_low, response_high : float
    n_clusters, smallest_cluster, largest_cluster : int
        The last two count subjects. All are zero without clusters.
    n_left, n_right : int
        The rows that are censored on each side.
    n_further : int
        With several responses, the rows that are not the first of their visit.
    """

    n_rows: int
    n_subjects: int
    most_rows: int
    shortest_lag: float
    longest_lag: float
    total_span: float
    response_sum: float
    response_low: float
    response_high: float
    n_clusters: int = 0
    smallest_cluster: int = 0
    largest_cluster: int = 0
    n_left: int = 0
    n_right: int = 0
    n_further: int = 0

    @classmethod
    def of(cls, panel: Panel) -> Self:
        gaps = np.delete(np.diff(panel.time), panel.starts[1:] - 1)
        spans = panel.time[panel.starts + panel.sizes - 1] - panel.time[panel.starts]
        counts = (
            np.zeros(0, dtype=int)
            if panel.cluster is None
            else np.bincount(panel.cluster)
        )
        return cls(
            n_rows=len(panel.time),
            n_subjects=len(panel.sizes),
            most_rows=int(panel.sizes.max()),
            shortest_lag=gaps[gaps > 0].min(initial=np.inf),
            longest_lag=spans.max(),
            total_span=spans.sum(),
            response_sum=panel.response.sum(),
            response_low=panel.response.min(),
            response_high=panel.response.max(),
            n_clusters=len(counts),
            smallest_cluster=int(counts.min(initial=counts.sum())),
            largest_cluster=int(counts.max(initial=0)),
            n_left=int(np.sum(panel.status == LEFT)),
            n_right=int(np.sum(panel.status == RIGHT)),
            n_further=0 if panel.which is None else int(np.sum(gaps == 0)),
        )

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        return cls(
            n_rows=sum(part.n_rows for part in parts),
            n_subjects=sum(part.n_subjects for part in parts),
            most_rows=max(part.most_rows for part in parts),
            shortest_lag=min(part.shortest_lag for part in parts),
            longest_lag=max(part.longest_lag for part in parts),
            total_span=sum(part.total_span for part in parts),
            response_sum=sum(part.response_sum for part in parts),
            response_low=min(part.response_low for part in parts),
            response_high=max(part.response_high for part in parts),
            n_clusters=sum(part.n_clusters for part in parts),
            smallest_cluster=min(part.smallest_cluster for part in parts),
            largest_cluster=max(part.largest_cluster for part in parts),
            n_left=sum(part.n_left for part in parts),
            n_right=sum(part.n_right for part in parts),
            n_further=sum(part.n_further for part in parts),
        )

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return self.n_clusters or self.n_subjects

    @property
    def typical_lag(self) -> float:
        """The mean time from one visit to the next."""
        return self.total_span / max(self.n_rows - self.n_further - self.n_subjects, 1)

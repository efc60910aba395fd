"""The planned visits of a study, which weighting and imputation both depend on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.data.frames import RowOrder
from jmcm.data.labels import implied_order
from jmcm.data.schedule import Schedule, read_planned
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.typing import Array

# The least share of a visit's subjects who also attend the next, or the first and the last.
_LEAST_OVERLAP = 0.2
# Attendance, as a share of a neighbouring visit's, below which a time is odd: in any case,
# and if the time is also unusually close to that visit.
_RARE, _RARE_AND_CLOSE = 0.05, 0.3


@dataclass(frozen=True)
class Plan:
    """The planned visits, in the order in which they take place.

    Attributes
    ----------
    schedule : Schedule
    order : ndarray
        Each visit's place on the schedule. A structure that needs no order may have stored
        named visits alphabetically.
    is_ordered : bool
        False if neither the user nor the labels gave an order.
    """

    schedule: Schedule
    order: Array
    is_ordered: bool = True

    @classmethod
    def as_stored(cls, schedule: Schedule) -> Self:
        """Take a schedule as it is, for a model whose plan has been checked before."""
        return cls(schedule, np.arange(len(schedule.times)))

    @classmethod
    def of(cls, design: Design, purpose: str) -> Self:
        """Decide on the planned visits, refusing times that do not look like one plan."""
        visits, schedule, scale = (
            design.visits.only(purpose),
            design.grid,
            design.spec.scale,
        )
        if schedule is None or scale.name == RowOrder():
            raise FitError(
                f"{purpose} needs planned visits, and these subjects have their own "
                "times. Round the times to the planned visits, and fit with schedule=."
            )
        plan = cls.as_stored(schedule)
        if read_planned(design.spec.description.schedule) is not None:
            return plan
        if not scale.is_ordered:
            labels = implied_order(schedule.labels)
            if labels is None:
                return replace(plan, is_ordered=False)
            plan = replace(plan, order=schedule.labels.get_indexer(pd.Index(labels)))
        _check_one_plan(plan, visits, purpose)
        return plan

    def __len__(self) -> int:
        return len(self.order)

    @property
    def labels(self) -> pd.Index:
        return self.schedule.labels[self.order]

    def find(self, times: Array) -> Array:
        """Return each time's visit, or −1 if it is not a planned one."""
        return np.append(np.argsort(self.order), -1)[self.schedule.find(times)]

    def places(self, times: Array) -> Array:
        """Return each time's visit, refusing a time that is not a planned one."""
        return np.argsort(self.order)[self.schedule.places(times)]

    def check_ordered(self, purpose: str) -> None:
        """Refuse visits whose order is not known."""
        if not self.is_ordered:
            raise FitError(
                f"{purpose} depends on the order of the visits, and the labels "
                f"{listing(self.labels)} of {self.schedule.scale.name!r} do not show it. List "
                "the planned visits in order, as schedule=[...] in joint_model."
            )


def _check_one_plan(plan: Plan, visits: Visits, purpose: str) -> None:
    if len(plan) < 2:
        return
    cells = np.unique(visits.subject * len(plan) + plan.places(visits.time))
    visit, counts = cells % len(plan), np.bincount(cells % len(plan))
    following = np.roll(np.arange(len(plan)), -1)  # the first visit follows the last
    goes_on = np.isin(cells - visit + following[visit], cells)
    overlap = np.bincount(visit, goes_on) / np.minimum(counts, counts[following])
    is_rare = _is_rare(counts, np.abs(np.diff(plan.schedule.times[plan.order])), plan)
    if is_rare.any():
        odd = [
            f"{label} ({count} of {len(visits.sizes)} subjects)"
            for label, count in zip(plan.labels[is_rare], counts[is_rare], strict=True)
        ]
        sign = f"few rows are at {', '.join(odd[:6])}"
    elif (overlap < _LEAST_OVERLAP).any():
        first = int(np.argmax(overlap < _LEAST_OVERLAP))
        one, other = plan.labels[sorted([first, following[first]])]
        sign = f"hardly any subject is seen at both {one} and {other}"
    else:
        return
    raise FitError(
        f"{purpose} needs planned visits, and the times in {plan.schedule.scale.name!r} do not "
        f"look like one plan: {sign}. Give each row the time of its planned visit, counted "
        "from the subject's entry. If every time is a planned visit for every subject, list "
        "them all as schedule=[...] in joint_model."
    )


def _is_rare(counts: Array, gaps: Array, plan: Plan) -> Array:
    """Mark the visits that far fewer subjects attend than a neighbouring one."""
    is_close = (gaps < np.median(gaps) / 2) & (plan.schedule.scale.labels is None)
    least = np.where(is_close, _RARE_AND_CLOSE, _RARE)
    return np.append(counts[:-1] < least * counts[1:], False) | np.append(
        False, counts[1:] < least * counts[:-1]
    )

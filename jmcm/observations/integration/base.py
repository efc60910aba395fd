"""Observation models whose likelihood is a numerical integral."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np

from jmcm.core.memory import check_limit, check_request
from jmcm.core.panel import Panel
from jmcm.exceptions import FitError
from jmcm.observations.base import Observation
from jmcm.observations.integration.quadrature import first_nodes, more_nodes
from jmcm.observations.latent import Latent
from jmcm.observations.model import ResponseModel
from jmcm.typing import Array

_CHUNK_CELLS = 2**17  # of the arrays over subjects, rows and nodes, to fit the cache
_COPIES = 12  # of such arrays that an integrand holds at once


class Integrated(Observation):
    """A likelihood that is as accurate as its `resolution` makes it.

    Attributes
    ----------
    resolution : int or None
        The nodes for each effect, or the points for each rectangle. None until it is chosen.
    anchor : ndarray or None
        The parameters at which any choices of the rule are frozen, which keeps it smooth.
    """

    #: The option of ``fit`` that sets the resolution, and the error that it is raised to meet.
    option, tolerance = "nodes", 0.01
    resolution: int | None = None
    anchor: Array | None = None

    def tuned(self, resolution: int, anchor: Array | None) -> Self:
        """Return the model with another rule of integration."""
        tuned = copy(self)
        tuned.resolution, tuned.anchor = resolution, anchor
        return tuned

    @abstractmethod
    def n_dimensions(self, model: ResponseModel) -> int:
        """Return the number of effects that are integrated over."""

    def first_resolution(self, model: ResponseModel) -> int:
        return first_nodes(self.n_dimensions(model))

    def approaches(self, model: ResponseModel) -> list[Self]:
        """Return the models whose rough maxima lead, in turn, to this one's."""
        return [self]

    def lacks_maximum(self, panel: Panel) -> bool:
        """Return True if every subject repeats one response, which no dependence explains."""
        return False

    def check_resolution(
        self, model: ResponseModel, resolution: int, most_rows: int
    ) -> None:
        """Refuse a resolution that the user gave, if it is not used or is far too large."""
        size = self.n_dimensions(model)
        if not size:
            raise FitError(
                f"{self.option}= would be ignored: this model has no integral."
            )
        request = (
            f"nodes={resolution:,} makes {resolution**size:,} nodes for each subject"
        )
        check_limit(
            resolution**size, 1000 if size == 1 else 200_000, request, "Use fewer."
        )
        # The error is estimated with the next rule, which is larger.
        check_request(
            _COPIES * most_rows * more_nodes(resolution, size)[0] ** size,
            f"nodes={resolution:,} at each of a subject's {most_rows:,} rows",
            "Use fewer nodes.",
        )

    def comparison_rules(self, model: ResponseModel) -> list[Self]:
        """Return other rules, whose log-likelihoods show the error of this one's."""
        assert self.resolution is not None
        size = self.n_dimensions(model)
        if not size:
            return []
        return [self.tuned(more_nodes(self.resolution, size)[0], self.anchor)]

    def error(self, totals: Array, absolute: Array, squares: Array) -> float:
        """Estimate the error from sums of the subjects' differences from each comparison rule.

        The errors of quadrature can cancel by chance, so their sizes are added up.
        """
        return float(absolute.sum())

    def raised(self, model: ResponseModel, error: float) -> int | None:
        """Return the next resolution to try, or None at the cap."""
        assert self.resolution is not None
        more, is_allowed = more_nodes(self.resolution, self.n_dimensions(model))
        return more if is_allowed else None

    def _scored(self, latent: Latent) -> tuple[Array, Array | None, Array]:
        # A solver often asks for the scores where it has just taken the gradient.
        last, key = latent.batch.last_integrals, latent.params.tobytes()
        model, known, scored = last.pop("scores", (None, b"", None))
        if model is not latent.model or known != key:
            del scored
            scored = super()._scored(latent)
        last["scores"] = latent.model, key, scored
        return scored


def in_chunks(
    function: Callable[[Array], Sequence[Array]], subjects: Array, width: int
) -> list[Array]:
    """Apply a function to a few subjects at a time, and join the arrays that it gives."""
    if width > _CHUNK_CELLS:
        advice = "Set a smaller nodes= or points= in fit, or use fewer random effects."
        check_request(_COPIES * width, "the integral of one subject", advice)
    step = max(_CHUNK_CELLS // max(width, 1), 1)
    chunks = (subjects[k : k + step] for k in range(0, len(subjects), step))
    return [np.concatenate(each) for each in zip(*map(function, chunks), strict=True)]

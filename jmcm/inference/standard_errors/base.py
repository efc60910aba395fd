"""The protocol that every estimator of standard errors follows."""

from abc import ABC, abstractmethod
from typing import ClassVar

from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.inference.standard_errors.uncertainty import Uncertainty
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution


class Estimator(ABC):
    """A way to estimate the covariance of a fit's parameters.

    Attributes
    ----------
    name : str
        The value of ``cov_type``.
    title : str
        The name in words.
    is_model_based : bool
        Whether it trusts the covariance model.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    is_model_based: ClassVar[bool] = False

    @abstractmethod
    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        """Estimate the covariance of the parameters, and its degrees of freedom."""

    def describe(self, problem: Problem) -> str:
        """Say in words what the standard errors of a problem's parameters are."""
        return self.title

    def check(self, method: str, problem: Problem) -> None:  # noqa: B027
        """Refuse a method or a model for which the estimator is not derived."""

    def uses_observed(
        self, method: str, problem: Problem, information: str | None
    ) -> bool:
        """Return True if the information is the observed one, as `information` may ask."""
        if information == "observed":
            raise FitError(
                "information='observed' would be ignored: it needs cov_type='naive', and a "
                "method that maximizes a likelihood ('ml', 'reml' or 'penalized')."
            )
        return False

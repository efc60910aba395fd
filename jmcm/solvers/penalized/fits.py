"""The fits at fixed smoothing, between which the smoothing is chosen."""

from dataclasses import replace

import numpy as np

from jmcm.core.batch import COMPONENTS, Batch
from jmcm.core.stacks import gram
from jmcm.observations.model import ResponseModel
from jmcm.solvers.equations import expected_information
from jmcm.solvers.gee.working import conclude_working, search_working
from jmcm.solvers.likelihood.ml import Integration
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.observed import ObservedLikelihood, objective_of
from jmcm.solvers.likelihood.optimize import Optimum
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.typing import Array


class Fits:
    """Fits a problem under one penalty after another.

    Attributes
    ----------
    likelihood : Likelihood
        That of the latest fit.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self.problem, self.start = problem, start
        self.likelihood: Likelihood = objective_of(problem, start)

    def first_information(self) -> Array:
        """Return the information at the start, which gives the penalties a scale."""
        first = self.start.searches(self.problem)[-1].starts[0]
        information = expected_information(self.problem, first)
        if not np.isfinite(information).all():
            return np.eye(len(first))  # the search says what is wrong
        if self.problem.model.is_direct:
            return information
        # The outer products of few subjects' scores would make sound columns look aliased.
        (products,) = self.problem.total_by_subject(
            _design_products, self.problem.model
        )
        scale = np.sqrt(
            information.diagonal() / np.maximum(products.diagonal(), 1e-280)
        )
        if not self.problem.model.observation.is_continuous:
            scale = np.minimum(scale, 1.0)  # large counts have vast scores at the start
        return products * scale * scale[:, None]

    def search(self, penalty: Array, at_zero: Array, controls: Controls) -> Optimum:
        """Maximize, with the parameters marked by `at_zero` held there."""
        if self.problem.model.is_direct:
            self.likelihood = self.likelihood.with_penalty(penalty)
        else:
            self.likelihood = ObservedLikelihood(
                self.problem, self.start, penalty, at_zero
            )
        return search_working(self.likelihood, self.start, controls, at_zero)

    def conclude(
        self, optimum: Optimum, at_zero: Array, controls: Controls
    ) -> Solution:
        """Finish the latest fit."""
        return conclude_working(self.likelihood, self.start, optimum, at_zero)


class IntegratedFits(Fits):
    """Makes rough fits with a coarse rule of integration, and refines only the last."""

    likelihood: ObservedLikelihood

    def __init__(self, integration: Integration) -> None:
        first = integration.start.searches(integration.problem)[-1].starts[0]
        super().__init__(integration.coarse(first), integration.start)
        self.integration = integration

    def search(self, penalty: Array, at_zero: Array, controls: Controls) -> Optimum:
        is_first = self.integration.penalty is None
        self.integration = replace(self.integration, penalty=penalty, at_zero=at_zero)
        if is_first:
            self.likelihood, found = self.integration.approach(controls)
        else:
            earlier, self.likelihood.coarser = self.likelihood, None
            self.likelihood, found = self.integration.search_roughly(
                earlier.problem, controls, earlier
            )
        # A coarse rule can stall near the maximum, and the last fit will tell if it has.
        return (
            replace(found, status="converged") if found.status == "stalled" else found
        )

    def conclude(
        self, optimum: Optimum, at_zero: Array, controls: Controls
    ) -> Solution:
        return self.integration.refine(self.likelihood, optimum, controls)


def _design_products(batch: Batch, model: ResponseModel) -> tuple[Array]:
    """Return the cross-products of each formula's columns, and 1 for other parameters."""
    products = np.eye(model.n_params)
    designs = [batch.mean, batch.grid.variance]
    if model.structure.has_formula:
        designs.append(batch.grid.dependence)
    for component, design in zip(COMPONENTS, designs, strict=False):
        part = model.slices[component]
        products[part, part] = gram(design)
    return (products,)

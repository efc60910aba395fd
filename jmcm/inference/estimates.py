"""An estimate together with its names and its uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jmcm.core.panel import Panel
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.spec import ModelSpec
from jmcm.inference.intervals.bias import LessSmooth
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.inference.parameters import Parametrization
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.registry import ESTIMATORS
from jmcm.inference.standard_errors.sandwich import Robust
from jmcm.inference.standard_errors.uncertainty import Uncertainty, effective_freedom
from jmcm.observations.base import Observation
from jmcm.observations.direct import LOG_2PI
from jmcm.observations.traits import Feature
from jmcm.solvers.equations import expected_information
from jmcm.solvers.independence import under_independence
from jmcm.solvers.methods import METHODS, Method, Procedure
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Predictor, Solution
from jmcm.structures.base import Structure
from jmcm.structures.parameters import IntervalScale
from jmcm.typing import Array


@dataclass(frozen=True)
class Findings:
    """The results that need a fit's rows, kept when the fit is saved without them."""

    term_tests: dict[str, tuple[float, float, float, float, str]]
    warning_texts: list[tuple[str, str]]
    notes: list[str]
    qic: float
    #: For each text: its statement, its advice, their joint, and the name of its rule.
    remark_parts: dict[str, tuple[str, str, str, str]] | None = None


@dataclass(frozen=True)
class Estimates:
    """Everything known of one fit, as arrays. Results and reports are made from it."""

    design: Design
    problem: Problem
    parametrization: Parametrization
    procedure: Procedure
    solution: Solution
    uncertainty: Uncertainty
    cov_type: str
    findings: Findings | None = None

    @property
    def spec(self) -> ModelSpec:
        return self.design.spec

    @property
    def structure(self) -> Structure:
        return self.problem.model.structure

    @property
    def observation(self) -> Observation:
        return self.problem.model.observation

    @property
    def method(self) -> Method:
        return METHODS[self.procedure.method]

    @property
    def estimator(self) -> Estimator:
        """The estimator of the standard errors."""
        return ESTIMATORS[self.cov_type]

    @property
    def predictor(self) -> Predictor:
        return self.solution.predictor

    @property
    def converged(self) -> bool:
        return self.solution.failure is None

    @property
    def is_by_equations(self) -> bool:
        """Whether the fit solves estimating equations, and any likelihood is a working one."""
        return self.method.has_working_likelihood or not self.problem.has_likelihood

    @property
    def is_subject_specific(self) -> bool:
        """Whether the mean formula describes a subject whose random effects are 0."""
        return self.observation.has_effects_in_link and bool(
            self.spec.description.effects
        )

    @property
    def is_latent(self) -> bool:
        """Whether the covariance is that of a latent vector behind a discrete response."""
        return not (self.problem.model.is_direct or self.observation.is_continuous)

    @property
    def method_title(self) -> str:
        """The method in words."""
        if self.problem.has_likelihood:
            return self.method.title
        is_weighted = Feature.DROPOUT in self.problem.features
        return (
            "penalized " * self.method.is_smoother + "weighted " * is_weighted + "GEE"
        )

    @property
    def criteria(self) -> dict[str, float]:
        """The measures of fit that a summary shows, by their labels."""
        working = "Working " * self.method.has_working_likelihood
        likelihood = "REML " * self.method.is_restricted + working + "log-likelihood"
        shown = {
            likelihood[0].upper() + likelihood[1:]: self.llf,
            f"{working}AIC": self.aic,
            f"{working}BIC": self.bic,
        }
        if not self.problem.has_likelihood:
            shown = {"Pseudo-BIC": self.pseudo_bic}
        if self.is_by_equations and np.isfinite(self.qic):
            shown["QIC"] = self.qic
        return shown

    @property
    def response_name(self) -> str:
        """The response as the formula writes it."""
        response = self.spec.description.mean.response
        return response.name if response else "response"

    @property
    def outcome_name(self) -> str:
        """What the mean is the mean of. For a binary response, that is its event."""
        description = self.spec.description
        response, outcomes = description.mean.response, self.spec.outcomes
        is_share = description.has_trials or description.weights is not None
        if (
            response is None
            or not description.is_binomial
            or (is_share and not outcomes)
        ):
            return self.response_name
        is_relabelled = response.code.startswith(("C(", "factor(", "relevel("))
        name = response.arguments[0] if is_relabelled else response.name
        return f"{name} = {(outcomes or (0, 1))[1]}"

    @property
    def is_censored(self) -> bool:
        """Whether any response is known only to lie beyond a limit."""
        return self.design.stats.n_left + self.design.stats.n_right > 0

    @property
    def variance_name(self) -> str:
        """The quantity whose logarithm the variance formula models."""
        if not self._has_dispersion:
            quantity = "variance"
        elif self.problem.model.is_direct:
            quantity = "dispersion"
        else:
            return str(self.observation.dispersion)
        return f"innovation {quantity}" if self.structure.has_innovations else quantity

    @property
    def variance_meaning(self) -> str:
        """What the variance formula models."""
        if self._has_dispersion:
            return f"log {self.variance_name}"
        return self.structure.variance_meaning

    @property
    def _has_dispersion(self) -> bool:
        observation = self.observation
        return not observation.is_continuous and observation.dispersion is not None

    def describes_residuals(self, component: str) -> bool:
        """Return True if a component leaves out the share of the random effects."""
        return (
            component in ("variance", "dependence")
            and self.spec.description.has_effects
            and self.observation.is_continuous
        )

    def rows(self, purpose: str) -> tuple[Visits, Panel]:
        """Return the fitted rows, which `purpose` needs to have in memory."""
        return self.design.visits.only(purpose), self.design.panels.only(purpose)

    @cached_property
    def values(self) -> Array:
        return self.parametrization.report(self.solution.params)[0]

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of the reported parameters in the fitted ones."""
        return self.parametrization.report(self.solution.params)[1]

    @cached_property
    def on_boundary(self) -> Array:
        """Marks the parameters that are at a bound, or unidentified because another one is."""
        marks = ~self.solution.is_free & ~self.problem.penalties.any(axis=0)
        for name, block in self.problem.model.blocks.items():
            part = self.parametrization.slice_of(name)
            marks[part] = block.on_boundary(self.solution.params[part], marks[part])
        if self.solution.ending.flat is not None:  # where an estimate is infinite
            marks |= self.uncertainty.is_inestimable(self.jacobian)
        return marks

    def combine(self, matrix: Array) -> Array:
        """Take linear combinations of the values, among which ν may be infinite."""
        is_used = matrix.any(axis=0)
        with np.errstate(invalid="ignore"):
            return matrix[:, is_used] @ self.values[is_used]

    @cached_property
    def sd(self) -> Array:
        return np.where(self.on_boundary, np.nan, self.uncertainty.sd(self.jacobian))

    @cached_property
    def degrees(self) -> Array:
        return self.uncertainty.degrees(self.jacobian)

    @cached_property
    def has_z_test(self) -> Array:
        """False where zero is an end of the parameter's range."""
        marks = np.ones(len(self.values), dtype=bool)
        for name, block in self.problem.model.blocks.items():
            if block.param_names:
                marks[self.parametrization.slice_of(name)] = block.has_z_test()
        return marks

    def covariance(self) -> Array:
        root = self.uncertainty.root(self.jacobian)
        root[self.on_boundary] = np.nan
        return root @ root.T

    @cached_property
    def interval_scales(self) -> list[IntervalScale]:
        """The scale on which each parameter's interval is symmetric."""
        scales = [IntervalScale()] * len(self.values)
        for name, block in self.problem.model.blocks.items():
            if block.param_names:
                scales[self.parametrization.slice_of(name)] = block.interval_scales(
                    self.design.stats
                )
        return scales

    @cached_property
    def estimate_set(self) -> EstimateSet:
        """The parameters with their tests and intervals."""
        return EstimateSet(
            pd.Index(self.parametrization.names),
            self.values,
            Errors.of(self.sd, self.degrees),
            has_test=self.has_z_test,
            interval_scales=self.interval_scales,
        )

    @cached_property
    def less_smooth(self) -> LessSmooth | None:
        """The fit on which the intervals of a penalized covariance are centred."""
        return LessSmooth.of(
            self.solution, self.uncertainty, not self.estimator.is_model_based
        )

    @cached_property
    def freedom(self) -> Array:
        """Each parameter's effective degrees of freedom."""
        return effective_freedom(self.solution)

    @cached_property
    def edf_by_term(self) -> dict[str, float]:
        terms = self.parametrization.terms
        edf = {
            term: float(self.freedom[places].sum()) for term, places in terms.items()
        }
        for name, curve in self.solution.curves.items():
            edf[f"{name}.{self.kernel_name(name)}"] = curve.smoother.trace
        return edf

    def kernel_name(self, component: str) -> str:
        """Name the kernel terms of a component, which are fitted as one."""
        kernel_terms = self.spec.components[component].layout.kernel_terms
        return (
            " + ".join(expression.name for expression in kernel_terms.expressions)
            if kernel_terms
            else ""
        )

    @property
    def edf(self) -> float:
        return sum(self.edf_by_term.values())

    @property
    def llf(self) -> float:
        return self.pseudo_llf if self.problem.has_likelihood else np.nan

    @cached_property
    def pseudo_llf(self) -> float:
        """The log-likelihood or, without one, that of a normal with the fitted moments."""
        if not self.method.is_restricted:
            return self.solution.llf
        # As in nlme, log |X'Σ⁻¹X| is that of the user's own columns.
        conditioner = self.spec.components["mean"].conditioner
        return self.solution.llf + float(np.linalg.slogdet(conditioner)[1])

    @property
    def pseudo_aic(self) -> float:
        return -2 * self.pseudo_llf + 2 * self.edf

    @property
    def pseudo_bic(self) -> float:
        return -2 * self.pseudo_llf + self.edf * float(
            np.log(self.design.stats.n_subjects)
        )

    @property
    def llf_no_constant(self) -> float:
        n_lost = self.problem.model.widths["mean"] if self.method.is_restricted else 0
        return self.llf + (self.design.stats.n_rows - n_lost) * LOG_2PI / 2

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        return -2 * self.llf + self.edf * float(np.log(self.design.stats.n_subjects))

    @property
    def bic_per_subject(self) -> float:
        constant = self.llf_no_constant - self.llf
        return (self.bic - 2 * constant) / self.design.stats.n_subjects

    @cached_property
    def qic(self) -> float:
        """Pan's (2001) criterion for a family. For a continuous response, Takeuchi's."""
        if self.findings is not None:
            return self.findings.qic
        # Neither criterion allows for the dropout weights.
        if Feature.DROPOUT in self.problem.features:
            return np.nan
        solution, problem = self.solution, self.solution.problem
        root = (
            Robust()
            .uncertainty(solution, self.design)
            .root(np.eye(len(solution.params)))
        )
        if Feature.QUASI not in problem.features:
            fit, information = self.llf, expected_information(problem, solution.params)
        else:
            fit, information, _ = problem.total(
                under_independence, problem.model, solution.params
            )
            root = root[: len(information)]
        return -2 * fit + 2 * float(np.sum(root * (information @ root)))

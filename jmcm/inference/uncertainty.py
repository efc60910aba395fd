"""The covariance of the estimates, and the degrees of freedom of its contrasts."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from jmcm.arguments import check_choice
from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows, gram
from jmcm.core.symmetric import inverse_root, square_root
from jmcm.design.design import Design
from jmcm.inference.small_sample import KenwardRoger, Satterthwaite
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.reml import RestrictedEquations, RestrictedLikelihood
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

COV_TYPES = ("robust", "naive", "bias_reduced", "kenward_roger")
#: Those that trust the covariance model.
MODEL_BASED = ("naive", "kenward_roger")
_DIFFERENCE = 1e-5  # in standard errors
_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class Uncertainty:
    """The covariance FMM'F' in the basis of the fit.

    Kept as factors, it gives the errors of raw polynomials without cancellation.

    Attributes
    ----------
    model_root : ndarray
        F, the root of the model-based covariance. Held parameters have rows of zeros.
    correction : ndarray
        M, in the coordinates of F: the identity, the root of the sandwich's meat, or that
        of Kenward and Roger's inflation.
    df : float
        The degrees of freedom of every contrast, unless `satterthwaite` is given.
    satterthwaite : Satterthwaite, optional
    is_observed : bool
        Whether the covariance's parameters have the observed information.
    """

    model_root: Array
    correction: Array
    df: float = np.inf
    satterthwaite: Satterthwaite | None = None
    is_observed: bool = False

    @classmethod
    def of(
        cls,
        solution: Solution,
        design: Design,
        cov_type: str,
        is_observed: bool = False,
    ) -> Self:
        if cov_type in MODEL_BASED and isinstance(
            solution.equations, RestrictedEquations
        ):
            return cls._restricted(solution, solution.equations, cov_type, is_observed)
        root = _root(solution.score_sums.information, solution)
        if cov_type == "naive":
            if is_observed:
                root = _observed(
                    solution, Likelihood(solution.problem, penalty=solution.penalty)
                )
            df = (
                _between_degrees(design) if "t" in solution.problem.features else np.inf
            )
            return cls(root, np.eye(root.shape[1]), max(df, 1), is_observed=is_observed)
        n_subjects, df = design.stats.n_subjects, np.inf
        # A penalty keeps the scores from summing to zero, so they are centred.
        centre = solution.score_sums.score / n_subjects
        meat = solution.score_sums.meat - n_subjects * np.outer(centre, centre)
        meat = root.T @ meat @ root
        if cov_type == "bias_reduced" and not solution.failure:
            meat, n_saturated = solution.problem.total(
                _corrected_meat, solution.equations, solution.params, root, centre
            )
            df = _between_degrees(design)
            if n_saturated or df < 1:
                raise ValueError(
                    "cov_type='bias_reduced' is undefined here: one subject alone "
                    "determines some parameter, as when it is the only one with a level "
                    "or a visit. Simplify the model, or use cov_type='naive'."
                )
        # The penalty stands for the smoothing bias, as it does in the Bayesian form.
        meat = meat + (root.T * solution.penalty) @ root
        values, vectors = np.linalg.eigh(np.nan_to_num(meat))
        is_real = values > 1e-12 * values.max(initial=0.0)
        return cls(root, vectors[:, is_real] * np.sqrt(values[is_real]), df)

    @classmethod
    def _restricted(
        cls,
        solution: Solution,
        equations: RestrictedEquations,
        cov_type: str,
        is_observed: bool,
    ) -> Self:
        problem, params, n_mean = (
            solution.problem,
            solution.params,
            len(equations.mean_root),
        )
        lost, slopes = equations.adjustments(problem, params)
        information, rest = solution.score_sums.information.copy(), slice(n_mean, None)
        information[rest, rest] -= lost
        is_linear = (
            problem.model.structure.owns_variances and problem.model.random is None
        )
        if is_observed and is_linear and not solution.failure:
            information[rest, rest] = equations.observed(
                problem, params, information[rest, rest]
            )
        if is_observed and not is_linear:
            root = _observed(solution, RestrictedLikelihood(problem))[rest, rest]
        else:
            root = _root(information, solution, rest)[rest]
        slopes = np.tensordot(root, slopes, axes=(0, 0))
        correction = np.eye(n_mean + root.shape[1])
        kind = Satterthwaite
        if cov_type == "kenward_roger":
            bias = equations.curvature_of_mean(problem, params, root) - np.sum(
                slopes @ slopes, 0
            )
            correction[:n_mean, :n_mean] = square_root(np.eye(n_mean) + 2 * bias)
            kind = KenwardRoger
        model_root = block_diag(equations.mean_root, root)
        return cls(
            model_root,
            correction,
            np.inf,
            kind(equations.mean_root, slopes),
            is_observed,
        )

    @property
    def use_t(self) -> bool:
        return self.satterthwaite is not None or bool(np.isfinite(self.df))

    def root(self, contrasts: Array) -> Array:
        """Return G, with GG' the covariance of the contrasts."""
        return contrasts @ (self.model_root @ self.correction)

    def sd(self, contrasts: Array) -> Array:
        root = self.root(contrasts)
        # With time in large units rho may be 1e-200, whose square would underflow.
        size = np.abs(root).max(axis=1, initial=np.finfo(float).tiny)
        return size * np.linalg.norm(root / size[:, None], axis=1)

    def degrees(self, contrasts: Array) -> Array:
        if self.satterthwaite is not None:
            return self.satterthwaite.degrees(contrasts)
        return np.full(len(contrasts), float(self.df))


def check_errors(method: str, cov_type: str, information: str | None) -> bool:
    """Refuse errors that a method cannot have. Tell whether the information is observed."""
    check_choice("cov_type", cov_type, COV_TYPES)
    if information is not None:
        check_choice("information", information, ("expected", "observed"))
    if cov_type == "kenward_roger":
        if method != "reml":
            raise ValueError(
                f"cov_type='kenward_roger' is derived for REML, not method={method!r}. Use "
                "method='reml', or cov_type='bias_reduced'."
            )
        return information != "expected"
    if information == "observed" and (
        cov_type != "naive" or method in ("gee", "kernel")
    ):
        raise ValueError(
            "information='observed' would be ignored: it needs cov_type='naive', and a "
            "method that maximizes a likelihood ('ml', 'reml' or 'penalized')."
        )
    return information == "observed"


def effective_freedom(solution: Solution) -> Array:
    """Give each parameter's share of the degrees of freedom: 1 unless penalized."""
    if not len(solution.problem.penalties):
        return np.ones(len(solution.params))
    variances = np.sum(_root(solution.score_sums.information, solution) ** 2, axis=1)
    is_removed = ~solution.is_free & solution.problem.penalties.any(axis=0)
    return np.clip(1 - variances * solution.penalty, 0.0, 1.0) * ~is_removed


def effective_subjects(solution: Solution, contrasts: Array) -> Array:
    """Count the equal subjects on whom each contrast's sandwich would be as steady."""
    root = _root(solution.score_sums.information, solution)
    lengths = np.abs(contrasts).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    directions = root @ (contrasts / lengths @ root).T
    shares, squares = solution.problem.total(
        _shares, solution.equations, solution.params, directions
    )
    return np.divide(
        shares**2, squares, out=np.full(len(shares), np.inf), where=squares > 0
    )


def _between_degrees(design: Design) -> float:
    return design.stats.n_subjects - max(design.n_between, 1)


def _root(information: Array, solution: Solution, part: slice = slice(None)) -> Array:
    """Find the root of the covariance of some parameters, with the others known."""
    free = np.arange(len(information))[part][solution.is_free[part]]
    bread = np.nan_to_num(information + np.diag(solution.penalty))[np.ix_(free, free)]
    root = np.zeros((len(information), len(bread)))
    root[free] = inverse_root(bread)
    return root


def _observed(solution: Solution, likelihood: Likelihood) -> Array:
    """Find the model-based root, with the covariance's from differences of the gradient."""
    information, n_mean = (
        solution.score_sums.information,
        solution.problem.model.widths["mean"],
    )
    mean, rest = (
        _root(information, solution, p) for p in (slice(n_mean), slice(n_mean, None))
    )
    if not solution.failure and rest.size:
        here = likelihood.evaluate(solution.params)[1]
        moved = [
            likelihood.evaluate(solution.params + _DIFFERENCE * d)[1] for d in rest.T
        ]
        changes = (here - np.array(moved)) / _DIFFERENCE
        # The mean is profiled out, as it is not orthogonal to these in a given sample.
        hessian = changes @ rest - gram(changes @ mean)
        rest = rest @ inverse_root((hessian + hessian.T) / 2)
    return np.hstack([mean, rest])


def _corrected_meat(
    batch: Batch, equations: Equations, params: Array, root: Array, centre: Array
) -> tuple[Array, int]:
    """Divide each subject's score by one less its leverage (Mancl and DeRouen, 2001)."""
    linearized = equations.linearize(batch, params)
    leverage, axes = np.linalg.eigh(root.T @ linearized.subject_information() @ root)
    scores = (np.moveaxis(linearized.scores, 0, -1) - centre) @ root
    along = (axes.mT @ scores[..., None]) / (1 - leverage[..., None])
    corrected = (axes @ along).reshape(-1, root.shape[1])
    return corrected.T @ corrected, int(np.sum(leverage > _FULL_LEVERAGE))


def _shares(
    batch: Batch, equations: Equations, params: Array, directions: Array
) -> tuple[Array, Array]:
    shares = as_rows(equations.linearize(batch, params).information_along(directions))
    return shares.sum(axis=1), np.sum(shares**2, axis=1)

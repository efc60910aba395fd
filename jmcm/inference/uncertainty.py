"""The covariance of the estimates, and the degrees of freedom of its contrasts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows
from jmcm.core.symmetric import inverse_root
from jmcm.design.design import Design
from jmcm.solvers.equations import Equations
from jmcm.solvers.reml import RestrictedEquations
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

COV_TYPES = ("robust", "naive", "bias_reduced")
_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class Satterthwaite:
    """How uncertain the mean's variances are, for being functions of estimates.

    Attributes
    ----------
    mean_root : ndarray
        F, with FF' the covariance of the mean's parameters.
    slopes : ndarray
        The derivatives of F⁻¹ Cov(β) F'⁻¹ in uncorrelated covariance parameters of
        unit variance.
    """

    mean_root: Array
    slopes: Array

    def degrees(self, contrasts: Array) -> Array:
        n_mean = len(self.mean_root)
        unit = contrasts[:, :n_mean] @ self.mean_root
        changes = np.sum(unit @ self.slopes * unit, axis=2)
        spread = np.sum(changes**2, axis=0)
        applies = ~contrasts[:, n_mean:].any(axis=1) & (spread > 0)
        degrees = np.full(len(contrasts), np.inf)
        return np.divide(
            2 * np.sum(unit**2, axis=1) ** 2, spread, out=degrees, where=applies
        )


@dataclass(frozen=True)
class Uncertainty:
    """The covariance FMM'F' in the basis of the fit.

    Kept as factors, it gives the errors of raw polynomials without cancellation.

    Attributes
    ----------
    model_root : ndarray
        F, the root of the model-based covariance. Held parameters have rows of zeros.
    correction : ndarray
        M: the identity, or the root of the sandwich's meat in the coordinates of F.
    df : float
        The degrees of freedom of every contrast, unless `satterthwaite` is given.
    satterthwaite : Satterthwaite, optional
    """

    model_root: Array
    correction: Array
    df: float = np.inf
    satterthwaite: Satterthwaite | None = None

    @classmethod
    def of(cls, solution: Solution, design: Design, cov_type: str) -> Self:
        if cov_type == "naive" and isinstance(solution.equations, RestrictedEquations):
            return cls._restricted(solution, solution.equations)
        root = _root(solution.score_sums.information, solution)
        if cov_type == "naive":
            return cls(root, np.eye(root.shape[1]))
        n_subjects, df = design.stats.n_subjects, np.inf
        # A penalty keeps the scores from summing to zero, so they are centred.
        centre = solution.score_sums.score / n_subjects
        meat = solution.score_sums.meat - n_subjects * np.outer(centre, centre)
        meat = root.T @ meat @ root
        if cov_type == "bias_reduced" and not solution.failure:
            meat, n_saturated = solution.problem.total(
                _corrected_meat, solution.equations, solution.params, root, centre
            )
            df = n_subjects - max(design.n_between, 1)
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
    def _restricted(cls, solution: Solution, equations: RestrictedEquations) -> Self:
        lost, slopes = equations.adjustments(solution.problem, solution.params)
        information, n_mean = (
            solution.score_sums.information.copy(),
            len(equations.mean_root),
        )
        information[n_mean:, n_mean:] -= lost
        root = _root(information, solution)
        slopes = np.tensordot(root[n_mean:], slopes, axes=(0, 0))
        satterthwaite = Satterthwaite(equations.mean_root, slopes)
        return cls(root, np.eye(root.shape[1]), satterthwaite=satterthwaite)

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


def effective_freedom(solution: Solution) -> Array:
    """Give each parameter's share of the degrees of freedom: 1 unless penalized."""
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


def _root(information: Array, solution: Solution) -> Array:
    free = solution.is_free
    bread = np.nan_to_num(information + np.diag(solution.penalty))[np.ix_(free, free)]
    root = np.zeros((len(free), len(bread)))
    root[free] = inverse_root(bread)
    return root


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

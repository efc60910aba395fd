"""The likelihood of a plain linear mixed model, from each subject's sufficient statistics.

With independent residuals of one variance, a subject enters only through Z'Z and Z'[X r]. An
evaluation then takes matrices of the size of G, whatever the number of visits. Those are so
small that the n subjects are the last axis of every array, and the loops run over the effects.

Derivatives are first taken in log c, where Σ becomes cΣ, and in the effects' parameters.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.stacks import as_rows, contract, gram
from jmcm.core.symmetric import block_diagonal
from jmcm.solvers.equations import ScoreSums
from jmcm.solvers.likelihood.sums import (
    LEAST_SHARE,
    Products,
    Sums,
    is_linear_normal,
    normal_constant,
    residual_columns,
)
from jmcm.solvers.problem import Problem
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array

_MOST_CELLS = 2**24  # of the subjects' products


class _Absorbed(NamedTuple):
    """What the effects take from each subject, where Σ⁻¹ = (I − ZH'HZ')/σ².

    Attributes
    ----------
    variance : float
        σ².
    taken : (q, p + 1, n) ndarray
        HZ'[X r].
    precision, left : (q, q, n) and (q, p + 1, n) ndarray
        Z'Σ⁻¹Z and Z'Σ⁻¹[X r].
    products : Products
    """

    variance: float
    taken: Array
    precision: Array
    left: Array
    products: Products


@dataclass
class EffectSums(Sums):
    """The log-likelihood of the variance's parameter and the effects'.

    Attributes
    ----------
    level : float
        The value of the variance's one column.
    crossed : (q, q + p + 1, n) ndarray
        Each subject's Z'[Z X r].
    total : ndarray
        [X r]'[X r].
    """

    effects: RandomEffects
    is_restricted: bool
    panel: Panel
    mean: Array
    constant: float
    level: float
    crossed: Array
    total: Array
    _last: tuple[bytes, _Absorbed] | None = field(default=None, init=False)

    @classmethod
    def of(cls, problem: Problem, params: Array, is_restricted: bool) -> Self | None:
        """Form the sums about the mean of some parameters, if the problem is suited to them."""
        model = problem.model
        if not (
            model.random is not None
            and is_linear_normal(problem)
            and type(model.structure) is Independence
            and model.widths["variance"] == 1
        ):
            return None
        size, panel = model.random.size, problem.panels.only("Sums by subject")
        width = size + model.widths["mean"] + 1
        is_constant = panel.variance.offset is None and not np.ptp(
            panel.variance.linear
        )
        if not is_constant or size * width * len(panel.sizes) > _MOST_CELLS:
            return None
        assert panel.random is not None
        mean = params[model.slices["mean"]]
        columns, design = (
            residual_columns(panel, mean).T,
            np.ascontiguousarray(panel.random.T),
        )
        if panel.weights is not None:
            design = design * np.sqrt(panel.weights)
        crossed = np.empty((size, width, len(panel.sizes)))
        for k, column in enumerate([*design, *columns]):
            np.add.reduceat(design * column, panel.starts, axis=1, out=crossed[:, k])
        constant, level = normal_constant(panel), panel.variance.linear[0, 0]
        return cls(
            model.random,
            is_restricted,
            panel,
            mean,
            constant,
            level,
            crossed,
            gram(columns),
        )

    def products(self, params: Array) -> Products:
        return self._absorb(params).products

    def gradient(self, params: Array, combinations: Array) -> Array:
        _, _, precision, left, products = self._absorb(params)
        in_covariance = gram(combinations @ left) - precision.sum(axis=2)
        squares = np.sum(combinations @ products.matrix * combinations)
        in_effects = contract(self.effects.changes(params[1:]), in_covariance)
        gradient = np.append(squares - len(self.panel.time), in_effects)
        return self._from_scaling(params) @ gradient / 2

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        precision = self._absorb(params).precision
        traces = contract(self.effects.changes(params[1:]), precision.sum(axis=2))
        return self._paired(params, len(self.panel.time), traces, precision) / 2

    def is_accurate(self, params: Array, least_log_sd: float) -> bool:
        variance, *_, products = self._absorb(params)
        shares = variance * products.matrix.diagonal() / self.total.diagonal()
        return bool(
            np.log(variance) / 2 > least_log_sd and (shares > LEAST_SHARE).all()
        )

    def score_sums(self, params: Array, combinations: Array) -> ScoreSums:
        variance, taken, precision, left, products = self._absorb(params)
        panel, columns = self.panel, residual_columns(self.panel, self.mean).T
        resid, lost = combinations @ columns, combinations @ taken
        in_mean = np.add.reduceat(columns[:-1] * resid[-1], panel.starts, axis=1)
        in_mean -= np.einsum("jan,jn->an", taken[:, :-1], lost[:, -1])
        squares = np.add.reduceat(np.einsum("cr,cr->r", resid, resid), panel.starts)
        squares -= np.einsum("jcn,jcn->n", lost, lost)
        excess = _outer(combinations @ left) - precision
        in_effects = as_rows(self.effects.changes(params[1:])) @ excess.reshape(
            -1, len(squares)
        )
        in_rest = np.vstack([squares / variance - panel.sizes, in_effects]) / 2
        scores = np.vstack([in_mean / variance, self._from_scaling(params) @ in_rest])
        if panel.cluster is not None:
            scores = np.array([np.bincount(panel.cluster, each) for each in scores])
        information = block_diagonal(products.matrix[:-1, :-1], self.curvature(params))
        return ScoreSums(information, gram(scores), scores.sum(axis=1))

    def on_columns(self, params: Array, mean_root: Array) -> tuple[Array, Array]:
        columns, size = mean_root.T @ self._absorb(params).left[:, :-1], len(mean_root)
        crossed = gram(columns.reshape(-1, columns.shape[2])).reshape(
            columns.shape[:2] * 2
        )
        forms = np.einsum("ajk,jckd->acd", self.effects.changes(params[1:]), crossed)
        squares = self._paired(
            params, size, np.trace(forms, axis1=1, axis2=2), _outer(columns)
        )
        forms = np.concatenate([np.eye(size)[None], forms])
        return squares, np.tensordot(self._from_scaling(params), forms, axes=1)

    def _absorb(self, params: Array) -> _Absorbed:
        if self._last is not None and self._last[0] == params.tobytes():
            return self._last[1]
        self._last, log_variance = None, self.level * params[0]
        variance, root = np.exp(log_variance), self.effects.root(params[1:])
        size, shape = len(root), self.crossed.shape
        root = root / np.sqrt(variance)
        # With L that root, factor I + L'Z'ZL, and solve for L'Z'[Z X r] in the same pass.
        taken = (root.T @ as_rows(self.crossed)).reshape(shape)
        inner, log_sd = (
            root.T @ taken[:, :size],
            len(self.panel.time) * log_variance / 2,
        )
        for j in range(size):
            pivot = np.sqrt(1 + inner[j, j])
            log_sd += np.log(pivot).sum()
            taken[j] /= pivot
            if j + 1 < size:
                column = inner[j + 1 :, j] / pivot
                taken[j + 1 :] -= column[:, None] * taken[j]
                inner[j + 1 :, j + 1 :] -= column[:, None] * column
        left = np.einsum("jkn,jcn->kcn", taken[:, :size], taken)
        np.subtract(self.crossed, left, out=left)
        left /= variance
        explained = sum(each @ each.T for each in taken[:, size:])
        products = Products(log_sd, (self.total - explained) / variance)
        absorbed = _Absorbed(
            variance, taken[:, size:], left[:, :size], left[:, size:], products
        )
        self._last = params.tobytes(), absorbed
        return absorbed

    def _paired(self, params: Array, corner: float, edge: Array, other: Array) -> Array:
        """Sum tr(∂G P ∂G M) over the subjects, for P = Z'Σ⁻¹Z and `other` matrices M.

        The entries that belong to the scaling are given.
        """
        precision, changes = (
            self._absorb(params).precision,
            self.effects.changes(params[1:]),
        )
        size = len(precision)
        sums = precision.reshape(size**2, -1) @ other.reshape(size**2, -1).T
        middle = sums.reshape((size,) * 4).transpose(3, 0, 1, 2).reshape(size**2, -1)
        paired = np.empty((len(params), len(params)))
        paired[0] = paired[:, 0] = np.append(corner, edge)
        paired[1:, 1:] = as_rows(changes) @ middle @ as_rows(changes).T
        change = self._from_scaling(params)
        return change @ paired @ change.T

    def _from_scaling(self, params: Array) -> Array:
        """Turn derivatives in log c into those in σ²'s parameter."""
        change, size = np.eye(len(params)), self.effects.size
        change[0, 1 : 1 + size] = -params[1 : 1 + size]
        change[0] *= self.level
        return change


def _outer(columns: Array) -> Array:
    """Turn each subject's (q, c) matrix U into UU'."""
    return np.einsum("jcn,kcn->jkn", columns, columns)

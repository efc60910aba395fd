"""The model written out a subject at a time, sharing no code with the package."""

from functools import cache

import numpy as np
from scipy.stats import multivariate_normal, multivariate_t

#: Dependence parameters for ``dependence="lag"``, or the structure's own.
DEPENDENCE = {
    "mcd": [0.4, -0.1],
    "ma": [0.5, -0.1],
    "acd": [0.5, -0.1],
    "hpc": [1.1, 0.1],
    "pac": [0.6, -0.15],
    "gzt": [0.4, -0.1],
    "independence": [],
    "exchangeable": [-0.1],
    "ar1": [0.6],
    "arma11": [0.7, 0.6],
    "carma": [0.6, 0.8, 0.2],
}
#: The same for the structures that count the five visits of a schedule.
ON_VISITS = {
    "ar": [-0.5],
    "toeplitz": [0.5, 0.3, 0.35, -0.1],
    "antedependence": [0.5, -0.3, 0.7, 0.2],
    "unstructured": [0.5, 0.2, 0.3, -0.1, 0.1, 0.4, 0.2, 0.3, 0.1, 0.25],
}


def covariance(structure, t, log_variance, params):
    lag, eye = np.abs(np.subtract.outer(t, t)), np.eye(len(t))
    scale = np.diag(np.exp(log_variance / 2))
    if structure in ("mcd", "ma", "acd", "hpc", "pac", "gzt"):
        a = np.tril(params[0] + params[1] * lag, -1)
        root = {
            "mcd": lambda: np.linalg.inv(eye - a) @ scale,
            "ma": lambda: (eye + a) @ scale,
            "acd": lambda: scale @ (eye + a),
            "hpc": lambda: scale @ _unit_rows(a),
            "pac": lambda: scale @ np.linalg.cholesky(_from_partial(np.tanh(a))),
            "gzt": lambda: scale @ np.linalg.cholesky(from_logarithm(a + a.T)),
        }[structure]()
        return root @ root.T
    steps = np.abs(np.subtract.outer(range(len(t)), range(len(t))))
    off_diagonal = {
        "ar": lambda: params[0] ** steps,
        "toeplitz": lambda: np.append(1, params)[steps],
        "antedependence": lambda: _symmetric(
            [np.prod(params[k:j]) for j in range(len(t)) for k in range(j)], len(t)
        ),
        "unstructured": lambda: _symmetric(params, len(t)),
        "independence": lambda: 0.0,
        "exchangeable": lambda: params[0],
        "ar1": lambda: params[0] ** lag,
        "arma11": lambda: params[0] * params[1] ** lag,
        "carma": lambda: (
            params[0] * params[1] ** lag + (1 - params[0]) * params[2] ** lag
        ),
    }[structure]()
    return scale @ np.where(eye == 1, 1.0, off_diagonal) @ scale


def _symmetric(below, size):
    lower = np.zeros((size, size))
    lower[np.tril_indices(size, -1)] = below
    return lower + lower.T


def _from_partial(partial):
    matrix = np.eye(len(partial))
    for step in range(1, len(matrix)):
        for k in range(len(matrix) - step):
            j, between = k + step, slice(k + 1, k + step)
            ends = matrix[[j, k], between]
            explained = ends @ np.linalg.solve(matrix[between, between], ends.T)
            left = np.sqrt(np.prod(1 - explained.diagonal()))
            matrix[j, k] = matrix[k, j] = explained[0, 1] + partial[j, k] * left
    return matrix


def from_logarithm(off_diagonal):
    """Find the correlation matrix whose logarithm has these entries off its diagonal."""
    return _from_logarithm(off_diagonal.tobytes(), len(off_diagonal))


@cache
def _from_logarithm(cells, size):
    logarithm = np.frombuffer(cells).reshape(size, size)
    for _ in range(1000):
        roots, vectors = np.linalg.eigh(logarithm)
        matrix = vectors * np.exp(roots) @ vectors.T
        excess = np.log(matrix.diagonal())
        if np.abs(excess).max() < 1e-14:
            break
        logarithm = logarithm - np.diag(excess)
    return matrix


def _unit_rows(angles):
    rows = np.zeros(angles.shape)
    for j in range(len(rows)):
        for k in range(j + 1):
            rows[j, k] = np.prod(np.sin(angles[j, :k])) * (
                np.cos(angles[j, k]) if k < j else 1
            )
    return rows


class Dense:
    """``y ~ x`` with ``variance="t"``."""

    def __init__(self, data, structure, inverse_link=lambda linear: linear):
        self.structure, self.inverse_link = structure, inverse_link
        groups = data.sort_values(["id", "t"]).groupby("id")
        self.subjects = [rows[["t", "x", "y"]].to_numpy().T for _, rows in groups]

    def moments(self, params, subject):
        t, x, _ = subject
        mean = self.inverse_link(params[0] + params[1] * x)
        return mean, covariance(
            self.structure, t, params[2] + params[3] * t, params[4:]
        )

    def loglikes(self, params):
        return np.array(
            [
                multivariate_normal.logpdf(s[2], *self.moments(params, s))
                for s in self.subjects
            ]
        )

    def scores(self, params):
        return derivatives(self.loglikes, params).T

    def informations(self, params):
        """Each subject's ∂μ'Σ⁻¹∂μ + ½ tr(Σ⁻¹∂ΣΣ⁻¹∂Σ), by numerical derivatives."""
        each = []
        for subject in self.subjects:
            precision = np.linalg.inv(self.moments(params, subject)[1])
            mean = derivatives(lambda p, s=subject: self.moments(p, s)[0], params)
            spread = precision @ derivatives(
                lambda p, s=subject: self.moments(p, s)[1], params
            )
            each.append(
                mean @ precision @ mean.T + np.einsum("ajk,bkj->ab", spread, spread) / 2
            )
        return np.array(each)

    def restricted_loglike(self, params):
        total = np.zeros((2, 2))
        for subject in self.subjects:
            design = np.column_stack([np.ones(len(subject[1])), subject[1]])
            total += design.T @ np.linalg.solve(
                self.moments(params, subject)[1], design
            )
        return self.loglikes(params).sum() - np.linalg.slogdet(total / 2 / np.pi)[1] / 2


class OnSchedule(Dense):
    """Each covariance is a submatrix of that of the distinct times."""

    def __init__(self, data, structure):
        super().__init__(data, structure)
        self.times = np.unique(data.t)

    def whole(self, params):
        if self.structure == "unstructured":
            return covariance(self.structure, self.times, params[2:7], params[7:])
        log_variance = params[2] + params[3] * self.times
        return covariance(self.structure, self.times, log_variance, params[4:])

    def moments(self, params, subject):
        own = np.searchsorted(self.times, subject[0])
        return params[0] + params[1] * subject[1], self.whole(params)[np.ix_(own, own)]


class Mixed(OnSchedule):
    """With a random intercept and slope in t, and the weights exp(x/2)."""

    def effects(self, params):
        sd, rho = params[-3:-1], params[-1]
        return np.outer(sd, sd) * np.array([[1, rho], [rho, 1]])

    def moments(self, params, subject):
        mean, covariance = super().moments(params[:-3], subject)
        scale, design = np.exp(-subject[1] / 4), np.vander(subject[0], 2, True)
        return mean, covariance * np.outer(scale, scale) + design @ self.effects(
            params
        ) @ design.T


def normal_llf(result, data):
    """Sum the normal log densities of `data.y` at a fit's means and covariances."""
    mean = result.fittedvalues
    return sum(
        multivariate_normal.logpdf(rows.y, mean[rows.index], result.covariance(subject))
        for subject, rows in data.groupby("id")
    )


def student_loglikes(model, params):
    """Give each subject's, under the t whose degrees of freedom are the last parameter."""
    return np.array(
        [
            multivariate_t.logpdf(s[2], *model.moments(params[:-1], s), df=params[-1])
            for s in model.subjects
        ]
    )


def some_params(structure):
    """Give parameters for ``y ~ x`` with the formulas of `samples.build`."""
    variance = [0.1, 0.3, 0.2, 0.6, 0.5] if structure == "unstructured" else [0.1, 0.2]
    return np.array([5, 0.4, *variance, *(DEPENDENCE | ON_VISITS)[structure]])


def derivatives(function, params, step=1e-6):
    params = np.asarray(params, dtype=float)
    shifts = step * np.eye(len(params))
    return np.array(
        [(function(params + h) - function(params - h)) / (2 * step) for h in shifts]
    )

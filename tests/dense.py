"""The model written out a subject at a time, sharing no code with the package."""

import numpy as np
from scipy.stats import multivariate_normal

#: Dependence parameters for ``dependence="lag"``, or the structure's own.
DEPENDENCE = {
    "mcd": [0.4, -0.1],
    "ma": [0.5, -0.1],
    "acd": [0.5, -0.1],
    "hpc": [1.1, 0.1],
    "independence": [],
    "exchangeable": [-0.1],
    "ar1": [0.6],
    "arma11": [0.7, 0.6],
    "carma": [0.6, 0.8, 0.2],
}


def covariance(structure, t, log_variance, params):
    lag, eye = np.abs(np.subtract.outer(t, t)), np.eye(len(t))
    scale = np.diag(np.exp(log_variance / 2))
    if structure in ("mcd", "ma", "acd", "hpc"):
        a = np.tril(params[0] + params[1] * lag, -1)
        root = {
            "mcd": lambda: np.linalg.inv(eye - a) @ scale,
            "ma": lambda: (eye + a) @ scale,
            "acd": lambda: scale @ (eye + a),
            "hpc": lambda: scale @ _unit_rows(a),
        }[structure]()
        return root @ root.T
    off_diagonal = {
        "independence": lambda: 0.0,
        "exchangeable": lambda: params[0],
        "ar1": lambda: params[0] ** lag,
        "arma11": lambda: params[0] * params[1] ** lag,
        "carma": lambda: (
            params[0] * params[1] ** lag + (1 - params[0]) * params[2] ** lag
        ),
    }[structure]()
    return scale @ np.where(eye == 1, 1.0, off_diagonal) @ scale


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


def derivatives(function, params, step=1e-6):
    params = np.asarray(params, dtype=float)
    shifts = step * np.eye(len(params))
    return np.array(
        [(function(params + h) - function(params - h)) / (2 * step) for h in shifts]
    )

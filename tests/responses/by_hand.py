"""Simulated data with three responses, and their likelihood from dense matrices."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats

LABELS = ["a", "b", "c"]
TIMES = np.array([0.0, 1.0, 2.5, 3.0])
_LEADS = np.array([[0.5, 0.2, 0.0], [-0.3, 0.4, 0.0], [0.1, 0.0, 0.3]])
_TOGETHER = np.array([[1.0, 0.4, -0.2], [0.4, 1.0, 0.1], [-0.2, 0.1, 1.0]])


def wide_data(n=60, seed=0, missing=0.15):
    """Simulate a cross-lagged process with subjects' levels, missed visits and empty cells."""
    rng = np.random.default_rng(seed)
    values = rng.multivariate_normal(np.zeros(3), _TOGETHER, (n, len(TIMES)))
    for visit in range(1, len(TIMES)):
        values[:, visit] += values[:, visit - 1] @ _LEADS.T
    values += 0.8 * rng.standard_normal((n, 1, 3)) + 0.2 * TIMES[:, None]
    values[rng.random(values.shape) < missing] = np.nan
    data = pd.DataFrame(values.reshape(-1, 3), columns=LABELS).assign(
        id=np.arange(n).repeat(len(TIMES)), t=np.tile(TIMES, n)
    )
    data = data.assign(arm=np.where(data.id % 2, "x", "y"), site=data.id // 4)
    data["dose"] = rng.uniform(0.5, 2, len(data))
    return data[rng.random(len(data)) > missing / 2].reset_index(drop=True)


def long_data(wide, seed=0):
    """Give each value its own row, in a random order."""
    others = wide.columns.drop(LABELS).tolist()
    return wide.melt(others, LABELS, "param", "y").sample(frac=1, random_state=seed)


def correlation(params, name):
    matrix = np.eye(3)
    for j, k in itertools.combinations(range(3), 2):
        matrix[j, k] = matrix[k, j] = params[
            f"dependence.{name}({LABELS[j]}, {LABELS[k]})"
        ]
    return matrix


def by_response(params, pattern):
    return np.array([params.get(pattern.format(label), 0.0) for label in LABELS])


def kronecker(params, structure, times):
    lags = np.abs(np.subtract.outer(times, times))
    steps = np.abs(np.subtract.outer(*[np.searchsorted(TIMES, times)] * 2))
    rho = params.get("dependence.rho", 0.0)
    powers = {"ar1": lags, "ar": steps}.get(structure, steps > 0)
    sd = np.exp(by_response(params, "variance.response[{}]") / 2)
    return np.kron(rho**powers, correlation(params, "corr") * np.outer(sd, sd))


def block_cholesky(params, structure, times):
    """The dependence is linear in the lag, or else of the previous visit alone."""
    size, has_slope = len(times), params.index.str.endswith(":lag").any()
    constant, slope = (
        np.transpose(
            [
                by_response(params, f"dependence.response[{a} -> {{}}]{end}")
                for a in LABELS
            ]
        )
        for end in ("", ":lag")
    )
    linked = np.tri(size, k=-1) if has_slope else np.eye(size, k=-1)
    below = np.kron(linked, constant) + np.kron(
        linked * np.subtract.outer(times, times), slope
    )
    log_variance = np.tile(by_response(params, "variance.response[{}]"), size)
    log_variance[:3] += by_response(params, "variance.response[{}]:first[T.True]")
    scale, identity = np.diag(np.exp(log_variance / 2)), np.eye(3 * size)
    factor = {
        "mcd": np.linalg.inv(identity - below) @ scale,
        "ma": (identity + below) @ scale,
        "acd": scale @ (identity + below),
    }[structure]
    blocks = [correlation(params, "first_corr")] + [correlation(params, "corr")] * (
        size - 1
    )
    return factor @ linalg.block_diag(*blocks) @ factor.T


def log_likelihood(result, wide, structure, *, on_schedule=False, weights=None):
    """Add up the subjects' densities, for the mean `~ t` with any random intercepts."""
    params, total = result.params, 0.0
    build = block_cholesky if structure in ("mcd", "ma", "acd") else kronecker
    for _, rows in wide.dropna(subset=LABELS, how="all").groupby("id"):
        if on_schedule:
            rows = rows.set_index("t").reindex(TIMES).rename_axis("t").reset_index()
        times, values = rows.t.to_numpy(), rows[LABELS].to_numpy().ravel()
        covariance = build(params, structure, times)
        if weights:
            roots = np.sqrt(rows[weights].to_numpy().repeat(3))
            covariance = covariance / np.outer(roots, roots)
        if params.index.str.startswith("random").any():
            covariance = covariance + np.kron(np.ones((len(times),) * 2), result.cov_re)
        mean = by_response(params, "mean.response[{}]") + np.outer(
            times, by_response(params, "mean.response[{}]:t")
        )
        seen = np.isfinite(values)
        moments = mean.ravel()[seen], covariance[np.ix_(seen, seen)]
        if "distribution.nu" in params:
            total += stats.multivariate_t(*moments, params["distribution.nu"]).logpdf(
                values[seen]
            )
        else:
            total += stats.multivariate_normal(*moments).logpdf(values[seen])
    return total

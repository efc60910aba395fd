"""Table 1 of Chen, Shi, Gao and Tang (2011): the efficiency of the profile estimator.

There are 150 subjects. Their bandwidth of 0.4 is taken to be the standard deviation of a
Gaussian kernel, and the 0.1 in their pair covariate's N(0, 0.1) to be a standard deviation
too.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy.linalg import block_diag

import jmcm

BETA, BANDWIDTH = np.array([1.0, 0.5]), 0.4
# Their bias and SD of β₁, then of β₂, times 1000.
PRINTED = {
    0.2: {"WI": (-5.4, 62.2, 1.2, 124.4), "True": (4.1, 43.3, 0.7, 88.8),
          "CDSE": (4.1, 43.4, 0.8, 88.8), "Spline": (-1.0, 43.3, 1.3, 88.9)},
    0.3: {"WI": (4.7, 78.1, -15.9, 155.2), "True": (3.8, 41.7, -1.6, 82.1),
          "CDSE": (3.7, 41.8, -1.7, 82.1), "Spline": (-2.3, 42.4, -1.9, 82.2)},
    0.5: {"WI": (-3.4, 183.7, 6.3, 350.7), "True": (3.1, 35.4, -1.6, 71.9),
          "CDSE": (3.1, 35.4, -2.0, 72.0), "Spline": (-1.0, 35.1, -2.1, 72.8)},
}  # fmt: skip


def draw(rng, gamma, n_subjects=150):
    """Return the rows, each pair's covariate by later row and earlier visit, Φ and σ."""
    is_seen = rng.random((n_subjects, 9)) > 0.2
    is_seen[:, :2] = True
    subject, scheduled = np.nonzero(is_seen)
    n_rows = len(subject)
    t = scheduled + rng.uniform(-0.5, 0.5, n_rows)
    data = pd.DataFrame({"id": subject, "t": t, "row": range(n_rows)})
    data["visit"] = data.groupby("id").cumcount()
    data["z1"], data["u"] = np.arctan(t) + rng.standard_normal((2, n_rows))
    data["z2"] = rng.binomial(1, 0.5, n_rows)
    on_pairs = 0.1 * rng.standard_normal((n_rows, 9))
    blocks = np.split(gamma + 0.5 * on_pairs, np.cumsum(is_seen.sum(axis=1))[:-1])
    phi = block_diag(*(np.tril(block[:, : len(block)], -1) for block in blocks))
    scale = np.exp((0.5 + 0.5 * data.u.to_numpy()) / 2)
    noise = np.linalg.solve(np.eye(n_rows) - phi, scale * rng.standard_normal(n_rows))
    data["y"] = data[["z1", "z2"]] @ BETA + np.sin(2 * np.pi * t / 8) + noise
    return data, on_pairs, phi, scale


def with_true_covariance(data, phi, scale):
    t = data.t.to_numpy()
    smoother = np.exp(-((np.subtract.outer(t, t) / BANDWIDTH) ** 2) / 2)
    smoother /= smoother.sum(axis=1, keepdims=True)
    both = data[["z1", "z2", "y"]].to_numpy()
    both = both - smoother @ both
    first = both[:, 2] - both[:, :2] @ np.linalg.lstsq(both[:, :2], both[:, 2])[0]
    both[:, 2] += smoother @ (phi @ first)
    both = (both - phi @ both) / scale[:, None]
    return np.linalg.lstsq(both[:, :2], both[:, 2])[0]


def one_sample(rng, gamma):
    data, on_pairs, phi, scale = draw(rng, gamma)

    def theta(row, visit):
        return on_pairs[row.astype(int), visit.astype(int)]

    model = {"variance": "u", "dependence": "theta(later(row), earlier(visit))"}
    model |= {"groups": "id", "time": "t"}
    kernel = f"kernel(t, bandwidth={BANDWIDTH}, shape='gaussian')"
    profile = jmcm.joint_model(f"y ~ z1 + z2 + {kernel}", data, **model).fit()
    spline = jmcm.joint_model("y ~ z1 + z2 + spline(t)", data, **model).fit("gee")
    return {
        "WI": profile.initial_params.to_numpy(),
        "True": with_true_covariance(data, phi, scale),
        "CDSE": profile.mean_params.to_numpy(),
        "Spline": spline.mean_params[["z1", "z2"]].to_numpy(),
        "converged": profile.converged and spline.converged,
    }


if __name__ == "__main__":
    arguments, rows, n_failed = read_arguments(__doc__, 1000), [], 0
    for gamma, methods in PRINTED.items():
        fits = replicate(one_sample, arguments, [2011, int(10 * gamma)], gamma)
        n_failed += (~fits.converged).sum()
        for method, printed in methods.items():
            errors = 1000 * (np.array(fits[method].tolist()) - BETA)
            found = np.column_stack(
                [errors.mean(axis=0), errors.std(axis=0, ddof=1)]
            ).ravel()
            cells = [f"{a:.1f} / {b:.1f}" for a, b in zip(found, printed, strict=True)]
            names = ["β₁ bias", "β₁ SD", "β₂ bias", "β₂ SD"]
            rows.append(
                {"γ₁": gamma, "method": method, **dict(zip(names, cells, strict=True))}
            )
    print_table(rows)
    print(f"Each cell is jmcm / printed, times 1000; {n_failed} failed.")

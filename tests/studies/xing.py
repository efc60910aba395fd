"""Study 1 of Xing, Liu and Zhang (2013): the moving-average GEE with splines.

There are 100 subjects, and the working correlation is 0, 0.2, 0.5 or 0.8.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

TRUTH = {
    "mean.x1": 1.0,
    "mean.x2": 0.5,
    "dependence.Intercept": 0.2,
    "dependence.lag": 0.3,
    "variance.x1": -0.5,
    "variance.x2": 0.2,
}


def draw(rng, n_subjects=100):
    subjects = []
    for subject, size in enumerate(1 + rng.binomial(12, 0.8, n_subjects)):
        t = np.sort(rng.random(size))
        x1, x2 = t + rng.standard_normal(size), rng.binomial(1, 0.5, size)
        scale = np.exp((-0.5 * x1 + 0.2 * x2 + np.sin(np.pi * t)) / 2)
        moving = np.eye(size) + np.tril(0.2 + 0.3 * np.subtract.outer(t, t), -1)
        y = (
            x1
            + 0.5 * x2
            + np.cos(np.pi * t)
            + moving @ (scale * rng.standard_normal(size))
        )
        subjects.append(np.column_stack([np.full(size, subject), t, x1, x2, y]))
    return pd.DataFrame(np.vstack(subjects), columns=["id", "t", "x1", "x2", "y"])


def one_sample(rng, delta):
    terms = "x1 + x2 + spline(t, knots=4)"
    result = jmcm.joint_model(
        f"y ~ {terms}", draw(rng), variance=terms, dependence="lag",
        groups="id", time="t", structure="ma",
    ).fit("gee", variance_working="ar1", variance_working_corr=delta)  # fmt: skip
    errors = {f"se {name}": result.bse[name] for name in TRUTH}
    return {**result.params[list(TRUTH)], **errors, "converged": result.converged}


if __name__ == "__main__":
    arguments, rows, n_failed = read_arguments(__doc__, 1000), [], 0
    for delta in (0.0, 0.2, 0.5, 0.8):
        fits = replicate(one_sample, arguments, [2013, int(10 * delta)], delta)
        n_failed += (~fits.converged).sum()
        for name, truth in TRUTH.items():
            bias, spread = fits[name].mean() - truth, fits[name].std()
            rows.append({
                "δ": delta, "parameter": name, "bias": f"{bias:.4f}", "SD": f"{spread:.4f}",
                "bias / SD": f"{bias / spread:.2f}",
                "mean SE / SD": f"{fits[f'se {name}'].mean() / spread:.3f}",
            })  # fmt: skip
    print_table(rows)
    print(f"{n_failed} fits did not converge.")

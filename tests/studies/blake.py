"""Models I to V of Blake (2018): entropy risk beside her Tables 5.2 to 5.11.

The structure is mcd, and the mean is known to be zero. Model IV is at times 1 to p, and Model
V has ρ = 0.7. The defaults of decay=True were chosen with these models in view, which flatters
the result; surfaces.py has covariances that are not hers. With missed visits her risks grow
faster, because she models only the visits that each subject has.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

SETTINGS = {
    "best": {
        "variance": "ps(t, order=1)",
        "dependence": "ps(lag, later(t), decay=True)",
    },
    "plain": {"variance": "ps(t)", "dependence": "ps(lag, mid, decay=True)"},
}
CELLS = [(n, p) for n in (50, 100) for p in (10, 20, 30)]
# Her smoothing-spline and P-spline risks in each of CELLS.
COMPLETE = {
    "I": ([0.0685, 0.0834, 0.1102, 0.0451, 0.0425, 0.0431],
          [0.1261, 0.1713, 0.1969, 0.0671, 0.0965, 0.1148]),
    "II": ([0.0689, 0.0581, 0.0811, 0.0457, 0.0416, 0.0367],
           [0.3423, 1.3640, 2.6485, 0.2945, 1.2875, 2.4365]),
    "III": ([0.3296, 1.1100, 2.3215, 0.2904, 1.1963, 2.2811],
            [0.1065, 0.2555, 0.6242, 0.0579, 0.2011, 0.3845]),
    "IV": ([0.3348, 0.9177, 1.5992, 0.3047, 0.8911, 1.5213],
           [0.1966, 0.3499, 0.5100, 0.2237, 0.3704, 0.5282]),
    "V": ([0.2769, 0.7514, 1.1776, 0.2416, 0.7286, 1.1813],
          [0.2464, 0.8772, 0.9791, 0.1722, 0.2965, 0.4291]),
}  # fmt: skip
# Her smoothing spline by unbiased risk, N = 50, with 10, 20 and 30% missing.
INCOMPLETE = {
    "I": {10: [0.089, 0.085, 0.143], 20: [0.105, 0.139, 0.172]},
    "II": {10: [0.096, 0.209, 0.295], 20: [0.651, 3.996, 16.436]},
    "III": {10: [0.344, 0.392, 0.452], 20: [1.387, 4.469, 13.920]},
    "IV": {10: [0.356, 0.390, 0.440], 20: [0.932, 0.962, 1.034]},
    "V": {10: [0.414, 0.870, 1.859], 20: [1.230, 2.572, 7.472]},
}


def true_covariance(model, p):
    if model == "I":
        return np.eye(p)
    # At times 1 to p: on the unit interval it is numerically singular.
    if model == "IV":
        return 1 / (1 + np.subtract.outer(np.arange(p), np.arange(p)) ** 2 / 0.72)
    if model == "V":  # she does not print rho
        return 0.7 + 0.3 * np.eye(p)
    t = np.linspace(0, 1, p)
    coefficients = np.tril(np.tile(t[:, None] - 0.5, p), -1)
    if model == "III":
        coefficients[np.subtract.outer(t, t) > 0.5] = 0
    root = 0.1 * np.linalg.inv(np.eye(p) - coefficients)
    return root @ root.T


def one_sample(rng, model, n, p, missing, setting="best"):
    truth, t = true_covariance(model, p), np.linspace(0, 1, p)
    wide = rng.standard_normal((n, p)) @ np.linalg.cholesky(truth).T
    data = pd.DataFrame(
        {"id": np.repeat(range(n), p), "t": np.tile(t, n), "y": wide.ravel()}
    )
    data = data[rng.random(n * p) >= missing]
    result = jmcm.joint_model(
        "y ~ 0", data, groups="id", time="t", schedule=t, **SETTINGS[setting]
    ).fit()
    return {
        "spline": jmcm.covariance.entropy_loss(truth, result.covariance()),
        "sample": jmcm.covariance.entropy_loss(truth, jmcm.covariance.sample(wide)),
        "failed": not result.converged,
    }


def complete_data(arguments, setting):
    rows, ratios, n_failed = [], [], 0
    for number, (model, printed) in enumerate(COMPLETE.items()):
        for (n, p), ss, ps in zip(CELLS, *printed, strict=True):
            losses = replicate(
                one_sample, arguments, [number, n, p], model, n, p, 0, setting
            )
            risk, n_failed = losses.mean(), n_failed + losses.failed.sum()
            ratios.append(risk.spline / min(ss, ps))
            rows.append({
                "model": model, "N": n, "p": p,
                "jmcm": f"{risk.spline:.3f} ({losses.spline.sem():.3f})",
                "her SS": f"{ss:.3f}", "her PS": f"{ps:.3f}",
                "sample": f"{risk['sample']:.2f}", "ratio": f"{ratios[-1]:.2f}",
            })  # fmt: skip
    print_table(rows)
    print(
        f"Geometric mean ratio {np.exp(np.mean(np.log(ratios))):.3f}; {n_failed} failed.\n"
    )


def incomplete_data(arguments):
    rows, to_hers, to_complete, n_failed = [], [], [], 0
    for number, (model, by_size) in enumerate(INCOMPLETE.items()):
        for p, printed in by_size.items():
            complete = replicate(
                one_sample, arguments, [number, 50, p], model, 50, p, 0
            )
            rows.append(
                {"model": model, "p": p, "none": f"{complete.spline.mean():.3f}"}
            )
            for percent, hers in zip((10, 20, 30), printed, strict=True):
                seed = [number, p, percent, 1]
                losses = replicate(
                    one_sample, arguments, seed, model, 50, p, percent / 100
                )
                risk, n_failed = losses.spline.mean(), n_failed + losses.failed.sum()
                to_hers.append(risk / hers)
                to_complete.append(risk / complete.spline.mean())
                rows[-1][f"{percent}% missing"] = f"{risk:.3f} / {hers:.3f}"
    print_table(rows)
    print(
        f"Each cell is jmcm / Blake. Geometric mean ratio "
        f"{np.exp(np.log(to_hers).mean()):.3f}; "
        f"at most {max(to_complete):.2f} times the complete-data risk; {n_failed} failed."
    )


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 20)
    for setting, formulas in SETTINGS.items():
        print(formulas)
        complete_data(arguments, setting)
    incomplete_data(arguments)

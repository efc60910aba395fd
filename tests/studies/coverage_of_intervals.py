"""The coverage of 95% intervals in small studies, under the four formula structures.

Subjects have 8 visits, and the model has three parameters in the mean and four in the
covariance. The t(5) noise is multivariate, with the covariance of the normal noise.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

N_VISITS = 8
MEAN, VARIANCE = [1.0, 0.5, -1.0], [0.0, 0.5]
DEPENDENCE = {
    "mcd": [0.4, -0.5],
    "ma": [0.6, -0.5],
    "acd": [0.6, -0.5],
    "hpc": [1.0, 0.5],
}
FITS = {
    "robust": {},
    "bias_reduced": {"cov_type": "bias_reduced"},
    "REML, naive": {"method": "reml", "cov_type": "naive"},
    "REML, bias_reduced": {"method": "reml", "cov_type": "bias_reduced"},
}


def one_sample(rng, structure, n_subjects, errors):
    data = pd.DataFrame({"id": np.repeat(range(n_subjects), N_VISITS)})
    data = data.assign(
        t=np.tile(np.linspace(0, 1, N_VISITS), n_subjects), arm=data.id % 2
    )
    model = {"variance": "t", "dependence": "lag", "groups": "id", "time": "t"}
    truth = np.array([*MEAN, *VARIANCE, *DEPENDENCE[structure]])
    noise = jmcm.joint_model("~ 0", data, structure=structure, **model).simulate(
        truth[3:], rng=rng
    )
    if errors == "t(5)":  # multivariate, and scaled to keep the covariance
        noise *= np.repeat(np.sqrt(3 / rng.chisquare(5, n_subjects)), N_VISITS)
    data["y"] = MEAN[0] + MEAN[1] * data.arm + MEAN[2] * data.t + noise
    built = jmcm.joint_model("y ~ arm + t", data, structure=structure, **model)
    covered = {"converged": True}
    for name, options in FITS.items():
        result = built.fit(**options)
        limits = result.conf_int().to_numpy()
        covered[name] = (limits[:, 0] < truth) & (truth < limits[:, 1])
        covered["converged"] &= result.converged
    return covered


if __name__ == "__main__":
    arguments, rows, n_failed = read_arguments(__doc__, 1000), [], 0
    cells = product((30, 100), ("normal", "t(5)"), DEPENDENCE)
    for number, (n_subjects, errors, structure) in enumerate(cells):
        fits = replicate(one_sample, arguments, number, structure, n_subjects, errors)
        n_failed += (~fits.converged).sum()
        rows.append({"subjects": n_subjects, "errors": errors, "structure": structure})
        for name in FITS:
            parts = np.split(100 * np.mean(fits[name].tolist(), axis=0), [len(MEAN)])
            rows[-1][name] = " / ".join(f"{p.min():.1f}–{p.max():.1f}" for p in parts)
    print_table(rows)
    print(f"Ranges over the mean's / the covariance's parameters; {n_failed} failed.")

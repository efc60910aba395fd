"""The coverage of 95% intervals under dist="t" with 30 subjects, against the true scale.

The design is that of coverage_of_intervals.py, and ν is estimated.
"""

from itertools import product

import numpy as np
import pandas as pd
from coverage_of_intervals import DEPENDENCE, MEAN, N_VISITS, VARIANCE
from replication import print_table, read_arguments, replicate

import jmcm

FITS = {
    "naive, observed": {"cov_type": "naive", "information": "observed"},
    "naive": {"cov_type": "naive"},
    "bias_reduced": {"cov_type": "bias_reduced"},
}


def one_sample(rng, structure, nu):
    data = pd.DataFrame({"id": np.repeat(range(30), N_VISITS)})
    data = data.assign(t=np.tile(np.linspace(0, 1, N_VISITS), 30), arm=data.id % 2)
    model = {
        "variance": "t",
        "dependence": "lag",
        "groups": "id",
        "time": "t",
        "dist": "t",
    }
    truth = np.array([*MEAN, *VARIANCE, *DEPENDENCE[structure], nu])
    plan = jmcm.joint_model("~ arm + t", data, structure=structure, **model)
    data["y"] = plan.simulate(truth, rng=rng)
    built = jmcm.joint_model("y ~ arm + t", data, structure=structure, **model)
    covered = {"converged": True}
    for name, options in FITS.items():
        result = built.fit(**options)
        limits = result.conf_int().to_numpy()
        covered[name] = (limits[:, 0] < truth) & (truth <= limits[:, 1])
        covered[name][-1] |= result.nu == nu
        covered["converged"] &= result.converged
    return covered


if __name__ == "__main__":
    arguments, rows, n_failed = read_arguments(__doc__, 1000), [], 0
    for number, (nu, structure) in enumerate(product((np.inf, 5), DEPENDENCE)):
        fits = replicate(one_sample, arguments, number, structure, nu)
        n_failed += (~fits.converged).sum()
        rows.append({"errors": "t(5)" if nu == 5 else "normal", "structure": structure})
        for name in FITS:
            *rest, of_nu = 100 * np.mean(fits[name].tolist(), axis=0)
            parts = np.split(np.array(rest), [len(MEAN)])
            ranges = [f"{part.min():.1f}–{part.max():.1f}" for part in parts]
            rows[-1][name] = " / ".join([*ranges, f"{of_nu:.1f}"])
    print_table(rows)
    print(
        f"Ranges over the mean's / the covariance's parameters / ν; {n_failed} failed."
    )

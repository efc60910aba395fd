"""Intervals for the mean of an integrated likelihood with 20 subjects, or 20 clusters.

The trials have two arms and five visits, of which a tenth are missed. A cluster has three
subjects of one arm. Each cell is the coverage of the difference between the arms, and then of
the slope. "Warned" is how often the test of the arms gave a SmallSampleWarning.
"""

import sys
import warnings
from pathlib import Path

from replication import print_table, read_arguments, replicate

from jmcm.exceptions import FitError, SmallSampleWarning

sys.path.append(str(Path(__file__).parents[2]))
from tests.latent_samples import TRUTH, latent_data, latent_model

TRUE = {"mean.arm": TRUTH[1], "mean.t": TRUTH[2]}
COV_TYPES = ["robust", "naive", "bias_reduced"]
KINDS = [
    "mixed binomial",
    "mixed poisson",
    "mixed negative_binomial",
    "mixed ordinal",
    "copula binomial",
    "censored",
    "censored mixed",
    "scale",
]


def one_trial(rng, kind, is_clustered):
    data = latent_data(kind, n=60 if is_clustered else 20, m=5, seed=rng)
    data["centre"] = 2 * (data.id // 6) + data.arm
    model = latent_model(kind, data, clusters="centre" if is_clustered else None)
    found, start = {}, None
    for cov_type in COV_TYPES:
        try:
            result = model.fit("ml", cov_type=cov_type, start_params=start)
        except FitError:
            return {}
        if not result.converged:
            return {}
        start, limits = result.params, result.conf_int()
        for name, value in TRUE.items():
            found[cov_type, name] = limits.loc[name, 0] < value < limits.loc[name, 1]
        with warnings.catch_warnings(record=True, action="always") as caught:
            result.t_test("mean.arm = 0")
        found[cov_type, "warned"] = any(
            w.category is SmallSampleWarning for w in caught
        )
    return found


def summarize(arguments, kind, is_clustered):
    samples = replicate(one_trial, arguments, 20, kind, is_clustered).astype(float)
    rates = 100 * samples.mean()
    row = {
        "model": kind,
        "units": "clusters" if is_clustered else "subjects",
        "fits": len(samples.dropna()),
    }
    for cov_type in COV_TYPES:
        row[cov_type] = ", ".join(f"{rates[cov_type, name]:.1f}" for name in TRUE)
    return row | {
        f"warned, {each}": f"{rates[each, 'warned']:.0f}" for each in COV_TYPES[:2]
    }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 500)
    designs = [(kind, False) for kind in KINDS] + [(KINDS[0], True), (KINDS[6], True)]
    print_table(summarize(arguments, *design) for design in designs)

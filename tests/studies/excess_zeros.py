"""How often check() finds excess zeros in counts, when there are none and when there are.

Subjects have four visits. Under inflation, a fifth of the counts are set to 0.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import special, stats

import jmcm

MODELS = {"mixed": {"random": "1"}, "copula": {"structure": "exchangeable"}}


def one_sample(rng, family, kind, n_subjects, inflation):
    data = pd.DataFrame(
        {"id": np.repeat(range(n_subjects), 4), "t": np.tile(range(4), n_subjects)}
    )
    data["arm"] = data.id % 2
    own, noise = rng.normal(size=n_subjects)[data.id], rng.normal(size=len(data))
    is_mixed = kind == "mixed"
    mean = np.exp(0.9 + 0.4 * data.arm - 0.15 * data.t + 0.7 * own * is_mixed)
    share = special.ndtr(noise if is_mixed else 0.6 * own + 0.8 * noise)
    law = (
        stats.poisson(mean) if family == "poisson" else stats.nbinom(3, 3 / (3 + mean))
    )
    data["y"] = law.ppf(share) * (rng.random(len(data)) >= inflation)
    model = jmcm.joint_model(
        "y ~ arm + t", data, groups="id", time="t", family=family, **MODELS[kind]
    )
    row = model.fit("ml").check().loc["excess zeros"]
    return {"p < 0.05": row.pvalue < 0.05, "flagged": row.flagged}


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 200), []
    cells = product(
        ("poisson", "negative_binomial"), MODELS, [(30, 0), (100, 0), (100, 0.2)]
    )
    for seed, (family, kind, (n, inflation)) in enumerate(cells):
        found = replicate(one_sample, arguments, seed, family, kind, n, inflation)
        rows.append(
            {"family": family, "model": kind, "subjects": n, "inflation": inflation}
        )
        rows[-1] |= dict((100 * found.mean()).map("{:.1f}".format))
    print_table(rows)

"""How often check() flags a model that is true, or true but for heavy tails.

Subjects have six visits, under independence, ar1 and mcd. The t(5) noise is multivariate.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

MODELS = {
    "independence": ({}, [0.0]),
    "ar1": ({"variance": "t"}, [0.0, 0.1, 0.6]),
    "mcd": ({"variance": "first", "dependence": "I(step == 1)"}, [0.0, 1.0, 0.05, 0.5]),
}


def one_sample(rng, structure, n_subjects, nu):
    data = pd.DataFrame({"id": np.repeat(range(n_subjects), 6)})
    data = data.assign(
        t=np.tile(range(6), n_subjects), arm=np.array(list("abc"))[data.id % 3]
    )
    formulas, truth = MODELS[structure]
    model = formulas | {"structure": structure, "groups": "id", "time": "t"}
    plan = jmcm.joint_model("~ t", data, dist="t", nu=nu, **model)
    data["y"] = plan.simulate([0, 0.3, *truth], rng=rng)
    result = jmcm.joint_model("y ~ arm + t", data, **model).fit()
    flagged = result.check().flagged
    return {
        "any row": flagged.any(),
        "variance or correlation": flagged.iloc[:-2].any(),
        "the summary's note": "check()" in str(result.summary()),
    }


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 500), []
    for seed, (nu, n, structure) in enumerate(product((np.inf, 5), (15, 500), MODELS)):
        rates = 100 * replicate(one_sample, arguments, seed, structure, n, nu).mean()
        rows.append(
            {
                "errors": "t(5)" if nu == 5 else "normal",
                "subjects": n,
                "model": structure,
            }
        )
        rows[-1] |= dict(rates.map("{:.1f}".format))
    print_table(rows)

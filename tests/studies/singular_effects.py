"""The size of Kenward and Roger's test when the fitted random effects are often singular.

Twelve subjects in two arms are seen five times. They have random intercepts, but their slopes
barely vary, so a model with random slopes usually ends on the boundary.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm


def one_trial(rng, slope_sd):
    data = pd.DataFrame({"id": np.repeat(range(12), 5), "t": np.tile(range(5), 12)})
    data["arm"] = data.id % 2
    level, slope = rng.standard_normal((2, 12))[:, data.id]
    data["y"] = level + slope_sd * slope * data.t + rng.standard_normal(60)
    data = data.sample(frac=0.85, random_state=rng)
    result = jmcm.joint_model("y ~ arm * t + (t | id)", data).fit(
        "reml", cov_type="kenward_roger"
    )
    rejects = result.pvalues[["mean.arm", "mean.arm:t"]] < 0.05
    return {"singular": len(result.on_boundary) > 0, **rejects}


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 2000)
    print_table(
        {
            "slopes' sd": sd,
            **replicate(one_trial, arguments, 1, sd).mean().map("{:.1%}".format),
        }
        for sd in (0.0, 0.15, 0.3)
    )

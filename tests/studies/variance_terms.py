"""The size of the robust score test of a term of the variance, beside a random intercept.

Three arms of 24 subjects have two visits. The model lets the variance depend on the arm and
the visit, and the test is of the arms at the first visit, where they do not differ.
"""

import numpy as np
import pandas as pd

import jmcm
from tests.studies.replication import print_table, read_arguments, replicate


def one_sample(rng, method):
    subject, t = np.divmod(np.arange(144), 2)
    arm = subject % 3
    noise = rng.standard_normal(144) * np.exp(0.45 * t * (arm != 1))
    y = rng.standard_normal(72)[subject] + noise
    data = pd.DataFrame(
        {"id": subject, "t": t, "arm": np.array(list("abc"))[arm], "y": y}
    )
    model = jmcm.joint_model(
        "y ~ arm * t + (1 | id)", data, variance="arm * t", time="t"
    )
    result = model.fit(method, cov_type="bias_reduced")
    pvalue = result.test_terms().pvalue["variance.arm"]
    return {"converged": result.converged, "pvalue": pvalue}


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 1000), []
    for method in ("ml", "reml"):
        found = replicate(one_sample, arguments, 1, method)
        pvalues = found.pvalue[found.converged]
        rows.append(
            {
                "method": method,
                "converged": len(pvalues),
                "without a test": pvalues.isna().sum(),
                "size": f"{np.mean(pvalues.dropna() < 0.05):.1%}",
            }
        )
    print_table(rows)

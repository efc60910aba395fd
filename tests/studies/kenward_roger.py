"""The size of tests in a trial of 20 subjects and 4 visits, with 10% dropout at each."""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

SD = np.array([1.0, 1.2, 1.5, 1.9])
TRUTH = np.outer(SD, SD) * (
    0.3 + 0.7 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
)
FITS = {
    "`kenward_roger`": {"method": "reml", "cov_type": "kenward_roger"},
    "`naive`, observed": {
        "method": "reml",
        "cov_type": "naive",
        "information": "observed",
    },
    "`bias_reduced`": {"method": "reml", "cov_type": "bias_reduced"},
    "`robust`": {"method": "reml"},
}


def one_sample(rng):
    data = pd.DataFrame({"id": np.repeat(range(20), 4), "visit": np.tile(range(4), 20)})
    data["arm"] = np.where(data.id % 2, "treated", "control")
    data["y"] = rng.multivariate_normal(np.zeros(4), TRUTH, 20).ravel()
    data = data[data.visit < rng.geometric(0.1, 20)[data.id]]
    model = jmcm.joint_model(
        "y ~ arm * C(visit)", data, groups="id", time="visit", structure="unstructured"
    )
    rejected = {}
    for name, options in FITS.items():
        try:
            result = model.fit(**options)
        except ValueError:  # bias_reduced, where one subject is alone in a cell
            continue
        if result.converged:
            last = (
                result.marginal_means("arm", at={"visit": 3}).contrast().pvalues.iloc[0]
            )
            terms = result.wald_test_terms(typ=3).table.pvalue
            pvalues = {
                "t: the arms at the last visit": last,
                "F: the arms, on average": terms["mean.arm"],
                "F: visits": terms["mean.C(visit)"],
                "F: arm × visit": terms["mean.arm:C(visit)"],
            }
            rejected |= {(test, name): float(p < 0.05) for test, p in pvalues.items()}
    return rejected


if __name__ == "__main__":
    samples = replicate(one_sample, read_arguments(__doc__, 4000), 0)
    rates = pd.Series(dict(100 * samples.mean())).unstack(sort=False).round(1)
    print_table(rates.rename_axis("test").reset_index())
    print(f"{samples.iloc[:, 0].isna().sum()} fits did not converge, and are left out.")

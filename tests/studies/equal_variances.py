"""The size of the test that an unstructured covariance has one variance at every visit.

There are 100 subjects with three visits, and a correlation of 0.5.
"""

import numpy as np
import pandas as pd

import jmcm
from tests.studies.replication import print_table, read_arguments, replicate


def one_sample(rng):
    subject, t = np.divmod(np.arange(300), 3)
    y = 10 * (rng.standard_normal(100)[subject] + rng.standard_normal(300))
    data = pd.DataFrame({"id": subject, "t": t, "y": y})
    model = jmcm.joint_model(
        "y ~ t", data, groups="id", time="t", structure="unstructured"
    )
    return {
        cov_type: model.fit(cov_type=cov_type).test_terms().pvalue["variance.C(t)"]
        < 0.05
        for cov_type in ("robust", "naive")
    }


if __name__ == "__main__":
    sizes = replicate(one_sample, read_arguments(__doc__, 1000), 1).mean()
    print_table([sizes.map("{:.1%}".format)])

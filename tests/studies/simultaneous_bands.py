"""The coverage of 95% simultaneous bands, with 100 subjects seen at six irregular times."""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

GRID = np.linspace(0.2, 4.8, 40)
TRUTH = {
    "mean": np.sin(GRID),
    "difference": 0.5 * np.sin(GRID),
    "variance": 0.2 * GRID,
}


def one_study(rng, mean, variance, cov_type):
    data = pd.DataFrame({"id": np.repeat(range(100), 6), "t": rng.uniform(0, 5, 600)})
    data["arm"] = np.where(data.id % 2, "b", "a")
    keys = {"groups": "id", "time": "t", "structure": "ar1"}
    noise = jmcm.joint_model("~ 1", data, variance="t", **keys).simulate(
        [0, 0, 0.2, 0.6], rng=rng
    )
    data["y"] = np.sin(data.t) * (1 + 0.5 * (data.arm == "b")) + noise
    result = jmcm.joint_model(f"y ~ {mean}", data, variance=variance, **keys).fit(
        cov_type=cov_type
    )
    rows = {"t": GRID, "arm": "a"}
    limits = {
        name: result.get_prediction(rows, component=name, linear=True).conf_int(
            simultaneous=True
        )
        for name in ("mean", "variance")
    }
    limits["difference"] = (
        result.marginal_means("arm", by="t", at={"t": GRID})
        .contrast()
        .conf_int(simultaneous=True)
    )
    return {
        name: ((each[0] < TRUTH[name]) & (TRUTH[name] < each[1])).all()
        for name, each in limits.items()
    }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 500)
    terms = {
        "regression": ("arm * spline(t, knots=2)", "spline(t, knots=0)"),
        "penalized": ("arm + ps(t, by=arm, k=10)", "ps(t, k=6)"),
    }
    print_table(
        {
            "splines": kind,
            "cov_type": cov_type,
            **replicate(one_study, arguments, 1, *terms[kind], cov_type)
            .mean()
            .map("{:.1%}".format),
        }
        for kind, cov_type in [
            ("regression", "robust"),
            ("regression", "bias_reduced"),
            ("penalized", "robust"),
        ]
    )

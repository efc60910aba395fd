"""Time the CD4 fit under `pac` and `gzt` beside `hpc`, and compare the structures' fits."""

import time
import timeit
import warnings

import numpy as np

import jmcm

CD4 = {
    "formula": "sqrt(cd4) ~ poly(time, 8)",
    "variance": "time",
    "groups": "id",
    "time": "time",
}
CATTLE = {
    "formula": "weight ~ poly(day, 8)",
    "variance": "poly(day, 3)",
    "groups": "id",
    "time": "day",
}
STRUCTURES = ["hpc", "pac", "gzt", "mcd"]
MOST_TIMES_HPC = {"pac": 5, "gzt": 15}


def seconds(data, structure):
    def fit():
        jmcm.joint_model(data=data, structure=structure, dependence="lag", **CD4).fit()

    return min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=5))


def curve_seconds(data, structure):
    """Time a total correlation at 50 lags, with its band."""
    result = jmcm.joint_model(data=data, structure=structure, **CD4).fit()
    rows = {"time": -1, "lag": np.linspace(0.3, 5, 50)}

    def curve():
        result.get_prediction(rows, component="correlation").conf_int(simultaneous=True)

    return min(timeit.repeat(curve, timer=time.process_time, number=1, repeat=3))


def least_bic(data, structure, call):
    return min(
        jmcm.joint_model(
            data=data, structure=structure, dependence=f"poly(lag, {degree})", **call
        )
        .fit()
        .bic
        for degree in range(1, 5)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cd4, cattle = jmcm.datasets.load_cd4(), jmcm.datasets.load_cattle()
    cattle = cattle[cattle.group == "A"]
    times = {structure: seconds(cd4, structure) for structure in STRUCTURES}
    print(
        "| structure | CD4 | times hpc | limit | least BIC, CD4 | least BIC, cattle |"
    )
    print("| --- " * 6 + "|")
    for structure, own in times.items():
        print(
            f"| {structure} | {1000 * own:.0f} ms | {own / times['hpc']:.1f} | "
            f"{MOST_TIMES_HPC.get(structure, '')} | {least_bic(cd4, structure, CD4):.1f} | "
            f"{least_bic(cattle, structure, CATTLE):.1f} |"
        )
    for structure in STRUCTURES:
        print(
            f"A curve of 50 lags under {structure}: {curve_seconds(cd4, structure):.2f} s"
        )

"""Bands of penalized curves, the gain from decay=True, and tests and intervals of surfaces.

Subjects have ten visits on the unit interval. The bands' truths bend most at the shortest lag,
and their widths are compared with ±1.96 standard errors about the estimate.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd
from blake import true_covariance
from replication import print_table, read_arguments, replicate
from scipy import stats

import jmcm

TIMES = np.linspace(0, 1, 10)
STEPS = np.abs(np.subtract.outer(range(10), range(10)))
CURVES = {
    "mean": lambda t: np.sin(2 * np.pi * t),
    "variance": lambda t: 0.5 * np.cos(1.5 * np.pi * t),
    "mcd": lambda lag: 0.6 * np.exp(-5 * lag),
    "ma": lambda lag: 0.9 * np.exp(-3 * lag),
    "hpc": lambda lag: np.pi / 2 - 0.8 * np.exp(-4 * lag),
}
OTHERS = {
    "AR(1)": 0.7**STEPS,
    "intercept, AR(1) and noise": 0.4 + 0.4 * 0.6**STEPS + 0.2 * np.eye(10),
    "MA(2)": np.select([STEPS == 0, STEPS == 1, STEPS == 2], [1.45, 0.78, 0.3]),
    "random slope": 0.5 + 2 * np.outer(TIMES, TIMES) + 0.5 * np.eye(10),
    "seasonal": 0.8 * 0.85**STEPS * np.cos(np.pi * STEPS / 2) + 0.2 * np.eye(10),
}


def sample(rng, covariance, n, mean=0.0, df=np.inf):
    noise = (
        rng.standard_normal((n, 10))
        if np.isinf(df)
        else rng.standard_t(df, (n, 10)) * np.sqrt(1 - 2 / df)
    )
    wide = mean + noise @ np.linalg.cholesky(covariance).T
    return pd.DataFrame(
        {"id": np.repeat(range(n), 10), "t": np.tile(TIMES, n), "y": wide.ravel()}
    )


def fit(data, formula="y ~ 0", **options):
    return jmcm.joint_model(formula, data, groups="id", time="t", **options).fit()


def smooth_covariance(structure):
    values, sd = (
        np.tril(CURVES[structure](STEPS / 9), -1),
        np.exp(CURVES["variance"](TIMES) / 2),
    )
    if structure == "hpc":
        sines = np.where(np.tri(10, k=-1), np.sin(values), 1)
        products = np.column_stack([np.ones(10), np.cumprod(sines, axis=1)[:, :-1]])
        root = sd[:, None] * np.tril(np.cos(values)) * products
    else:
        root = (
            np.linalg.inv(np.eye(10) - values)
            if structure == "mcd"
            else np.eye(10) + values
        ) * sd
    return root @ root.T


def bands(rng, structure, n, df):
    data = sample(rng, smooth_covariance(structure), n, CURVES["mean"](TIMES), df)
    result = fit(
        data, "y ~ ps(t)", variance="ps(t)", dependence="ps(lag)", structure=structure
    )
    found = {}
    for component in ("mean", "variance", "dependence"):
        name, points = ("lag", TIMES[1:]) if component == "dependence" else ("t", TIMES)
        truth = CURVES.get(component, CURVES[structure])(points)
        prediction = result.get_prediction(
            {name: points}, component=component, linear=True
        )
        (low, high), (below, above) = (
            prediction.conf_int(simultaneous=each).to_numpy().T
            for each in (False, True)
        )
        found[component] = np.append(
            (low < truth) & (truth < high),
            [
                ((below < truth) & (truth < above)).all(),
                np.sum(high - low)
                / (2 * stats.norm.ppf(0.975) * prediction.se_mean.sum()),
            ],
        )
    return found


def study_bands(arguments):
    rows = []
    for n, df in [(50, np.inf), (200, np.inf), (30, np.inf), (50, 5)]:
        for structure in ("mcd", "ma", "hpc"):
            found = replicate(
                bands,
                arguments,
                [n, len(structure), ord(structure[0])],
                structure,
                n,
                df,
            )
            rows.append({"structure": structure, "subjects": n, "noise's df": df})
            for component, values in found.items():
                *points, whole, width = np.mean(values.tolist(), axis=0)
                rows[-1][component] = (
                    f"{np.mean(points):.1%}, {min(points):.1%}, {whole:.1%}, {width:.2f}"
                )
    print("Average, worst and simultaneous coverage, and relative width:")
    print_table(rows)


def losses(rng, covariance):
    data, found = sample(rng, covariance, 50), {}
    for name, extra in [("plain", ""), ("decay", ", decay=True")]:
        start = process_time()
        result = fit(data, variance="ps(t)", dependence=f"ps(lag, mid{extra})")
        found[f"{name} seconds"] = process_time() - start
        found[name] = jmcm.covariance.entropy_loss(covariance, result.covariance())
    return found


def study_decay(arguments):
    rows = []
    for name, covariance in OTHERS.items():
        risk = replicate(losses, arguments, len(name), covariance).mean()
        rows.append(
            {
                "covariance": name,
                "risk": f"{risk.decay:.3f}",
                "ratio": f"{risk.decay / risk.plain:.2f}",
                "ratio of times": f"{risk['decay seconds'] / risk['plain seconds']:.1f}",
            }
        )
    print_table(rows)


def rejections(rng, covariance):
    data = sample(rng, covariance, 50)
    return {
        term: fit(data, variance="ps(t)", dependence=term)
        .test_surface()
        .pvalue["lag only"]
        < 0.05
        for term in ("ps(lag, mid)", "ps(lag, mid, decay=True)")
    }


def study_tests(arguments):
    truths = {
        "smooth in the lag": smooth_covariance("mcd"),
        "AR(1)": OTHERS["AR(1)"],
        "Blake's Model II": true_covariance("II", 10),
    }
    print_table(
        {
            "coefficients": name,
            **replicate(rejections, arguments, len(name), covariance)
            .mean()
            .map("{:.1%}".format),
        }
        for name, covariance in truths.items()
    )


def intervals(rng, covariance, options):
    table = (
        fit(sample(rng, covariance, 100), "y ~ t", **options)
        .get_covariance()
        .summary_frame()
    )
    sd = np.sqrt(covariance.diagonal())
    truth = np.append(sd, (covariance / np.outer(sd, sd))[np.triu_indices(10, 1)])
    return (
        ((table.ci_lower < truth) & (truth < table.ci_upper)).groupby("quantity").mean()
    )


def study_intervals(arguments):
    smooth = {"variance": "ps(t)", "dependence": "ps(lag)"}
    cases = [
        (OTHERS["AR(1)"], {"structure": "ar1"}),
        (
            OTHERS["AR(1)"],
            {"structure": "mcd", "variance": "first", "dependence": "I(step == 1)"},
        ),
        (OTHERS["seasonal"], {"structure": "unstructured"}),
        (OTHERS["random slope"], {"random": "t"}),
        (0.5 + 0.5 * np.eye(10), {"random": "1"}),
        (smooth_covariance("hpc"), {"structure": "hpc", **smooth}),
        (smooth_covariance("mcd"), {"structure": "mcd", **smooth}),
    ]
    print_table(
        {
            "model": options,
            **replicate(intervals, arguments, seed, covariance, options)
            .mean()
            .map("{:.1%}".format),
        }
        for seed, (covariance, options) in enumerate(cases)
    )


STUDIES = {
    "bands": study_bands,
    "decay": study_decay,
    "tests": study_tests,
    "intervals": study_intervals,
}

if __name__ == "__main__":
    chosen = [
        sys.argv.pop(sys.argv.index(name)) for name in STUDIES if name in sys.argv
    ]
    arguments = read_arguments(
        __doc__ + f"Name any of {list(STUDIES)} to run those alone.", 200
    )
    for name in chosen or STUDIES:
        STUDIES[name](arguments)

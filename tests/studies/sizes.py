"""The size and power of tests of terms, and the coverage of kernel and smooth bands.

Subjects have six visits with normal AR(1) noise (ρ = 0.6), so independence is a wrong model;
in the mcd rows the noise is independent. z is a uniform covariate of the subject, and x of the
row. For the milk data, z is a normal draw for each cow. Power is against the wave 0.35
sin(2πx), with 50 subjects.

The kernel rows have 100 subjects at six uniform times on (0, 6), ρ = 0.8, the mean sin t + x,
and cross-validated bandwidths. The last row is the band of ps(x, shrink=True) for a slope of
0.2.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

KEYS = {"groups": "id", "time": "t"}
# The formulas with the term under test, that term, and the formulas without it.
TERMS = {
    "mean.spline(z)": ({"formula": "y ~ t + spline(z)"}, {}),
    "variance.spline(x)": ({"variance": "spline(x)"}, {}),
    "mean.ps(z)": ({"formula": "y ~ t + ps(z)"}, None),
    "mean.ps(x)": ({"formula": "y ~ t + ps(x)"}, None),
}


def small_design(rng, n_subjects, rho=0.6, irregular=False):
    """Six visits with AR(1) errors; z is uniform by subject, and x by row."""
    shape = (n_subjects, 6)
    t = np.sort(rng.uniform(0, 6, shape)) if irregular else np.indices(shape)[1] * 1.0
    root = np.linalg.cholesky(rho ** np.abs(t[:, :, None] - t[:, None, :]))
    columns = {
        "id": np.indices(shape)[0],
        "t": t,
        "z": np.repeat(rng.uniform(size=n_subjects), 6),
        "x": rng.uniform(size=shape),
        "y": root @ rng.standard_normal((*shape, 1)),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def rejections(data, term, model, smaller):
    def build(**changes):
        base = {"formula": "y ~ t", "structure": model["structure"]}
        return jmcm.joint_model(data=data, **KEYS, **(base | changes))

    result = build(**model).fit()
    pvalues = {
        "`test_terms`": result.test_terms().pvalue[term],
        "`wald_test_terms`": result.wald_test_terms().table.pvalue[term],
    }
    if smaller is not None:
        pvalues["likelihood ratio"] = result.compare_lr_test(build(**smaller).fit())[1]
    return {name: pvalue < 0.05 for name, pvalue in pvalues.items()}


def simulated(rng, term, n_subjects, structure, effect):
    data = small_design(rng, n_subjects)
    wave = effect * np.sin(2 * np.pi * data[term[-2]])
    data["y"] = data.y + wave if term.startswith("mean") else data.y * np.exp(wave / 2)
    model, smaller = TERMS[term]
    return rejections(data, term, model | {"structure": structure}, smaller)


def surface(rng, n_subjects):
    model = {"structure": "mcd", "dependence": "ss(lag, mid)"}
    data = small_design(rng, n_subjects, rho=0.0)
    return rejections(data, "dependence.ss(lag, mid)", model, None)


def cows(rng, n_subjects, structure):
    milk = jmcm.datasets.load_milk().set_axis(["id", "diet", "t", "y"], axis=1)
    chosen = rng.choice(milk.id.unique(), n_subjects, replace=False)
    milk["z"] = milk.id.map(
        dict(zip(chosen, rng.standard_normal(n_subjects), strict=True))
    )
    model = {"formula": "y ~ t + diet + spline(z)", "structure": structure}
    return rejections(
        milk.dropna(), "mean.spline(z)", model, {"formula": "y ~ t + diet"}
    )


def covers(band, truth):
    return ((band[0] <= truth) & (truth <= band[1])).to_numpy()


def kernel_sample(rng):
    data = small_design(rng, 100, rho=0.8, irregular=True)
    data["x"] = rng.standard_normal(len(data))
    data["y"] += np.sin(data.t) + data.x
    model = jmcm.joint_model(
        "y ~ x + kernel(t, bandwidth=0.6)", data,
        variance="kernel(t, bandwidth=3)", structure="ar1", **KEYS,
    )  # fmt: skip
    covered = {}
    for name, options in {
        "ρ": {},
        "ρ, `bias_reduced`": {"cov_type": "bias_reduced"},
        "ρ, `iterate=False`": {"iterate": False},
    }.items():
        covered[name] = covers(model.fit(**options).conf_int(), 0.8)[-1]
    result = jmcm.joint_model(
        "y ~ x + kernel(t)", data, variance="kernel(t)", structure="ar1", **KEYS
    ).fit()
    t = np.array([0, 3, 6])
    for component, truth in (("mean", np.sin(t)), ("variance", 1.0)):
        band = result.get_prediction({"t": t, "x": 0.0}, component=component).conf_int()
        names = [f"kernel {component} at t = {at}" for at in t]
        covered |= dict(zip(names, covers(band, truth), strict=True))
    return covered


def smooth_sample(rng):
    data = small_design(rng, 50)
    data["y"] += 0.2 * data.x
    term, x = "ps(x, shrink=True)", np.array([0.1, 0.3, 0.7, 0.9])
    result = jmcm.joint_model(f"y ~ {term}", data, structure="ar1", **KEYS).fit()
    band = result.get_prediction({"x": x}, term=term).conf_int()
    return {"a shrunken weak slope": covers(band, 0.2 * (x - data.x.mean())).mean()}


def main(arguments):
    cells = [
        ((f"`{term}`", structure, n, effect), simulated, (term, n, structure, effect))
        for effect, sizes in ((0, (30, 100)), (0.35, (50,)))
        for term in TERMS
        for structure in ("ar1", "independence")[: 2 - bool(effect)]
        for n in sizes
    ]
    cells += [
        (("`dependence.ss(lag, mid)`", "mcd", n, 0), surface, (n,)) for n in (30, 100)
    ]
    cells += [
        (("milk, `mean.spline(z)`", structure, n, 0), cows, (n, structure))
        for structure in ("arma11", "independence")
        for n in (30, 79)
    ]
    rows = []
    for seed, (labels, function, args) in enumerate(cells):
        rates = 100 * replicate(function, arguments, seed, *args).mean()
        rows.append(
            dict(zip(["term", "structure", "subjects", "effect"], labels, strict=True))
        )
        rows[-1] |= {
            "`test_terms`": "",
            "`wald_test_terms`": "",
            "likelihood ratio": "",
        }
        rows[-1] |= dict(rates.map("{:.1f}".format))
    print_table(sorted(rows, key=lambda row: row["effect"]))
    rates = pd.concat(
        [replicate(f, arguments, 0).mean() for f in (kernel_sample, smooth_sample)]
    )
    print_table(
        {"interval": name, "coverage": f"{100 * rate:.1f}"}
        for name, rate in rates.items()
    )


if __name__ == "__main__":
    main(read_arguments(__doc__, 1000))

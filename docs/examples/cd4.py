"""CD4 counts, as in Zhang, Leng and Tang (2015), Xing et al. (2013) and Chen et al. (2011).

Writes its tables and figures to the folder cd4-results.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jmcm

OUT = Path("cd4-results")
OUT.mkdir(exist_ok=True)
COVARIATES = ["age", "packs", "drugs", "sex", "cesd"]
LINEAR = " + ".join(COVARIATES)
cd4 = jmcm.datasets.load_cd4()


def report(name, table):
    table.to_csv(OUT / f"{name}.csv")
    print(f"\n{name}\n{table.round(4).to_string()}")


def save(name, figure):
    figure.savefig(OUT / f"{name}.png", dpi=90)
    plt.close(figure)


def model(mean, **covariance):
    return jmcm.joint_model(
        f"sqrt(cd4) ~ {mean}", cd4, groups="id", time="time", **covariance
    )


def estimates(fits, names):
    columns = {}
    for label, fit in fits.items():
        columns |= {label: fit.params[names], f"{label} se": fit.bse[names]}
    return pd.DataFrame(columns)


# Zhang, Leng and Tang's Table 2, whose triples are (mean, dependence, variance).
triples = [
    (8, 1, 1), (8, 3, 1), (6, 1, 1), (3, 3, 3), (4, 3, 4), (8, 3, 3),
    (8, 4, 7), (9, 3, 1), (9, 3, 4), (9, 5, 8),
]  # fmt: skip
table = pd.DataFrame(index=list(map(str, triples)))
for structure in ("hpc", "mcd"):
    fits = [
        model(
            f"poly(time, {mean})", variance=f"poly(time, {variance})",
            dependence=f"poly(lag, {dependence})", structure=structure,
        ).fit()
        for mean, dependence, variance in triples
    ]  # fmt: skip
    table[f"{structure} llf"] = [fit.llf_no_constant for fit in fits]
    table[f"{structure} bic"] = [fit.bic_per_subject for fit in fits]
    if structure == "hpc":
        save("zhang-figure-6", fits[0].plot())
report("zhang-table-2", table)

# Xing's Table 4 and Figure 2: GEE with splines in the mean and the variance.
splines, cubic = f"{LINEAR} + spline(time, knots=7)", "poly(lag, 3, raw=True)"
moving, autoregressive = (
    model(splines, variance=splines, dependence=cubic, structure=structure)
    for structure in ("ma", "mcd")
)
xing = {
    "SMA": moving.fit("gee"),
    "SMA 0.2": moving.fit("gee", variance_working="ar1", variance_working_corr=0.2),
    "SAR": autoregressive.fit("gee"),
    "independence": model(splines, structure="independence").fit(),
}
in_mean = [f"mean.{name}" for name in COVARIATES]
report("xing-table-4", estimates(xing, in_mean))
save("xing-figure-2", xing["SMA"].plot())

# Chen's Tables 6 and 7 and Figure 2: a kernel curve in the mean.
kernel = f"{LINEAR} + kernel(time, bandwidth=0.25, shape='gaussian')"
profile = model(
    kernel, variance=f"{LINEAR} + poly(time, 3, raw=True)", dependence=cubic
)
chen = {
    "CDSE": profile.fit(cov_type="naive"),
    "spline": autoregressive.fit("gee", cov_type="naive"),
}
in_covariance = [
    name for name in chen["CDSE"].params.index if name.startswith("dependence")
]
in_covariance += [f"variance.{name}" for name in COVARIATES]
report("chen-table-7", estimates(chen, in_covariance))
chen = {"WI": model(kernel, structure="independence").fit(), **chen}
report("chen-table-6", estimates(chen, in_mean))

grid = pd.DataFrame({"time": np.linspace(-2.5, 5, 150)} | dict.fromkeys(COVARIATES, 0))
figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
for label, fit in chen.items():
    curve = fit.get_prediction(grid)
    axes[0].plot(grid["time"], curve.predicted_mean, label=label)
    axes[1].plot(grid["time"], curve.se_mean)
axes[0].set(xlabel="time", ylabel="sqrt(cd4) at covariates of zero")
axes[1].set(xlabel="time", ylabel="standard error")
axes[0].legend(frameon=False)
save("chen-figure-2", figure)

# Each man predicted from the other 368. Chen's spline model is Xing's SAR.
errors = {}
for label, fit in {
    "SMA": xing["SMA"],
    "SAR": xing["SAR"],
    "CDSE": chen["CDSE"],
}.items():
    held_out = jmcm.cross_validate(fit, n_jobs=-1)
    errors[label] = (
        held_out.mspe,
        held_out.press,
        held_out.covariance_error,
        held_out.llf,
    )
report(
    "cross-validation", pd.DataFrame(errors, ["mspe", "press", "covariance", "llf"]).T
)

# Every structure at its best degrees, beside a mean of degree 8.
structures = [
    "mcd",
    "ma",
    "acd",
    "hpc",
    "independence",
    "exchangeable",
    "ar1",
    "arma11",
    "carma",
]
search = jmcm.select(
    "sqrt(cd4) ~ 1", cd4, groups="id", time="time", structure=structures,
    mean_degrees=[8], variance_degrees=range(4), dependence_degrees=range(1, 4),
)  # fmt: skip
ranking = search.table.drop_duplicates("structure").set_index("structure")
report(
    "structures", ranking[["variance", "dependence", "llf", "bic", "bic_per_subject"]]
)

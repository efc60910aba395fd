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


def publish(name, table):
    (OUT / f"{name}.csv").write_text(table.as_csv(), encoding="utf-8")
    (OUT / f"{name}.tex").write_text(table.as_latex(caption=name), encoding="utf-8")
    print(f"\n{name}\n{table}")


def save(name, figure):
    figure.savefig(OUT / f"{name}.png", dpi=90)
    plt.close(figure)


def model(mean, **covariance):
    return jmcm.joint_model(
        f"sqrt(cd4) ~ {mean}", cd4, groups="id", time="time", **covariance
    )


# Zhang, Leng and Tang's Table 2, whose triples are (mean, dependence, variance).
triples = [
    (8, 1, 1), (8, 3, 1), (6, 1, 1), (3, 3, 3), (4, 3, 4), (8, 3, 3),
    (8, 4, 7), (9, 3, 1), (9, 3, 4), (9, 5, 8),
]  # fmt: skip
statistics = ["llf_no_constant", "bic_per_subject"]
for structure in ("hpc", "mcd"):
    fits = {
        f"({mean}, {dependence}, {variance})": model(
            f"poly(time, {mean})", variance=f"poly(time, {variance})",
            dependence=f"poly(lag, {dependence})", structure=structure,
        ).fit()
        for mean, dependence, variance in triples
    }  # fmt: skip
    table = jmcm.table(fits, layout="rows", statistics=statistics, digits=3)
    publish(f"zhang-table-2-{structure}", table)
    if structure == "hpc":
        save("zhang-figure-6", fits["(8, 1, 1)"].plot())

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
    "exchangeable": model(splines, structure="exchangeable").fit("gee"),
}
publish("xing-table-4", jmcm.table(xing, components="mean", digits=4, statistics=[]))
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
in_covariance = ["dependence", "variance"]
publish("chen-table-7", jmcm.table(chen, components=in_covariance, digits=4))
chen = {"WI": model(kernel, structure="independence").fit(), **chen}
publish("chen-table-6", jmcm.table(chen, components="mean", digits=4))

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

"""Kenward's cattle, as in Zhang, Leng and Tang (2015) and Blake (2018).

Writes its tables and figures to the folder cattle-results.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jmcm

OUT = Path("cattle-results")
OUT.mkdir(exist_ok=True)


def report(name, table):
    table.to_csv(OUT / f"{name}.csv")
    print(f"\n{name}\n{table.round(3).to_string()}")


def publish(name, table):
    (OUT / f"{name}.csv").write_text(table.as_csv(), encoding="utf-8")
    (OUT / f"{name}.tex").write_text(table.as_latex(caption=name), encoding="utf-8")
    print(f"\n{name}\n{table}")


def save(name, figure):
    figure.savefig(OUT / f"{name}.png", dpi=90)
    plt.close(figure)


cattle = jmcm.datasets.load_cattle()
cattle["visit"] = np.ceil(cattle["day"] / 14 + 1)
group_a = cattle.query("group == 'A'")

# The sample values: angles, and Blake's Tables 6.1 and 6.2.
figure, axes = plt.subplots(2, 2, figsize=(8.4, 6.4), layout="constrained")
sample = {}
for structure, row in zip(["mcd", "hpc"], axes, strict=True):
    sample[structure] = jmcm.regressogram(
        group_a, "weight", groups="id", time="day", structure=structure
    )
    sample[structure].plot(row)
save("regressograms", figure)
wide = group_a.pivot(index="id", columns="day", values="weight")
report("sample-correlations", wide.corr())
coefficients = sample["mcd"].dependence.pivot(
    index="later", columns="earlier", values="value"
)
report("sample-coefficients", coefficients)
report("sample-variances", sample["mcd"].variance.set_index("time"))


# Zhang, Leng and Tang's Table 1, whose triples are (mean, dependence, variance).
def polynomials(data, mean, dependence, variance, structure="hpc"):
    return jmcm.joint_model(
        "weight ~ poly(visit, mean)", data,
        variance="poly(visit, variance)", dependence="poly(lag, dependence)",
        groups="id", time="visit", structure=structure,
    ).fit(cov_type="naive")  # fmt: skip


triples = [
    (8, 2, 2), (6, 1, 1), (3, 3, 3), (4, 3, 4), (7, 2, 2),
    (8, 4, 7), (9, 3, 1), (9, 3, 4), (9, 5, 8),
]  # fmt: skip
fits = {str(triple): polynomials(group_a, *triple) for triple in triples}
statistics = ["llf_no_constant", "bic_per_subject"]
publish("table-1", jmcm.table(fits, layout="rows", statistics=statistics, digits=3))
best = min(fits.values(), key=lambda fit: fit.bic)
save("figure-3", best.plot())

# Their Figures 4 and 5: the fitted correlations are near the sample's, and steadier.
below = np.tril_indices(wide.shape[1], -1)
rng = np.random.default_rng(2015)
sample_draws, fitted_draws = [], []
for _ in range(100):
    drawn = group_a.set_index("id").loc[rng.choice(wide.index, len(wide))]
    drawn = drawn.assign(id=np.repeat(range(len(wide)), wide.shape[1])).reset_index(
        drop=True
    )
    sample_draws.append(
        np.corrcoef(drawn["weight"].to_numpy().reshape(wide.shape).T)[below]
    )
    fitted_draws.append(polynomials(drawn, 8, 2, 2).correlation(0).to_numpy()[below])
spreads = np.std(sample_draws, axis=0), np.std(fitted_draws, axis=0)
panels = {
    "correlation": (
        wide.corr().to_numpy()[below],
        best.correlation("A1").to_numpy()[below],
    ),
    "variance": (wide.var(), np.diag(best.covariance("A1"))),
    "correlation's bootstrap SD": spreads,
}
figure, axes = plt.subplots(1, 3, figsize=(12.6, 3.4), layout="constrained")
for ax, (name, (x, y)) in zip(axes, panels.items(), strict=True):
    ax.plot(x, y, "o", markerfacecolor="none")
    ax.axline((np.mean(x),) * 2, slope=1, color="0.5")
    ax.set(xlabel=f"sample {name}", ylabel=f"fitted {name}")
save("figures-4-and-5", figure)
report(
    "bootstrap-sd",
    pd.DataFrame(spreads, ["sample", "fitted"]).mean(axis=1).rename("mean"),
)


# Blake's cubic model, and a smoothing-spline surface in its place.
def cubic_and_surface(time):
    keys = {"groups": "id", "time": time}
    cubic = jmcm.joint_model(
        f"weight ~ C({time})", group_a,
        variance=f"poly({time}, 3)", dependence="poly(lag, 3)", **keys,
    )  # fmt: skip
    surface = jmcm.joint_model(
        f"weight ~ C({time})", group_a,
        variance=f"ps({time})", dependence="ss(lag, mid)", **keys,
    )  # fmt: skip
    return {
        "cubic": cubic.fit(cov_type="naive"),
        "surface": surface.fit(cov_type="naive"),
    }


blake = cubic_and_surface("visit")
for name, fit in blake.items():
    save(name, fit.plot())
report("surface-norms", blake["surface"].anova_norms().rename("norm"))
report("cubic-and-surface", jmcm.compare(blake).table)
report("cubic-and-surface-by-day", jmcm.compare(cubic_and_surface("day")).table)

# Her own two steps: a smooth mean with a random intercept, then a surface on what is left.
keys = {"groups": "id", "time": "visit"}
mixed = jmcm.joint_model("weight ~ ss(visit) + (1 | id)", group_a, **keys).fit()
curves = group_a.assign(fitted=mixed.fittedvalues_subject)
figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
ax.plot(curves.pivot(index="visit", columns="id", values="fitted"), color="C0", lw=0.6)
ax.plot(group_a["visit"], group_a["weight"], ".", color="0.4", markersize=3)
ax.set(xlabel="visit", ylabel="weight")
save("trajectories", figure)
on_residuals = jmcm.joint_model(
    "I(weight - fitted) ~ 0",
    curves,
    variance="ss(visit)",
    dependence="ss(lag, mid)",
    **keys,
).fit(cov_type="naive")
steps = {
    "edf": mixed.edf_by_term["mean.ss(visit)"],
    "sd of animals": mixed.params["random.sd(Intercept)"],
    "sd within": np.exp(mixed.params["variance.Intercept"] / 2),
}
report("two-steps", pd.Series(steps | dict(on_residuals.anova_norms()), name="value"))

# Both treatment groups, with a common covariance and with one each.
common, separate = (
    jmcm.joint_model(
        "weight ~ poly(visit, 8) * group", cattle,
        variance=f"poly(visit, 2) {by}", dependence=f"poly(lag, 2) {by}",
        groups="id", time="visit", structure="hpc",
    ).fit(cov_type="bias_reduced")
    for by in ("", "* group")
)  # fmt: skip
save("both-groups", separate.plot())
report("both-groups", jmcm.compare({"common": common, "separate": separate}).table)
test = pd.Series(
    separate.compare_lr_test(common), ["statistic", "pvalue", "df"], name="value"
)
report("equal-covariances", test)
report("both-groups-terms", separate.wald_test_terms().table)

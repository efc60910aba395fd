"""Run the rows of the manual's "Coming from R" whose packages are on conda-forge.

Each row gives some numbers in R and the same in jmcm, and the table has their largest
difference, as a share of the number if that is over 1. It needs Rscript with nlme, lme4, mmrm,
emmeans, ordinal, glmmTMB, geepack, mgcv and lavaan.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from replication import print_table
from scipy import stats

import jmcm
from jmcm import datasets

milk = datasets.load_milk().rename(columns={"cow": "id", "week": "t", "protein": "y"})
pbc = datasets.load_pbc().rename(columns={"visit": "t"})
FRAMES = {
    "milk": milk.query("t <= 12"),  # some weeks are missed
    "trial": milk.query("t in [4, 8, 12, 16]").eval("t = t // 4"),
    "fits": datasets.load_seizures().rename(columns={"patient": "id", "period": "t"}),
    "wheeze": datasets.load_wheeze().rename(columns={"child": "id", "age": "t"}),
    "ill": datasets.load_schizophrenia()
    .rename(columns={"week": "t"})
    .query("id < 3000"),
    "pbc": pbc.query("t < 3").assign(a=np.log(pbc.bili), b=pbc.albumin),
}
SETUP = """
options(warn = -1)
suppressMessages(for (p in c('nlme', 'lme4', 'mmrm', 'emmeans', 'geepack', 'mgcv'))
  library(p, character.only = TRUE))
for (name in c({names})) {{
  d <- read.csv(paste0(name, '.csv'), stringsAsFactors = TRUE)
  assign(name, transform(d, id = factor(id), v = factor(t)))
}}
natural <- function(part) coef(part, unconstrained = FALSE)
waves <- reshape(pbc[c('id', 't', 'a', 'b')], direction = 'wide', idvar = 'id', timevar = 't',
  sep = '')
paths <- 'a1 ~ p*a0 + q*b0; b1 ~ r*a0 + s*b0; a2 ~ p*a1 + q*b1; b2 ~ r*a1 + s*b1
  a1 ~~ u*a1 + w*b1; b1 ~~ x*b1; a2 ~~ u*a2 + w*b2; b2 ~~ x*b2; a0 ~~ b0'
"""


def fit(formula, frame, method=None, options=(), **arguments):
    model = jmcm.joint_model(formula, FRAMES[frame], groups="id", time="t", **arguments)
    return model.fit(method, **{"cov_type": "naive", **dict(options)})


def of_mmrm():
    by_visit = {"variance": "C(t)"}
    structures = {
        "us(v | id)": {"structure": "unstructured"},
        "us(v | diet / id)": {"structure": "unstructured", "dependence": "diet"},
        "cs(v | id)": {"structure": "exchangeable"},
        "ar1(v | id)": {"structure": "ar"},
        "toep(v | id)": {"structure": "toeplitz"},
        "csh(v | id)": {"structure": "exchangeable", **by_visit},
        "ar1h(v | id)": {"structure": "ar", **by_visit},
        "toeph(v | id)": {"structure": "toeplitz", **by_visit},
        "adh(v | id)": {"structure": "antedependence", **by_visit},
        "sp_exp(t | id)": {"structure": "ar1"},
    }
    for term, arguments in structures.items():
        yield (
            f"logLik(mmrm(y ~ diet + t + {term}, trial))",
            fit("y ~ diet + t", "trial", "reml", **arguments).llf,
        )
    methods = {
        "": {"information": "observed"},
        ", method = 'Kenward-Roger', vcov = 'Kenward-Roger-Linear'": {
            "cov_type": "kenward_roger"
        },
    }
    for written, options in methods.items():
        theirs = f"mmrm(y ~ diet * t + us(v | id), trial{written})"
        ours = fit("y ~ diet * t", "trial", "reml", options, structure="unstructured")
        contrasts = (
            ours.marginal_means("diet")
            .contrast("control", adjust="mvt")
            .summary_frame()
        )
        yield (
            f"unlist(summary(contrast(emmeans({theirs}, ~diet), 'trt.vs.ctrl', adjust = 'mvt'))"
            "[c('estimate', 'SE', 'df', 'p.value')])",
            contrasts[["estimate", "std_err", "df", "pvalue"]].to_numpy().T,
        )
    yield (
        "summary(emtrends(lmer(y ~ diet * t + (1 | id), milk), ~diet, 't'))$t.trend",
        fit("y ~ diet * t + (1 | id)", "milk", "reml")
        .marginal_means("diet", slope="t")
        .estimate,
    )


def of_nlme():
    correlations = {
        "corCompSymm(form = ~1 | id)": "exchangeable",
        "corCAR1(form = ~t | id)": "ar1",
        "corAR1(form = ~t | id)": "ar1",
    }
    for written, structure in correlations.items():
        ours = fit("y ~ t", "milk", "reml", structure=structure)
        yield f"logLik(gls(y ~ t, milk, {written}))", ours.llf
    yield (
        "logLik(gls(seizures ~ t, fits, corAR1(form = ~1 | id)))",
        fit("seizures ~ t", "fits", "reml", structure="ar").llf,
    )
    yield (
        "logLik(gls(y ~ t, trial, corSymm(form = ~t | id), varIdent(form = ~1 | v)))",
        fit("y ~ t", "trial", "reml", structure="unstructured").llf,
    )
    gamma, rho = fit("y ~ t", "milk", "reml", structure="arma11").dependence_params
    yield (
        "natural(gls(y ~ t, milk, corExp(form = ~t | id, nugget = TRUE))"
        "$modelStruct$corStruct)",
        [-1 / np.log(rho), 1 - gamma],
    )
    variances = {
        "varExp(form = ~t)": ("t", lambda x: x),
        "varPower(form = ~t)": ("log(t)", lambda x: x),
        "varIdent(form = ~1 | diet)": ("C(diet)", np.exp),
    }
    for written, (variance, undo) in variances.items():
        ours = fit("y ~ t", "milk", "reml", variance=variance, structure="independence")
        yield (
            f"natural(gls(y ~ t, milk, weights = {written})$modelStruct$varStruct)",
            undo(ours.variance_params.iloc[1:] / 2),
        )


def of_mixed_models():
    slopes, theirs = (
        fit("y ~ t + (t | id)", "milk", "reml"),
        "lmer(y ~ t + (t | id), milk)",
    )
    yield (
        f"c(logLik({theirs}), VarCorr({theirs})$id)",
        np.append(slopes.llf, slopes.cov_re),
    )
    yield f"unlist(ranef({theirs})$id)", slopes.random_effects.T
    smaller, larger = (fit(f"y ~ t + ({each} | id)", "trial") for each in ("1", "t"))
    statistic, _, df = larger.compare_lr_test(smaller)
    yield (
        "unlist(suppressMessages(anova(lmer(y ~ t + (1 | id), trial), "
        "lmer(y ~ t + (t | id), trial)))[2, c('Chisq', 'Pr(>Chisq)')])",
        [statistic, stats.chi2.sf(statistic, df)],
    )
    yield (
        "fixef(glmer(wheeze ~ smoke + (1 | id), wheeze, binomial, nAGQ = 25))",
        fit("wheeze ~ smoke + (1 | id)", "wheeze", family="binomial").mean_params,
    )
    ordinal = fit("imps79o ~ t + (1 | id)", "ill", family="ordinal").params
    yield (
        "coef(ordinal::clmm(factor(imps79o) ~ t + (1 | id), data = ill, nAGQ = 15))",
        [*ordinal.filter(like="threshold"), ordinal["mean.t"]],
    )
    independent = {"structure": "independence"}
    counts = fit(
        "seizures ~ arm",
        "fits",
        variance="arm",
        family="negative_binomial",
        **independent,
    )
    yield (
        "glmmTMB::fixef(glmmTMB::glmmTMB(seizures ~ arm, fits, glmmTMB::nbinom2, "
        "dispformula = ~arm))$disp",
        -counts.variance_params,
    )
    yield (
        "glmmTMB::fixef(glmmTMB::glmmTMB(y ~ t, milk, dispformula = ~t))$disp",
        fit("y ~ t", "milk", variance="t", **independent).variance_params / 2,
    )


def of_others():
    counts = {"options": {"cov_type": "robust"}, "family": "poisson"}
    for written, structure in (("", "independence"), (", corstr = 'ar1'", "ar")):
        ours = fit("seizures ~ arm + t", "fits", structure=structure, **counts)
        yield (
            f"coef(geeglm(seizures ~ arm + t, poisson, fits, id = id{written}))",
            ours.mean_params,
        )
    for basis, term in (("ps", "ps"), ("cr", "ss")):
        ours = fit(f"y ~ {term}(t, k=10)", "milk", structure="independence")
        yield (
            f"predict(gam(y ~ s(t, bs = '{basis}', k = 10), data = milk, method = 'REML'), "
            "data.frame(t = 1:12))",
            ours.predict({"t": range(1, 13)}),
        )
    lagged = fit("mvbind(a, b) ~ C(t)", "pbc", schedule=True)
    yield (
        "with(list(f = lavaan::sem(paths, waves, missing = 'ml', fixed.x = FALSE)), "
        "c(lavaan::logLik(f), lavaan::coef(f)[c('p', 'r', 'q', 's')]))",
        [lagged.llf, *lagged.params.filter(like="->")],
    )


def in_r(calls):
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in FRAMES.items():
            frame.to_csv(Path(folder) / f"{name}.csv", index=False)
        script = SETUP.format(names=", ".join(map(repr, FRAMES))) + "".join(
            f"cat(format(as.numeric({call}), digits = 10), '\\n')\n" for call in calls
        )
        (Path(folder) / "rows.R").write_text(script)
        printed = subprocess.check_output(["Rscript", "rows.R"], cwd=folder, text=True)
    return [
        np.array(line.replace("NA", "nan").split(), dtype=float)
        for line in printed.splitlines()
    ]


def of_statsmodels():
    data, kind = (
        FRAMES["milk"].eval("t = 2 * t"),
        sm.cov_struct.Autoregressive(grid=False),
    )
    sm.GEE.from_formula(
        "y ~ t", "id", data, time=data[["t"]].to_numpy(), cov_struct=kind
    ).fit()
    ours = jmcm.joint_model("y ~ t", data, groups="id", time="t", structure="ar1").fit(
        "gee"
    )
    return "statsmodels' Autoregressive", abs(
        ours.params["dependence.rho"] - kind.dep_params
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = dict(
        row for each in (of_mmrm, of_nlme, of_mixed_models, of_others) for row in each()
    )
    differences = [
        (call, np.max(np.abs(np.ravel(ours) - theirs) / np.maximum(np.abs(theirs), 1)))
        for (call, ours), theirs in zip(rows.items(), in_r(rows), strict=True)
    ]
    print_table(
        {"there": call.replace("|", "\\|"), "largest difference": f"{difference:.1g}"}
        for call, difference in [*differences, of_statsmodels()]
    )

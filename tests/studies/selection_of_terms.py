"""How many real terms `fit_regularized` misses, and how many false ones it keeps.

Subjects are seen six times. The covariates are standard normal and vary between visits, and
neighbours are correlated by 0.5. Of 21 candidate terms, 7 are real. With 200 subjects, their
coefficients lie about 4, 4.5, ..., 7 standard errors of the full fit from zero. The study of
50 subjects has the same coefficients, which are then half as many standard errors.

A normal response follows `mcd`, with 8 candidates in the mean, 7 in the variance and 6 in
the dependence. A binary response has all 21 in the mean, and a latent exchangeable
correlation of 0.4. It is fitted by GEE with an exchangeable working correlation.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import special

import jmcm

VISITS = 6
PENALTIES = ["adaptive_lasso", "scad", "lasso"]
NORMAL = {
    "mean.x1": 0.216,
    "mean.x4": -0.194,
    "mean.x5": 0.161,
    "variance.x1": 0.275,
    "variance.x3": -0.207,
    "dependence.lag": -0.085,
    "dependence.later(x2)": 0.094,
}
BINARY = {
    "mean.x1": 0.504,
    "mean.x4": -0.441,
    "mean.x5": 0.362,
    "mean.x9": -0.486,
    "mean.x13": 0.332,
    "mean.x14": 0.525,
    "mean.x19": -0.409,
}


def covariates(rng, n_subjects, count):
    steps = np.abs(np.subtract.outer(range(count), range(count)))
    values = rng.multivariate_normal(
        np.zeros(count), 0.5**steps, n_subjects * VISITS, method="cholesky"
    )
    return pd.DataFrame(values, columns=[f"x{k + 1}" for k in range(count)]).assign(
        id=np.repeat(range(n_subjects), VISITS), t=np.tile(range(VISITS), n_subjects)
    )


def sum_of(count, term="x{}"):
    return " + ".join(term.format(k + 1) for k in range(count))


def linear_predictor(data, truth, component):
    terms = ([*name.split("."), value] for name, value in truth.items())
    return sum(value * data[term] for part, term, value in terms if part == component)


def normal_model(rng, n_subjects):
    data = covariates(rng, n_subjects, 8)
    lag = np.subtract.outer(range(VISITS), range(VISITS))
    autoregression = np.tril(
        0.25
        + NORMAL["dependence.lag"] * lag
        + NORMAL["dependence.later(x2)"] * data.x2.to_numpy().reshape(-1, VISITS, 1),
        -1,
    )
    innovations = rng.normal(0, np.exp(linear_predictor(data, NORMAL, "variance") / 2))
    errors = np.linalg.solve(
        np.eye(VISITS) - autoregression, innovations.reshape(-1, VISITS, 1)
    )
    data["y"] = linear_predictor(data, NORMAL, "mean") + errors.ravel()
    return jmcm.joint_model(
        f"y ~ {sum_of(8)}",
        data,
        groups="id",
        time="t",
        structure="mcd",
        variance=sum_of(7),
        dependence=f"lag + mid + {sum_of(4, 'later(x{})')}",
    )


def binary_model(rng, n_subjects):
    data = covariates(rng, n_subjects, 21)
    latent = 0.4**0.5 * rng.standard_normal(n_subjects)[data.id]
    latent += 0.6**0.5 * rng.standard_normal(len(data))
    probability = special.expit(linear_predictor(data, BINARY, "mean"))
    data["y"] = 1 * (special.ndtr(latent) < probability)
    return jmcm.joint_model(
        f"y ~ {sum_of(21)}",
        data,
        groups="id",
        time="t",
        structure="exchangeable",
        family="binomial",
    )


def one_sample(rng, build, truth, n_subjects):
    model = build(rng, n_subjects)
    errors = model.fit().bse
    outcome = {("se", term): errors[term] for term in truth}
    for penalty in PENALTIES:
        selected = set(model.fit_regularized(penalty).selected)
        outcome[penalty, "missed"] = len(set(truth) - selected)
        outcome[penalty, "false"] = len(selected - set(truth))
    return outcome


def summarize(name, build, truth, n_subjects, arguments):
    samples = replicate(one_sample, arguments, n_subjects, build, truth, n_subjects)
    distances = [abs(truth[term]) / samples["se", term].mean() for term in truth]
    for penalty in PENALTIES:
        counts = {kind: samples[penalty, kind] for kind in ("missed", "false")}
        yield {
            "response": name,
            "subjects": n_subjects,
            "standard errors from zero": f"{min(distances):.1f} to {max(distances):.1f}",
            "penalty": penalty,
            **{
                f"{kind} (Monte Carlo error)": f"{count.mean():.2f} ({count.sem():.2f})"
                for kind, count in counts.items()
            },
            "exactly right": f"{(sum(counts.values()) == 0).mean():.0%}",
        }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 500)
    for design in [
        ("normal", normal_model, NORMAL, 200),
        ("normal", normal_model, NORMAL, 50),
        ("binary", binary_model, BINARY, 200),
    ]:
        print_table(summarize(*design, arguments))

"""Binary and overdispersed count responses: coverage, precision, selection and smooths.

The responses come from a Gaussian copula with an AR(1) correlation of 0.7 over five visits, so
``ar`` is close to their covariance, and ``exchangeable`` with one dispersion is wrong. The
counts' dispersion rises from 1.5 to 7.4. The covariate x changes from visit to visit.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import special, stats

import jmcm

TRUTH = {"binomial": [-0.5, 0.1, 0.5, 0.3], "poisson": [1.2, 0.1, 0.3, 0.2]}
KEYS, MEAN = {"groups": "id", "time": "t"}, "y ~ t + arm + x"


def sample(rng, family, n_subjects, correlation=None, curve=None):
    t = np.arange(5)
    correlation = 0.7 ** np.abs(t[:, None] - t) if correlation is None else correlation
    data = pd.DataFrame(
        {"id": np.repeat(range(n_subjects), 5), "t": np.tile(t, n_subjects)}
    )
    data = data.assign(arm=data.id % 2, x=rng.standard_normal(len(data)))
    linear = (
        np.column_stack([np.ones(len(data)), data.t, data.arm, data.x]) @ TRUTH[family]
    )
    linear = linear if curve is None else curve(data.x)
    uniform = special.ndtr(
        rng.multivariate_normal(0 * t, correlation, n_subjects).ravel()
    )
    if family == "binomial":
        return data.assign(y=1 * (uniform < special.expit(linear)))
    dispersion = np.exp(0.4 + 0.4 * data.t)
    return data.assign(
        y=stats.nbinom.ppf(uniform, np.exp(linear) / (dispersion - 1), 1 / dispersion)
    )


def one_fit_of_each(rng, family, n_subjects):
    data, found = sample(rng, family, n_subjects), {}
    models = {
        "right": {"structure": "ar", "variance": "t" if family == "poisson" else "1"},
        "wrong": {"structure": "exchangeable"},
        "independence": {"structure": "independence"},
    }
    for name, model in models.items():
        model = jmcm.joint_model(MEAN, data, family=family, **KEYS, **model)
        result = model.fit(cov_type="bias_reduced")
        limits = result.conf_int()[:4]
        found[name, "covers"] = (
            (limits[0] < TRUTH[family]) & (limits[1] > TRUTH[family])
        ).to_numpy()
        found[name, "params"], found[name, "converged"] = (
            result.params.to_numpy(),
            result.converged,
        )
        if name == "right":
            found[name, "bse"] = model.fit().bse.to_numpy()
    return found


def choice(rng, family, truth):
    t = np.arange(5)
    correlation = {
        "independence": np.eye(5),
        "exchangeable": 0.5 + 0.5 * np.eye(5),
        "ar": 0.7 ** np.abs(t[:, None] - t),
    }[truth]
    data, variance = (
        sample(rng, family, 100, correlation),
        "t" if family == "poisson" else "1",
    )
    fits = {
        name: jmcm.joint_model(
            MEAN, data, family=family, structure=name, variance=variance, **KEYS
        ).fit()
        for name in ("independence", "exchangeable", "ar", "toeplitz")
    }
    table = jmcm.compare(fits).table
    return {name: table[name].idxmin() == truth for name in ("pseudo_bic", "qic")} | {
        "flags": fits[truth].check().flagged.any()
    }


def band(rng, family, term):
    def curve(x):
        return np.sin(1.5 * x) + (family == "poisson")

    data, x = sample(rng, family, 100, curve=curve), np.linspace(-1.8, 1.8, 19)
    result = jmcm.joint_model(
        f"y ~ {term}(x)", data, family=family, structure="ar", **KEYS
    ).fit()
    limits = result.get_prediction({"x": x}, linear=True).conf_int()
    return {
        "covers": np.mean((limits[0] < curve(x)) & (curve(x) < limits[1])),
        "converged": result.converged,
    }


def span(values, form="{:.1%}"):
    return " to ".join(map(form.format, [np.min(values), np.max(values)]))


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 1000), []
    for family, n_subjects in product(TRUTH, (40, 200)):
        found = replicate(one_fit_of_each, arguments, n_subjects, family, n_subjects)
        own = {key: np.array(found[key].tolist()) for key in found}
        spread = {
            name: own[name, "params"].std(axis=0) for name in ("right", "independence")
        }
        rows.append(
            {
                "family": family,
                "subjects": n_subjects,
                **{
                    f"coverage, {name}": span(own[name, "covers"].mean(axis=0))
                    for name in ("right", "wrong")
                },
                "covariance's errors / spread": span(
                    own["right", "bse"].mean(axis=0)[4:] / spread["right"][4:], "{:.2f}"
                ),
                "efficiency": ", ".join(
                    map(
                        "{:.2f}".format,
                        (spread["independence"][1:4] / spread["right"][1:4]) ** 2,
                    )
                ),
                "failed": sum(
                    np.sum(~own[name, "converged"]) for name in ("right", "wrong")
                ),
            }
        )
    print_table(rows)
    arguments.replications //= 5
    print_table(
        {
            "family": family,
            "truth": truth,
            **replicate(choice, arguments, 1, family, truth)
            .mean()
            .map("{:.0%}".format),
        }
        for family, truth in product(TRUTH, ("independence", "exchangeable", "ar"))
    )
    print_table(
        {
            "family": family,
            "term": term,
            **replicate(band, arguments, 2, family, term).mean().map("{:.1%}".format),
        }
        for family, term in product(TRUTH, ("ps", "ss"))
    )

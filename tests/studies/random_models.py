"""Draw models that cross the package's features at random, and call every method of each fit.

A call may work, or be refused by one of the package's own messages. Anything else is printed as
a fault, as is a saved fit that changes, and a forecast or a score that contradicts its model.
`--first` is the seed of the first model, so that one fault can be drawn again.
"""

import argparse
import linecache
import pickle
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import jmcm

sys.path.append(str(Path(__file__).parents[2]))
from tests.latent_samples import latent_trial

RESPONSES = [
    ("exact", {}),
    ("log(positive)", {}),
    ("exact", {"dist": "t"}),
    ("mvbind(exact, log(positive))", {}),
    ("mvbind(exact, other, positive)", {}),
    ("mvbind(exact, other)", {"dist": "t", "nu": 6}),
    ("value", {"responses": "param"}),
    ("value", {"responses": "param", "censored": "limit"}),
    ("assay", {"censored": "side"}),
    ("uneven", {"variance": "(1 | id)"}),
    ("binary", {"family": "binomial"}),
    ("count", {"family": "poisson"}),
    ("spread", {"family": "negative_binomial"}),
    ("grade", {"family": "ordinal"}),
]
MEANS = [
    "arm + t",
    "arm * C(t)",
    "arm + ps(dose, k=5)",
    "arm * t + offset(dose / 9)",
    "arm + dose",
]
STRUCTURES = (
    "mcd ma acd hpc pac gzt independence exchangeable ar1 ar unstructured separable"
)
#: Each option's chance, and its choices.
OPTIONS = {
    "structure": (0.6, STRUCTURES.split()),
    "random": (0.4, ["1", "1", "t", "(1 | gr(id, by=arm))"]),
    "dependence": (0.2, ["arm", "lag", "lag + arm", "ps(lag, k=4)"]),
    "variance": (0.2, ["arm", "t", "first", "dose"]),
    "schedule": (0.3, [True]),
    "weights": (0.1, ["dose"]),
    "clusters": (0.25, ["site"]),
}


def sample(rng, is_long):
    data = latent_trial(48, 4, rng, rho=0.5 if rng.random() < 0.5 else None)
    level = rng.standard_normal(48)[data.id]
    data["other"] = 0.4 * data.exact + level + rng.standard_normal(len(data))
    data["positive"] = np.exp(0.3 * level + 0.3 * rng.standard_normal(len(data)))
    data.loc[rng.random(len(data)) < 0.1, "other"] = np.nan
    data["arm"] = np.where(data.arm, "drug", "placebo")
    if not is_long:
        return data
    long = data.melt(
        ["id", "t", "arm", "site", "dose"], ["exact", "other"], "param"
    ).dropna()
    long["limit"] = np.where(long.value < -2, "left", "none")
    return long.assign(value=long.value.clip(lower=-2)).reset_index(drop=True)


def draw(rng):
    """Return a formula, its data, the model's other arguments, and those of its fit."""

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    response, arguments = one_of(RESPONSES)
    chosen = {
        name: one_of(each) for name, (p, each) in OPTIONS.items() if rng.random() < p
    }
    if "clusters" in chosen and rng.random() < 0.5:
        chosen["cluster_random"] = "1"
    options = {
        "method": one_of([None, None, None, "ml", "reml", "gee"]),
        "cov_type": one_of(["robust", "naive", "bias_reduced"]),
    }
    data = sample(rng, "responses" in arguments)
    return f"{response} ~ {one_of(MEANS)}", data, chosen | arguments, options


def assert_survives_saving(fit, has_data):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.jmcm", data=has_data)
        again = jmcm.load(Path(folder) / "fit.jmcm")
    assert_allclose(again.conf_int(), fit.conf_int(), rtol=1e-9)
    assert str(again.table()) == str(fit.table())
    assert_allclose(
        again.marginal_means("arm").estimate, fit.marginal_means("arm").estimate
    )


def assert_predicts_its_own_rows(fit, data):
    fitted = fit.fittedvalues
    predicted = fit.predict(data).loc[fitted.index].to_numpy()
    assert_allclose(np.where(fitted.isna(), np.nan, predicted), fitted, atol=1e-9)


def calls(fit, data):
    """Name every call on a fit."""
    rows = data[data.id == data.id.iloc[0]]
    last, earlier = rows[rows.t == rows.t.max()], rows[rows.t < rows.t.max()]
    at = {"arm": "drug", "dose": 1.0}
    found = {
        "summary": lambda: (
            fit.summary().as_latex(),
            fit.summary(eform=False).as_html(),
        ),
        "table": lambda: fit.table(show="ci", stars=True).as_latex(),
        "types": lambda: fit.wald_test_terms(typ=3),
        "own rows": lambda: assert_predicts_its_own_rows(fit, data),
        "forecast": lambda: fit.get_prediction(last, given=earlier).summary_frame(),
        "curve": lambda: fit.get_prediction(
            rows, given=earlier, component="subject"
        ).conf_int(),
        "band": lambda: fit.get_prediction(rows).conf_int(simultaneous=True),
        "population": lambda: fit.predict(rows, population=True),
        "means": lambda: fit.marginal_means("arm", by="t").contrast().summary(),
        "scale": lambda: fit.marginal_means("arm").response_scale().plot(),
        "slopes": lambda: fit.marginal_means("arm", slope="dose").summary(),
        "covariance": lambda: fit.get_covariance(at=at, times=[0, 1, 2]).summary(),
        "subject": lambda: fit.correlation(data.id.iloc[0]),
        "influence": lambda: fit.get_influence().summary_frame(),
        "delta": lambda: fit.delta_method(
            lambda params: params.iloc[0] ** 2
        ).summary_frame(),
        "bootstrap": lambda: fit.bootstrap(2, rng=0).band(rows),
        "validation": lambda: repr(jmcm.cross_validate(fit, 2, rng=0)),
        "simulate": lambda: (
            fit.simulate(rng=0),
            fit.model.simulate(fit.params, rng=0),
        ),
        "impute": lambda: fit.impute(n_draws=1, rng=0),
        "centiles": lambda: fit.centiles(rows),
        "saved": lambda: assert_survives_saving(fit, True),
        "private": lambda: assert_survives_saving(fit, False),
        "pickled": lambda: pickle.loads(pickle.dumps(fit)).summary_frame(),
        "selection": lambda: fit.model.fit_regularized(alpha=0.1).summary(),
        "score": lambda: (fit.model.score(fit.params), fit.model.loglike(fit.params)),
    }
    for component in ("sd", "correlation", "variance", "dependence"):
        values = (
            {"t": 0, "lag": 1}
            if component in ("correlation", "dependence")
            else {"t": 1}
        )
        found[component] = lambda c=component, v=values: (
            fit.marginal_means("arm", at=v, component=c).contrast().summary()
        )
    plain = "check test_terms variogram anova_components plot plot_diagnostics plot_variogram "
    plain += "plot_covariance plot_subjects plot_random_effects"
    found |= {name: getattr(fit, name) for name in plain.split()}
    for name in dir(type(fit)):
        if not name.startswith("_") and not callable(getattr(type(fit), name)):
            found[name] = lambda name=name: getattr(fit, name, None)
    return found


def is_refusal(error):
    """Return True if the package raised this error itself, with a message of its own."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    line = linecache.getline(frame.filename, frame.lineno)
    is_ours = Path(jmcm.__file__).parent in Path(frame.filename).parents
    return (
        isinstance(error, ValueError) and is_ours and line.lstrip().startswith("raise")
    )


def attempt(function, label, counts):
    try:
        found = function()
        counts["worked"] += 1
        return found
    except Exception as error:
        counts["refused" if is_refusal(error) else "faults"] += 1
        if not is_refusal(error):
            frames = traceback.extract_tb(error.__traceback__)
            ours = [each for each in frames if "/jmcm/" in each.filename][
                -1:
            ] or frames[-1:]
            place = f"{Path(ours[0].filename).name}:{ours[0].lineno}"
            print(f"{label}: {place} {' '.join(repr(error).split())[:150]}", flush=True)
    finally:
        plt.close("all")


def try_model(seed, counts):
    formula, data, arguments, options = draw(np.random.default_rng(seed))

    def fitted():
        return jmcm.joint_model(formula, data, groups="id", time="t", **arguments).fit(
            **options
        )

    described = f"{seed} {formula} {arguments} {options}"
    if (fit := attempt(fitted, described, counts)) is not None:
        counts["models"] += 1
        for name, call in calls(fit, data).items():
            attempt(call, f"{described} {name}", counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    given, totals = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    for number in range(given.first, given.first + given.count):
        try_model(number, totals)
        if (number + 1) % 50 == 0:
            print(number + 1, dict(totals), flush=True)
    print(dict(totals))

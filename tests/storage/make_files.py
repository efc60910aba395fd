"""Write the test files of a format. Run it with the release that writes that format.

`python make_files.py 0` needs release 0.1.0 on the path. The files of a released format
must never be written again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jmcm

FOLDER = Path(__file__).with_name("files")
KEYS = {"groups": "id", "time": "t"}


def sample():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"id": np.repeat(range(16), 4), "t": np.tile([0.0, 1, 2, 4], 16)}
    )
    data = data.assign(x=rng.standard_normal(64), arm=np.where(data.id % 2, "a", "b"))
    noise = rng.standard_normal(64) + rng.standard_normal(16)[data.id]
    return data.assign(y=6 + np.sin(data.t) + data.x + noise).drop(index=[5, 30])


def cube(x):
    return x**3


def fits(version):
    data, knots = sample(), [1.5]  # noqa: F841

    def model(formula, **arguments):
        return jmcm.joint_model(formula, data, **KEYS, **arguments)

    formula = (
        "log(y) ~ spline(t, knots=knots, degree=1) + arm * poly(x, 2) + center(cube(x))"
    )
    arrays = jmcm.JointModel(
        data.y,
        np.vander(data.x, 2),
        exog_dependence=np.ones((90, 1)),
        groups=data.id,
        time=data.t,
    )
    found = {
        "ml": jmcm.joint_model(
            formula, data, dependence="lag + arm", structure="hpc", **KEYS
        ).fit(),
        "reml": model("y ~ x", structure="exchangeable").fit("reml", cov_type="naive"),
        "gee": model("y ~ x", dependence="1", link="log").fit(
            "gee", variance_working="ar1"
        ),
        "penalized": model("y ~ ps(x, k=5)", dependence="ss(lag)").fit(),
        "profile": model("y ~ x + kernel(t, bandwidth=1.5)", dependence="1").fit(),
        "varying": model(
            "y ~ x", variance="kernel(t, bandwidth=3)", structure="ar1"
        ).fit(),
        "arrays": arrays.fit(cov_type="bias_reduced"),
    }
    if version > 0:
        found["trial"] = model("y ~ arm * C(t)", structure="unstructured").fit(
            "reml", cov_type="kenward_roger"
        )
        found["mixed"] = model(
            "y ~ ns(x, df=2) + (1 | id)", dist="t", dependence="1", schedule=True
        ).fit()
    if version > 1:
        data = data.assign(count=np.round(data.y), centre=data.id // 2)
        data = data[(data.id % 3 > 0) | (data.t < 1 + data.id % 4)]
        found["counts"] = model(
            "count ~ x + t", family="poisson", clusters="centre"
        ).fit()
        found["dropout"] = model(
            "y ~ arm + t", dropout="previous", structure="ar"
        ).fit()
        found["centres"] = model("y ~ x + (1 | centre)", structure="ar1").fit(
            "reml", cov_type="naive", starts=2
        )
    if version > 2:
        data = data.assign(
            grade=np.digitize(data.y, [5.5, 7]),
            side=-1 * (data.y < 5),
            high=data.y > 6.5,
        )
        found["ordinal"] = model(
            "grade ~ between(x) + (1 | id)", family="ordinal", link="probit"
        ).fit()
        found["dispersed"] = model(
            "I(count**2) ~ t", family="negative_binomial", structure="ar1"
        ).fit()
        found["copula"] = model("high ~ t", family="binomial").fit("ml", points=128)
        found["censored"] = model("y ~ t", censored="side", structure="ar1").fit()
        found["scale"] = model("y ~ x + (1 | id)", variance="1 + (1 || id)").fit()
        found["decay"] = model("y ~ x", dependence="ps(lag, decay=True)").fit()
    if version > 3:
        data = data.assign(
            z=np.exp(np.cos(data.y) + data.x / 2).where(data.index % 7 > 0)
        )
        found["lagged"] = model("mvbind(y, log(z)) ~ t", schedule=True).fit()
        found["kronecker"] = model("mvbind(y, z) ~ x + (1 | id)", structure="ar1").fit()
        found["grouped"] = model("y ~ x + (1 | gr(id, by=arm))").fit()
        found["unordered"] = model("y ~ x", structure="gzt", dependence="1").fit()
        found["nested"] = model("high ~ x + (1 | centre/id)", family="binomial").fit()
        found["smooth"] = model("high ~ ps(x, k=5) + (1 | id)", family="binomial").fit()
        found["selected"] = (
            model("y ~ x + t + arm", dependence="1").fit_regularized().refit()
        )
    return found


def numbers(result):
    data = sample()
    rows = np.vander(data.x[:3], 2) if "mean.const" in result.params else data[:3]
    band = result.get_prediction(rows)
    values = [
        result.llf,
        result.bic,
        *result.params,
        *result.bse,
        *np.ravel(band.predicted_mean),
        *np.ravel(band.se_mean),
    ]
    return [float(value) for value in np.nan_to_num(values)]


def others(results):
    """What else the first release let users pickle."""
    result = results["reml"]
    degrees = {
        "mean_degrees": [0, 1],
        "variance_degrees": [0],
        "dependence_degrees": [0],
    }
    return {
        "model": results["penalized"].model,
        "bootstrap": result.bootstrap(3, rng=0),
        "forecast": result.get_prediction(sample()[1:3], given=sample()[:1]),
        "summary": result.summary(),
        "comparison": jmcm.compare([result]),
        "search": jmcm.select("y ~ x", sample(), **KEYS, **degrees),
        "validation": jmcm.cross_validate(result, 2, rng=0),
        "regressogram": jmcm.regressogram(sample(), "y", **KEYS),
    }


def analyses(results):
    """The other classes of release 0.3.0, and the views of its new kinds of fit."""
    trial, counts = results["trial"], results["counts"]
    draws = [
        jmcm.joint_model("y ~ t", d, **KEYS).fit()
        for d in trial.impute(n_draws=2, rng=0)
    ]
    return {
        "sensitivity": trial.sensitivity("arm", "a", "mar"),
        "pooled": jmcm.pool(draws),
        "influence": trial.get_influence(),
        "rates": counts.marginal_means("t").response_scale().contrast(),
        "band": counts.get_prediction(sample()[:3]),
        "weighted": results["dropout"].marginal_means("arm"),
        "centres": results["centres"].marginal_means("x", at={"x": [0, 1]}),
    }


def covariance_tables(results):
    """The tables that release 0.4.0 added."""
    return {
        "covariance": results["trial"].get_covariance(),
        "ordinal": results["ordinal"].get_prediction(
            sample()[:2], component="probabilities"
        ),
    }


def arrow_fit():
    """A fit to columns that pyarrow backs, one of which has a missing value."""
    import pyarrow as pa

    data = sample().assign(site=lambda d: d.arm.where(d.index != 9))
    columns = {
        "arm": pa.array(data.arm.tolist()).dictionary_encode(),
        "y": pa.array(data.y.round(2)).cast(pa.decimal128(6, 2)),
        "id": pa.array(data.id),
    }
    data = data.assign(
        **{k: pd.arrays.ArrowExtensionArray(v) for k, v in columns.items()}
    )
    return jmcm.joint_model("y ~ arm + t:site", data, structure="ar1", **KEYS).fit()


def views(results):
    """What pickles its fit by the package's own classes, and not by the saved form."""
    found = {}
    for name in ("gee", "trial", "mixed", "penalized", "varying"):
        found[f"{name} bootstrap"] = results[name].bootstrap(2, rng=1)
        factor = "arm" if name == "trial" else "x"
        at = None if name == "trial" else {"x": [0, 1]}
        found[f"{name} means"] = results[name].marginal_means(factor, at=at)
    return found


if __name__ == "__main__":
    version = int(sys.argv[1])
    results = fits(version)
    expected = {name: numbers(result) for name, result in results.items()}
    (FOLDER / f"format-{version}.json").write_text(json.dumps(expected) + "\n")
    if version == 0:
        (FOLDER / "format-0.pickle").write_bytes(
            pickle.dumps(results | others(results))
        )
    else:
        (FOLDER / f"format-{version}.pickle").write_bytes(pickle.dumps(results["reml"]))
        (FOLDER / f"format-{version}-others.pickle").write_bytes(
            pickle.dumps(others(results) | views(results))
        )
        results["trial"].save(FOLDER / f"format-{version}-no-data.jmcm", data=False)
        if version == 2:
            (FOLDER / "format-2-analyses.pickle").write_bytes(
                pickle.dumps(analyses(results))
            )
            arrow_fit().save(FOLDER / "format-2-arrow.jmcm")
        if version > 2:
            tables = analyses(results) | covariance_tables(results)
            (FOLDER / f"format-{version}-analyses.pickle").write_bytes(
                pickle.dumps(tables)
            )
        for name, result in results.items():
            result.save(FOLDER / f"format-{version}-{name}.jmcm")

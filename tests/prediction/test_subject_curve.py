"""A subject's own curve and its band."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.arange(80).repeat(4), "t": np.tile(np.arange(4.0), 80)})
DATA["centre"] = DATA["id"] // 4
DATA["y"] = (
    rng.normal(size=80)[DATA["id"]]
    + rng.normal(size=20)[DATA["centre"]]
    + np.convolve(rng.normal(size=321), [0.9, 0.4], "valid")
    * np.exp(rng.normal(0, 0.3, 80))[DATA["id"]]
)


def test_the_curve_and_its_error_agree_with_dense_conditioning():
    model = jmcm.joint_model("y ~ t + (1 | centre/id)", DATA, time="t", structure="ar1")
    fit = model.fit(cov_type="naive")
    # The subjects have given rows, only a cluster that has some, and neither.
    given, new = DATA.iloc[[0, 1, 2, 4, 5]], DATA.iloc[[1, 7, 9, 30]]

    def dense(params):
        def shared(one, other):
            return sum(
                params[f"{block}.sd(Intercept)"] ** 2
                * (one[[key]].to_numpy() == other[key].to_numpy())
                for block, key in (("random", "id"), ("cluster", "centre"))
            )

        def mean(rows):
            return params["mean.Intercept"] + params["mean.t"] * rows["t"].to_numpy()

        time, subject = given[["t"]].to_numpy(), given[["id"]].to_numpy()
        serial = params["dependence.rho"] ** abs(time - time.T) * (subject == subject.T)
        sigma = shared(given, given) + np.exp(params["variance.Intercept"]) * serial
        gain = shared(new, given) @ np.linalg.inv(sigma)
        curve = mean(new) + gain @ (given["y"].to_numpy() - mean(given))
        return pd.Series(curve), np.diag(shared(new, new) - gain @ shared(given, new))

    sampling = fit.delta_method(lambda params: dense(params)[0]).summary_frame()
    found = fit.get_prediction(new, given=given, component="subject")
    assert_allclose(found.predicted_mean, sampling["estimate"])
    assert_allclose(
        found.se_mean**2, sampling["std_err"] ** 2 + dense(fit.params)[1], 1e-5
    )
    band = pickle.loads(pickle.dumps(found)).conf_int(simultaneous=True)
    assert (band[1] > found.conf_int()[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "arguments"),
    [
        ("y", {"dist": "t", "nu": 5}),
        ("clipped", {"censored": "side"}),
        ("y", {"variance": "(1 | id)"}),
        ("I(y + 10)", {"link": "log"}),
        ("event", {"family": "binomial"}),
        ("count", {"family": "poisson"}),
        ("count", {"family": "ordinal"}),
    ],
)
def test_every_observation_model_gives_its_fitted_curves(response, arguments):
    y = DATA["y"]
    data = DATA.assign(
        clipped=y.clip(-2),
        side=np.where(y < -2, "left", "none"),
        event=1 * (y > 0),
        count=np.digitize(y, [0, 1, 2]),
    )
    fit = jmcm.joint_model(
        f"{response} ~ t + (1 | id)", data, time="t", **arguments
    ).fit()
    rows = {"data": data[:8], "given": data[7::-1], "component": "subject"}
    is_ordinal = arguments.get("family") == "ordinal"
    if not is_ordinal:
        assert_allclose(fit.predict(**rows), fit.fittedvalues_subject[:8], atol=1e-3)
    found = fit.get_prediction(**rows, linear="family" in arguments)
    ratio = found.se_mean / fit.random_effects_se["Intercept"][:2].to_numpy().repeat(4)
    assert ratio.between(1, 1.3).all()
    unseen = fit.get_prediction(
        **rows | {"given": data[:0]}, linear="family" in arguments
    )
    assert (unseen.se_mean > found.se_mean).all()


def test_it_needs_effects_and_given_rows():
    fit = jmcm.joint_model("y ~ t", DATA, groups="id", time="t", structure="ar1").fit()
    with pytest.raises(ValueError, match="needs random effects"):
        fit.predict(DATA, given=DATA, component="subject")
    with pytest.raises(ValueError, match="given="):
        fit.predict(DATA, component="subject")

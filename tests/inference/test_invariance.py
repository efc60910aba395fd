"""How a covariate is coded changes no marginal mean, standard error or test of a slope."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.latent_samples import KINDS, latent_trial

#: Every observation model, as its response, its arguments and its method.
MODELS = {
    **{name: (*kind, "ml") for name, kind in KINDS.items()},
    "normal": ("exact", {"structure": "hpc", "dependence": "lag"}, "ml"),
    "normal mixed": ("exact", {"random": "1"}, "reml"),
    "t": ("uneven", {"dist": "t", "structure": "ar1"}, "ml"),
    "binomial GEE": ("binary", {"family": "binomial"}, "gee"),
    "poisson GEE": ("count", {"family": "poisson"}, "gee"),
    "gamma GEE": ("positive", {"family": "gamma"}, "gee"),
}


def answers(name, data, term, value):
    response, arguments, method = MODELS[name]
    model = jmcm.joint_model(
        f"{response} ~ {term} * x + t", data, groups="id", time="t", **arguments
    )
    # The points of a copula's integrals depend on the design, so their error must be small.
    result = model.fit(
        method, **({"points": 4096} if name.startswith("copula") else {})
    )
    assert result.converged
    tables = [
        result.marginal_means("group"),
        result.marginal_means("group", at={"x": value}),
        result.marginal_means("group").response_scale(),
    ]
    frames = [each.summary_frame().sort_index() for each in tables]
    slopes = result.marginal_means("group", slope="x").tvalues.sort_index()
    return np.concatenate(
        [
            *(frame[["estimate", "std_err"]].to_numpy().ravel() for frame in frames),
            slopes,
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_origin_units_and_reference_level(name):
    rng = np.random.default_rng(list(MODELS).index(name))
    rho = 0.5 if "random" not in MODELS[name][1] else None
    data = latent_trial(50, 3, seed=3, rho=rho)
    data["group"] = np.where(data.arm, "drug", "control")
    data["positive"] = np.exp(data.exact / 3)
    origin, unit = rng.choice([2020, 45_000]), 10.0 ** rng.choice([-2, 3])
    expected = answers(name, data.assign(x=data.dose), "group", 1.5)
    recoded = data.assign(x=unit * (data.dose + origin))
    found = answers(name, recoded, "relevel(group, ref='drug')", unit * (1.5 + origin))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_ordinal_means_are_the_predictor_less_the_mean_threshold():
    data = latent_trial()
    result = jmcm.joint_model("grade ~ C(arm) + (1 | id)", data, family="ordinal").fit()
    weights = np.array([[0, 1, 1, 1], [-3, 1, 1, 1]]) / -3
    names = ["mean.C(arm)[T.1]", "threshold.1|2", "threshold.2|3", "threshold.3|4"]
    covariance = result.cov_params().loc[names, names].to_numpy()
    means = result.marginal_means("arm")
    assert_allclose(means.estimate, weights @ result.params[names], rtol=1e-8)
    assert_allclose(means.bse**2, np.diag(weights @ covariance @ weights.T), rtol=1e-8)
    assert "mean threshold" in str(means)

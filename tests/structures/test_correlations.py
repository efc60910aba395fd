import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import balanced, build, fit, irregular


def with_correlation(correlation, n_subjects=150, seed=0):
    size, rng = len(correlation), np.random.default_rng(seed)
    y = rng.multivariate_normal(np.zeros(size), correlation, n_subjects).ravel()
    ids, t = np.divmod(np.arange(len(y)), size)
    return pd.DataFrame({"id": ids, "t": t, "y": y})


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ("ar1", [0.683983]),
        ("exchangeable", [0.268520]),
        ("arma11", [1 - 0.173088, np.exp(-1 / 5.28544)]),
    ],
)
def test_parameters_match_nlme(milk, structure, expected):
    """From nlme 3.1-162's gls, with corCAR1, corCompSymm and corExp with a nugget."""
    result = fit(
        milk,
        "protein ~ week + diet",
        structure,
        groups="cow",
        time="week",
        variance="week",
    )
    assert_allclose(result.dependence_params, expected, rtol=1e-4)


def test_exchangeable_finds_a_negative_correlation():
    data = with_correlation(1.3 * np.eye(4) - 0.3)
    result = fit(data, "y ~ 1", "exchangeable", variance="1")
    resid = (data.y - data.y.mean()).to_numpy().reshape(-1, 4)
    products = resid.T @ resid
    expected = (products.sum() - products.trace()) / 3 / products.trace()
    assert_allclose(result.dependence_params["rho"], expected, rtol=1e-6)
    low, high = result.conf_int(1e-12).loc["dependence.rho"]
    assert -1 / 3 < low < expected < high < 0


@pytest.mark.parametrize("structure", ["ar1", "arma11", "exchangeable"])
def test_intervals_stay_in_range(structure):
    result = build(irregular(14, seed=2), "y ~ x", structure).fit(cov_type="naive")
    limits = result.conf_int(1e-6).filter(like="dependence", axis=0)
    assert (limits[0] >= (-1 / 6 if structure == "exchangeable" else 0)).all()
    assert (limits[1] <= 1).all()
    assert (limits[0].to_numpy() < result.dependence_params.to_numpy()).all()


@pytest.mark.parametrize("unit", [0.05, 86400 * 365])
@pytest.mark.parametrize("structure", ["ar1", "arma11"])
def test_rho_follows_the_unit_of_time(data, structure, unit):
    base, scaled = (
        fit(data, structure=structure),
        fit(data.assign(t=data.t * unit), structure=structure),
    )
    assert_allclose(scaled.llf, base.llf, rtol=1e-10)
    limits = [r.conf_int().loc["dependence.rho"] for r in (base, scaled)]
    assert_allclose(limits[1] ** unit, limits[0], rtol=1e-5)


def test_gamma_on_the_boundary_is_reported():
    data = with_correlation(np.exp(-(np.subtract.outer(range(5), range(5)) ** 2) / 3))
    result, simpler = (fit(data, "y ~ 1", structure) for structure in ("arma11", "ar1"))
    assert result.converged
    assert result.on_boundary == ["dependence.gamma"]
    assert result.params["dependence.gamma"] == 1
    assert np.isnan(result.bse["dependence.gamma"])
    assert_allclose(
        result.bse["dependence.rho"], simpler.bse["dependence.rho"], rtol=1e-5
    )
    assert "boundary" in result.summary().as_text()


@pytest.mark.parametrize("structure", ["ar1", "arma11", "carma"])
def test_negative_dependence_ends_at_independence(structure):
    data = with_correlation(1.2 * np.eye(4) - 0.2)
    result = fit(data, "y ~ 1", structure)
    assert result.converged
    assert len(result.on_boundary) == len(result.dependence_params)
    assert_allclose(result.llf, fit(data, "y ~ 1", "independence").llf, atol=1e-5)


def test_carma_recovers_two_components():
    lag = np.abs(np.subtract.outer(range(12), range(12)))
    result = fit(
        with_correlation(0.5 * 0.95**lag + 0.5 * 0.3**lag, 1500), "y ~ 1", "carma"
    )
    errors = result.bse.filter(like="dependence").to_numpy()
    assert (np.abs(result.dependence_params - [0.5, 0.95, 0.3]) < 3 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_more_carma_components_never_fit_worse(seed):
    data = balanced(seed=seed)
    fits = [fit(data, structure=jmcm.structures.CARMA(k)) for k in (1, 2, 3)]
    assert all(result.converged for result in fits)
    assert_allclose(fits[0].llf, fit(data, structure="ar1").llf)
    assert (np.diff([result.llf for result in fits]) > -1e-6).all()


def test_hpc_reports_positive_angles(data):
    model = build(data, structure="hpc")
    result = model.fit()
    mirrored = result.params * np.where(
        result.params.index.str.startswith("dep"), -1, 1
    )
    assert_allclose(model.fit(start_params=mirrored).params, result.params, atol=1e-6)


def test_hpc_warns_of_angles_out_of_range():
    data = balanced(200, size=4)
    model = build(data, "y ~ 1", "hpc", variance="1")
    params = [0, 0, 0.4, 0.6]
    with pytest.warns(UserWarning, match=r"outside \(0, pi\)"):
        build(
            data.assign(y=model.simulate(params, rng=0)), "y ~ 1", "hpc", variance="1"
        ).fit(start_params=params)


def test_a_unit_in_which_rho_cannot_be_shown(data):
    with pytest.warns(UserWarning, match="rounds to 0 or 1"):
        result = fit(data.assign(t=data.t * 1e17), structure="ar1")
    assert_allclose(result.llf, fit(data, structure="ar1").llf)


def test_a_mixture_finds_the_nugget_between_replicate_visits():
    """With one slow and one instant component it is the exchangeable model."""
    data = with_correlation(0.7 * np.eye(8) + 0.3, n_subjects=20, seed=5)
    data["t"] = 3 * (data.t // 2) + 0.01 * (data.t % 2)
    mixture, nested = (
        fit(data, "y ~ 1", s, variance="1") for s in ("carma", "exchangeable")
    )
    assert mixture.llf > nested.llf - 1e-5


@pytest.mark.parametrize("seed", [20, 41, 51])
def test_arma11_finds_the_highest_of_several_peaks(seed):
    rng = np.random.default_rng(seed)
    ids = np.repeat(range(20), 5)
    y = rng.normal(0, 0.5, 20)[ids] + rng.standard_normal(100)
    data = pd.DataFrame({"id": ids, "t": rng.uniform(0, 10, 100), "y": y})
    model = jmcm.joint_model("y ~ 1", data, groups="id", time="t", structure="arma11")
    peaks = [model.fit(start_params=[0, 0, 0.5, rho]).llf for rho in (1e-4, 0.3, 0.99)]
    assert np.ptp(peaks) > 0.1
    assert model.fit().llf > max(peaks) - 1e-6

"""Events, exposures, trials and the user's own families and links."""

from contextlib import suppress

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jmcm
from jmcm.observations.registry import get_family
from tests.samples import trial, trial_model

DATA = trial().assign(status=lambda d: np.where(d.b, "Improved", "Not improved"))


@pytest.mark.parametrize(
    ("response", "event"),
    [
        ("status", "Not improved"),
        ("relevel(status, ref='Not improved')", "Improved"),
        ("C(status, Treatment('Not improved'))", "Improved"),
        ("C(status, Treatment(0))", "Not improved"),
    ],
)
def test_the_event_follows_the_reference_level_and_is_named(response, event):
    result = trial_model(f"{response} ~ arm", DATA, family="binomial").fit()
    shares = (DATA.status == event).groupby(DATA.arm).mean()
    means = result.marginal_means("arm")
    assert_allclose(means.response_scale().estimate, shares)
    for table in (means.response_scale(), means.contrast().response_scale()):
        assert f"status = {event}" in str(table)
        assert table.plot().axes[0].get_ylabel().splitlines()[0] == f"status = {event}"


def test_rates_name_their_exposure():
    result = trial_model(
        "count ~ arm + offset(log(years))", DATA, family="poisson"
    ).fit()
    assert f"years = {DATA.years.mean():.4g}" in str(
        result.marginal_means("arm").response_scale()
    )
    yearly = result.marginal_means("arm", at={"years": 1}).response_scale()
    totals = DATA.groupby("arm")[["count", "years"]].sum()
    assert_allclose(yearly.estimate, totals["count"] / totals.years)
    assert "exposure" not in str(result.marginal_means("arm").contrast())


@pytest.mark.parametrize(
    ("response", "weights"), [("cbind(s, n - s)", None), ("I(s / n)", "n")]
)
def test_proportional_weights_count_trials(response, weights):
    data = DATA.assign(ward=DATA.x > 0, n=np.where(DATA.x > 0, 40, 5), s=2 * DATA.b + 1)
    result = trial_model(
        f"{response} ~ arm + ward", data, family="binomial", weights=weights
    ).fit()
    intercept, _, ward = result.mean_params
    means = result.marginal_means("arm", weights="proportional")
    assert_allclose(
        means.estimate["control"],
        intercept + ward * np.average(data.ward, weights=data.n),
    )


@pytest.mark.parametrize("name", ["Poisson", "Binomial", "Gaussian"])
def test_a_replaced_variance_function_is_refused(name):
    family = getattr(sm.families, name)()
    family.variance = sm.families.varfuncs.Power(2)
    with pytest.raises(ValueError, match="has been replaced"):
        trial_model("b ~ arm", DATA, family=family)


def test_a_links_distribution_is_saved(tmp_path):
    link = sm.families.links.Probit(stats.t(4))
    result = trial_model("b ~ x", DATA, family="binomial", link=link).fit()
    result.save(tmp_path / "fit")
    expected = stats.t(4).cdf(result.predict(linear=True))
    assert_allclose(jmcm.load(tmp_path / "fit").predict(), expected)


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1"])
def test_a_dispersion_that_is_exactly_one_has_no_test(structure):
    result = trial_model("b ~ arm * C(t)", DATA, structure, family="binomial").fit()
    assert abs(result.params["variance.Intercept"]) < 0.01
    assert not result.pvalues["variance.Intercept"] < 0.05


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("row", [5, 22, 130])
def test_a_single_event_is_separation(family, row):
    data = DATA.assign(b=1 * (DATA.index == row))
    with pytest.raises(ValueError, match="separated"):
        trial_model("b ~ t + arm + x", data, "exchangeable", family=family).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_equations_that_run_away_have_not_converged():
    causes = []
    for seed in range(6):
        data = trial(24, seed).dropna()
        data["b"] = 1 * (np.random.default_rng(seed).random(len(data)) < 0.08)
        with suppress(ValueError):
            result = trial_model(
                "b ~ t + arm + x", data, "unstructured", family="binomial"
            ).fit(maxiter=60)
            assert not result.converged or result.mean_params.abs().max() < 10
            causes.append(str(result.summary()))
    assert any("run away" in cause for cause in causes)


def test_the_quasi_likelihoods_integrate_their_scores():
    for name, variance in (
        ("binomial", lambda m: m * (1 - m)),
        ("poisson", lambda m: m),
        ("gamma", np.square),
    ):
        values = get_family(family=name).plain.quasi_likelihood(
            0.3, np.array([0.2, 0.7])
        )
        expected = integrate.quad(lambda m, v=variance: (0.3 - m) / v(m), 0.2, 0.7)[0]
        assert_allclose(values[1] - values[0], expected)

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jmcm
from jmcm.inference.diagnostics.margin_scores import excess_zeros
from jmcm.results.parameters import estimates_of
from tests.latent_samples import latent_data, latent_model
from tests.samples import (
    ALL_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    irregular,
    trial,
    with_gaps,
)

DESIGN = balanced(80, size=6)


def test_first_is_each_subjects_own_or_the_schedules():
    data = with_gaps()
    data["own"] = data.t == data.groupby("id").t.transform("min")
    for column, model in (("own", {}), ("(t == 0)", {"schedule": True})):
        result = fit(data, variance="first + t", dependence="first + lag", **model)
        expected = fit(
            data,
            variance=f"I({column}) + t",
            dependence=f"I(earlier({column})) + lag",
            **model,
        )
        assert_same_fit(result, expected)
        rows = data[data.id == 4]
        for component in ("variance", "dependence"):
            assert_allclose(
                *(r.predict(rows, component=component) for r in (result, expected))
            )
        assert_allclose(result.simulate(rows, rng=0), expected.simulate(rows, rng=0))
        ratio = result.marginal_means("first", component="variance").contrast().estimate
        assert_allclose(ratio, result.params["variance.first[T.True]"])
        assert len(result.plot().axes) == 3


def test_a_column_or_variable_called_first_wins(data):
    assert (
        "variance.first"
        in build(data.assign(first=data.x), variance="first").param_names
    )
    first = 2.0
    model = jmcm.joint_model(
        "y ~ 1", data, variance="I(t + first)", groups="id", time="t"
    )
    assert_allclose(model.exog_variance.iloc[:, 1], data.t + first)
    with pytest.raises(ValueError, match="depends on 'first'"):
        fit(data, variance="first").predict({"t": [1.0]}, component="variance")


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(len(DESIGN))


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("variance at the first visit", noise() * (1 + 2 * (DESIGN.t == 0))),
        ("variance by time", noise() * np.exp(DESIGN.t / 4)),
        ("variance by arm", noise() * (1 + (DESIGN.arm == "b"))),
        ("correlation of neighbours", lfilter([1], [1, -0.6], noise())),
        ("correlation within subjects", noise() + noise(1)[DESIGN.id]),
        ("heavy tails", noise() * np.exp(noise(1)[DESIGN.id])),
        ("outlying subjects", noise() * (1 + 5 * (DESIGN.id == 7))),
    ],
)
def test_a_fault_is_flagged_and_its_advice_mends_it(name, errors):
    data, model = (
        DESIGN.assign(y=errors),
        {"structure": "independence", "variance": "1"},
    )
    result = fit(data, "y ~ arm + x", **model)
    row = result.check().loc[name]
    assert row.flagged and "See check()" in " ".join(str(result.summary()).split())
    advice = dict(re.findall(r'(\w+)="([^"]*)"', row.advice))
    after = fit(data, "y ~ arm + x", **(model | advice)).check().loc[name]
    # A lone outlier is still one under the t, but far less so.
    assert (
        after.statistic < row.statistic / 3 if "outlying" in name else not after.flagged
    )


def test_variance_that_follows_the_mean():
    data = DESIGN.assign(y=np.exp(DESIGN.x / 2 + 0.3 * noise()))
    row = (
        fit(data, "y ~ x", "independence", variance="1")
        .check()
        .loc["variance by fitted mean"]
    )
    assert row.flagged and row.advice == '"log(y) ~ x"'


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_a_true_model_passes_and_its_summary_is_silent(structure):
    data = with_gaps(100)
    data["y"] = fit(data, structure=structure, schedule=True).simulate(rng=1)
    result = fit(data, structure=structure, schedule=True)
    assert not result.check().flagged.any() and "check()" not in str(result.summary())


@pytest.mark.slow
def test_heavy_tails_do_not_pass_for_other_faults():
    flags = []
    for seed in range(60):
        data = irregular(40, seed)
        plan = build(data, "~ 1", "ar1", variance="1", dist="t", nu=5)
        data["y"] = plan.simulate([0, 0, 0.6], rng=seed)
        flags.append(fit(data, structure="ar1").check().flagged)
    rates = pd.DataFrame(flags).mean()
    assert rates["heavy tails"] > 0.3 and rates.iloc[:-2].sum() <= 0.05


def test_without_a_time_the_order_of_the_rows_is_immaterial():
    data = trial(100, size=6).assign(y=lambda d: d.full - 0.4 * d.treated * d.t)
    given, by_response = (
        jmcm.joint_model("y ~ x + (1 | id)", rows).fit().check()
        for rows in (data, data.sort_values("y"))
    )
    assert not given.flagged.any()
    assert_allclose(by_response.pvalue, given.pvalue, rtol=1e-4)


def test_a_check_that_was_not_made_is_missing_and_says_why(data):
    table = fit(data, "y ~ arm", variance="arm", structure="ar1").check()
    row = table.loc["variance by arm"]
    assert np.isnan(row.statistic) and np.isnan(row.pvalue) and not row.flagged
    assert "already allows" in row.note
    is_odd = table.pvalue.isna() | ((table.pvalue < 0.05) & ~table.flagged)
    assert list(table.note != "") == list(is_odd)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["mixed poisson", "copula poisson", "mixed negative_binomial"]
)
def test_excess_zeros_are_found_only_where_they_are(kind):
    data = latent_data(kind, n=150, sd=0.5)
    assert not latent_model(kind, data).fit("ml").check().flagged["excess zeros"]
    counts = np.random.default_rng(0).poisson(6, len(data)) * (data.dose > 0.8)
    inflated = latent_model(kind, data.assign(count=counts, spread=counts))
    assert inflated.fit("ml").check().flagged["excess zeros"]


def test_the_expected_zeros_are_those_of_the_fitted_mixture():
    data = latent_data("mixed poisson")
    result = latent_model("mixed poisson", data).fit()
    estimates = estimates_of(result)
    excess = excess_zeros(estimates, estimates.rows("check()")[1]).number
    simulated = [
        (result.simulate(rng=seed) == 0).to_numpy().sum() for seed in range(300)
    ]
    error = np.std(simulated) / np.sqrt(len(simulated))
    assert abs((data["count"] == 0).sum() - np.mean(simulated) - excess) < 3 * error

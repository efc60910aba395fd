"""Inputs that once gave a wrong number without a word, or a message with the wrong cause."""

import copy
import enum
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import jmcm
from jmcm.exceptions import SmallSampleWarning
from jmcm.inference.hypotheses.true_size import true_sizes
from tests.samples import balanced, build, fit


def trial(n_subjects=24, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": np.repeat(range(n_subjects), 3), "week": np.tile([0, 4, 8], n_subjects)}
    )
    noise = rng.standard_normal(len(data)) + rng.standard_normal(n_subjects)[data.id]
    data["arm"] = np.where(data.id % 2, "Drug", "Placebo")
    return data.assign(y=np.exp(2 + 0.3 * noise + data.week**2 / 90 * (data.id % 2)))


def mmrm(formula, data=None, cov_type="naive", **model):
    model = {"groups": "id", "time": "week", "structure": "unstructured"} | model
    data = trial() if data is None else data
    return jmcm.joint_model(formula, data, **model).fit("reml", cov_type=cov_type)


@pytest.mark.parametrize("response", ["log(y)", "np.log10(y)", "I(log2(y))"])
def test_contrasts_of_logarithms_become_ratios_of_geometric_means(response):
    data = trial()
    geometric = np.exp(np.log(data.y).groupby(data.arm).mean())
    means = mmrm(f"{response} ~ arm * C(week)").marginal_means("arm")
    assert_allclose(means.response_scale().estimate, geometric)
    ratio = means.contrast().response_scale()
    assert_allclose(ratio.estimate, geometric.Placebo / geometric.Drug)
    assert "Ratios of geometric means: y" in str(ratio)
    in_logs = mmrm("log(y) ~ arm * C(week)").marginal_means("arm").contrast()
    assert_allclose(ratio.conf_int(), np.exp(in_logs.conf_int()), rtol=1e-5)
    assert_allclose(ratio.bse, ratio.estimate * in_logs.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(y + 2)", lambda m: np.exp(m) - 2),
        ("log(0.5 + y)", lambda m: np.exp(m) - 0.5),
        ("log1p(y)", np.expm1),
        ("sqrt(y - 1)", lambda m: m**2 + 1),
        ("I(y - week)", lambda m: m),
    ],
)
def test_means_are_transformed_back(response, inverse):
    means = mmrm(f"{response} ~ arm * C(week)").marginal_means("arm")
    back = means.response_scale()
    assert_allclose(back.estimate, inverse(means.estimate))
    assert_allclose(back.conf_int(), inverse(means.conf_int()))
    assert_allclose(back.contrast().estimate, np.diff(back.estimate))


def test_what_cannot_be_transformed_back_is_refused():
    with pytest.raises(ValueError, match="no counterpart"):
        mmrm("sqrt(y) ~ arm").marginal_means("arm").contrast().response_scale()
    for response in ("I(1 / y)", "I(y**2)", "log(log(y))", "standardize(y)"):
        with pytest.raises(ValueError, match="cannot be transformed back"):
            mmrm(f"{response} ~ arm").marginal_means("arm").response_scale()
    ratio = mmrm("log(y + 1) ~ arm").marginal_means("arm").contrast().response_scale()
    assert "means: y + 1" in str(ratio)


@pytest.mark.parametrize(
    "terms", ["interaction(arm, week)", "arm * (I(week > 0) + I(week > 4))"]
)
def test_a_variable_in_any_categorical_term_is_averaged_over(terms):
    assert_allclose(
        mmrm(f"y ~ {terms}").marginal_means("arm").estimate,
        trial().groupby("arm").y.mean(),
    )


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_a_continuous_variable_that_is_cut_counts_as_the_factor(weights):
    data = trial().assign(
        age=lambda d: 30 + d.id**1.1, old=lambda d: d.age > 52, site=lambda d: d.id % 5
    )
    found, expected = (
        mmrm(f"y ~ arm + C(site) + {term}", data)
        .marginal_means("arm", weights=weights)
        .estimate
        for term in ("I(age > 52)", "old")
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_what_read_sas_returns(dtype):
    data = trial()
    data.loc[4, "arm"] = ""
    sas = data.assign(
        arm=data.arm.str.ljust(8).map(str.encode).astype(dtype),
        id=data.id.map(lambda k: b"S%02d" % k),
        week=data.week.replace(0, 5.397605346934028e-79),
    )
    result, expected = (
        mmrm("y ~ arm * C(week)", d, schedule=[0, 4, 8]) for d in (sas, data)
    )
    assert result.n_dropped == 1 and list(result.params.index) == list(
        expected.params.index
    )
    for reference in ("Placebo", b"Placebo"):
        table = result.marginal_means("arm", at={"week": 0}).contrast(
            reference=reference
        )
        assert list(table.estimate.index) == ["Drug - Placebo"]
    assert_allclose(result.covariance(b"S03"), expected.covariance(3), rtol=1e-6)
    assert_allclose(mmrm("y ~ I(arm == b'Drug')", sas).llf, mmrm("y ~ arm", data).llf)


def test_a_wald_test_that_rejects_too_often_says_so():
    small, large = (mmrm("y ~ arm * C(week)", trial(n), "robust") for n in (20, 200))
    calls = [
        lambda result: result.wald_test_terms(typ=3),
        lambda result: result.wald_test("mean.arm[T.Placebo] = 0"),
        lambda result: result.t_test("mean.arm[T.Placebo] = 0"),
        lambda result: result.marginal_means("arm", by="week"),
    ]
    for call in calls:
        with pytest.warns(SmallSampleWarning, match="cov_type='kenward_roger'"):
            call(small)
        with warnings.catch_warnings(action="error"):
            call(large), call(small.model.fit(cov_type="bias_reduced"))


def test_the_estimated_size_is_exact_for_two_samples():
    from scipy import stats

    data = trial(20).query("week == 4")
    for cov_type in ("robust", "naive"):
        model = jmcm.joint_model("y ~ arm", data, groups="id", structure="independence")
        estimates = model.fit(cov_type=cov_type)._estimates
        exact = 2 * stats.t.sf(1.96 * np.sqrt(18 / 20), 18)
        assert_allclose(
            true_sizes(estimates, [estimates.jacobian[1:2]]), exact, atol=0.003
        )


def test_type_2_without_an_intercept_does_not_depend_on_the_coding():
    data = trial().drop(index=[1, 5, 20])
    for terms in ("arm * {}", "arm + {}"):
        found = [
            mmrm(f"y ~ {lead} + {terms.format(week)}", data)
            .wald_test_terms(typ=2)
            .table.statistic["mean.arm"]
            for week in ("C(week)", "C(week, Sum)", "C(week, Treatment(8))")
            for lead in "01"
        ]
        assert_allclose(found, found[0], rtol=1e-5)


def test_nested_sites_are_averaged_within_their_regions():
    data = trial().assign(site=lambda d: "s" + (d.id // 4).astype(str))
    data["region"] = np.where(data.id < 8, "north", "south")
    result = mmrm("y ~ arm + region + site", data, aliased="drop")
    sites = mmrm("y ~ arm + site", data).marginal_means("site").estimate
    regions = [sites[:2].mean(), sites[2:].mean()]
    assert_allclose(result.marginal_means("region").estimate, regions, rtol=1e-6)
    assert_allclose(result.marginal_means("site").estimate, sites, rtol=1e-6)
    assert_allclose(
        result.marginal_means("arm").estimate.mean(), np.mean(regions), rtol=1e-6
    )


def test_a_mean_that_is_not_estimable_names_the_empty_cell():
    data = trial().query("not (arm == 'Drug' and week == 8)")
    means = mmrm("y ~ arm * C(week)", data, aliased="drop").marginal_means("arm")
    assert "no row has arm = 'Drug' and week = 8" in " ".join(str(means).split())


def test_one_visit_is_least_squares():
    import statsmodels.formula.api as smf

    data = trial().query("week == 8")
    expected = smf.ols("y ~ arm", data).fit()
    for cov_type in ("naive", "kenward_roger"):
        result = mmrm("y ~ arm", data, cov_type)
        assert_allclose(result.bse[:2], expected.bse, rtol=1e-6)
        assert_allclose(result.pvalues[:2], expected.pvalues, rtol=1e-5)
        assert "variance" in str(result.summary()).lower()


class Arm(enum.Enum):
    Placebo, Drug = 1, 2


def test_enum_labels_are_pickled_copied_and_saved(tmp_path):
    data = trial().assign(arm=lambda d: d.arm.map(Arm.__getitem__))
    result = mmrm("y ~ arm", data)
    result.save(tmp_path / "fit")
    for again in (
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
        jmcm.load(tmp_path / "fit", {"Arm": Arm}),
    ):
        assert_allclose(again.predict(data), result.fittedvalues)
        assert len(again.marginal_means("arm").estimate) == 2


def test_new_rows_of_which_none_is_complete():
    result, rows = mmrm("y ~ bs(id, df=4) + arm"), trial()[:2].assign(arm=None)
    assert result.predict(rows).isna().all() and result.simulate(rows).isna().all()
    assert result.get_prediction(rows).summary_frame().isna().all(axis=None)
    assert result.predict(rows, given=trial()[:1]).isna().all()


def test_links_at_their_extremes(data):
    share = data.assign(y=1 / (1 + np.exp(5 - data.y)))
    band = fit(share, "y ~ x", link="logit").get_prediction({"x": [-1e4, 1e4]})
    assert_allclose(band.se_mean, 0)
    with pytest.raises(ValueError, match="link='log'"):
        build(data, link=links.Power(0))
    assert fit(
        data, "y ~ ps(t)", link="inverse"
    ).converged  # a RuntimeWarning would raise


def test_csv_holds_no_spreadsheet_formula():
    result = mmrm("y ~ arm + poly(week, 2)", trial().replace({"Drug": "=1+2"}))
    assert "\n'=1+2," in result.marginal_means("arm").summary().as_csv()
    summary = result.summary()
    assert ",-0." in summary.as_csv() or ",-1." in summary.as_csv()
    assert '"poly(week, 2)[0]"' in summary.tables[2].as_csv()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(arm=None), "column 'arm' is missing in every row"),
        (lambda d: d[:0], "have no rows"),
        (
            lambda d: d.assign(y=d.y.astype(object).mask(d.index == 3, "#DIV/0!")),
            r"'#DIV/0!'.*na_values=\.$",
        ),
    ],
)
def test_messages_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        mmrm("y ~ arm", change(trial()))


def test_more_messages_that_name_the_cause():
    data = trial().assign(
        base=lambda d: d.groupby("id").y.transform("first"), rare=lambda d: d.id == 3
    )
    with pytest.warns(UserWarning, match="equals 'base' in every row with week = 0"):
        mmrm("y ~ base", data)
    with pytest.warns(UserWarning, match="lacks a level.*'rare' in the mean"):
        mmrm("y ~ arm + rare", data).bootstrap(10, rng=0)
    with pytest.raises(ValueError, match="values in at="):
        mmrm("y ~ arm + base + week", data[data.week > 0]).marginal_means(
            "arm", at={"base": range(999), "week": range(999)}
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (
            lambda: build(balanced(4, size=2000), structure="toeplitz"),
            "structure='toeplitz'",
        ),
        (
            lambda: build(balanced(50, size=60), structure="unstructured"),
            "structure='unstructured'",
        ),
        (lambda: mmrm("y ~ arm", trial(67)).simulate(n_draws=10**6), "n_draws"),
        (lambda: mmrm("y ~ arm").bootstrap(10**9), "n_boot"),
        (
            lambda: mmrm(
                "y ~ arm", structure="ar1", schedule=range(50_000)
            ).covariance(),
            "schedule",
        ),
        (
            lambda: (
                mmrm("y ~ id")
                .marginal_means("id", at={"id": range(2000)})
                .contrast("pairwise")
            ),
            "pairwise",
        ),
        (
            lambda: (
                mmrm("y ~ id")
                .marginal_means("id", at={"id": range(60)})
                .contrast("pairwise", "mvt")
            ),
            "mvt",
        ),
    ],
)
def test_oversized_requests_are_refused(call, argument, monkeypatch):
    monkeypatch.setattr("jmcm.core.memory.memory", lambda: 3 * 2**30)
    with pytest.raises(ValueError, match=argument):
        call()

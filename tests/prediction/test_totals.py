"""Total standard deviations and correlations, against whole covariance matrices."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm
from tests.latent_samples import KINDS, latent_model
from tests.samples import (
    ALL_STRUCTURES,
    balanced,
    build,
    irregular,
    trial_model,
    with_gaps,
)

pytestmark = pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning")
COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


def assert_same_as_matrix(result, at, times, has_sd=True, **options):
    """Compare with `get_covariance` for a subject who has all of some visits."""
    table = result.get_covariance(at=at or None, **options).summary_frame()
    table = table[["estimate", "std_err", "ci_lower", "ci_upper"]].to_numpy()
    earlier, later = (np.asarray(times)[k] for k in np.triu_indices(len(times), 1))
    pairs = {"t": earlier, "lag": later - earlier} | at
    found = result.get_prediction(pairs, component="correlation").summary_frame()
    assert_allclose(found[COLUMNS], table[len(times) :], rtol=1e-4, atol=1e-8)
    if has_sd:
        found = result.get_prediction({"t": times} | at, component="sd").summary_frame()
        assert_allclose(found[COLUMNS], table[: len(times)], rtol=1e-4)


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_planned_visits_under_every_structure(structure, has_gaps):
    data = with_gaps() if has_gaps else balanced(size=5)
    result = build(data, "y ~ t", structure, schedule=has_gaps or None).fit()
    assert_same_as_matrix(result, {}, np.linspace(0, 5, 5))


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        (
            {"structure": "mcd", "random": "1", "variance": "arm + first"},
            {"method": "reml"},
        ),
        ({"structure": "ar1", "dist": "t", "dependence": "arm"}, {}),
        ({"structure": "ar1", "clusters": "centre", "cluster_random": "1"}, {}),
        ({"structure": "hpc", "variance": "ps(t, k=5)", "dependence": "lag * arm"}, {}),
        (
            {"structure": "ma", "weights": "w"},
            {"method": "gee", "cov_type": "bias_reduced"},
        ),
        ({"structure": "ar1", "family": "gamma"}, {}),
        ({"structure": "ar1", "variance": "kernel(t, bandwidth=2)"}, {}),
    ],
)
def test_every_feature(options, fit):
    data = balanced(size=5).assign(centre=lambda d: d.id // 4, w=lambda d: 1 + d.id % 2)
    data["y"] += 6 + np.sin(data.centre) + np.cos(3 * data.id) * (1 + data.t / 4)
    result = build(data, "y ~ C(t) + x", **options).fit(**fit)
    assert_same_as_matrix(result, {"arm": "b"}, np.linspace(0, 5, 5))


@pytest.mark.slow_except("mixed poisson", "copula binomial", "censored mixed", "scale")
@pytest.mark.parametrize("kind", KINDS)
def test_every_observation_model(kind):
    result, is_copula = latent_model(kind).fit("ml"), kind.startswith("copula")
    for at in ({}, {"arm": 1}):
        assert_same_as_matrix(result, at, np.arange(4.0), has_sd=not is_copula)
    title = str(result.marginal_means("lag", at={"lag": 1}, component="correlation"))
    assert ("latent" in title.lower()) == ("family" in KINDS[kind][1])
    if is_copula:
        with pytest.raises(ValueError, match="1 by definition"):
            result.predict(component="sd")


@pytest.mark.parametrize("structure", ["mcd", "hpc"])
def test_donors_are_stretched_onto_the_times_asked_for(structure):
    # Every subject has the same visits, so the donor is known.
    result = build(balanced(size=6), "y ~ t", structure).fit()
    with pytest.warns(EstimationWarning, match="can jump between the visits"):
        found = result.predict({"t": 2.2, "lag": 1.6}, component="correlation")
    expected = result.correlation(times=[0, 1.1, 2.2, 3.0, 3.8])
    assert found.item() == pytest.approx(expected.loc[2.2, 3.8])


@pytest.mark.filterwarnings("ignore:The values depend on a subject's other visits")
def test_a_row_owes_nothing_to_the_other_rows_or_to_labels():
    data = irregular(150)
    rows = pd.DataFrame({"t": [0.5, 1, np.nan, 2], "lag": [1, 2, 1, 0.5]}, list("abcd"))
    result = build(data).fit()
    other = build(data.assign(id=-data.id).sample(frac=1, random_state=0)).fit()
    for component in ("sd", "correlation"):
        together = result.predict(rows, component=component)
        assert together.isna().tolist() == [False, False, True, False]
        assert together["b"] == pytest.approx(
            result.predict(rows[1:2], component=component)["b"]
        )
        assert_allclose(other.predict(rows, component=component), together, rtol=1e-5)


def test_the_standard_deviation_is_that_of_the_centiles():
    result = build(irregular(150), "y ~ t").fit()
    nodes, weights = special.roots_hermitenorm(15)
    quantiles = result.centiles({"t": [1, 4]}, special.ndtr(nodes)).to_numpy()
    squares = (quantiles - quantiles[:, 7:8]) ** 2 @ weights / weights.sum()
    assert_allclose(
        result.predict({"t": [1, 4]}, component="sd") ** 2, squares, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("column", "term", "rtol"),
    [
        (lambda d: d.t - 2, "I(t - 2)", 1e-6),
        (lambda d: (d.t - 2) ** 2, "I((t - 2) ** 2)", 1e-3),
        (lambda d: 1.0 * (d.t > 2), "I(1.0 * (t > 2))", 1e-6),
        (lambda d: d.start + d.t, "I(start + t)", 1e-6),
    ],
)
@pytest.mark.parametrize(
    "data", [irregular(150), balanced(size=6)], ids=["own", "shared"]
)
def test_a_covariate_that_follows_the_time(data, column, term, rtol):
    data = data.assign(start=np.sin(data.id)).assign(u=column)
    rows = pd.DataFrame({"t": [1.0, 3.0], "lag": [2, 1], "start": 0.5})
    result, expected = (build(data, "y ~ t", variance=v).fit() for v in ("u", term))
    given = rows.assign(u=column) if "start" in term else rows
    for component in ("sd", "correlation"):
        found = result.predict(given, component=component)
        assert_allclose(found, expected.predict(rows, component=component), rtol=rtol)


def test_a_centred_time_may_stand_for_the_time():
    data = irregular(100).eval("u = t - 2")
    result = trial_model("y ~ t + (u | id)", data).fit()
    means = result.marginal_means(
        "u", at={"u": [-1, 1], "lag": 1}, component="correlation"
    )
    expected = result.predict({"t": [1, 3], "lag": 1}, component="correlation")
    assert_allclose(means.estimate, expected)


def test_any_other_covariate_is_held_or_given_at_the_later_time():
    result = trial_model("y ~ t + (1 | id)", irregular(100), variance="x").fit()
    between = result.cov_re.iloc[0, 0]
    totals = between + result.predict({"x": [1, 2]}, component="variance")
    rows = {"t": 1, "lag": 1, "x": 1, "later(x)": [1, 2]}
    found = result.predict(rows, component="correlation")
    assert_allclose(found, between / np.sqrt(totals[0] * totals))


def test_contrasts_and_ratios_by_the_delta_method():
    result = trial_model("y ~ t + (1 | id)", irregular(150), variance="arm").fit()
    params, covariance = result.params.to_numpy(), result.cov_params().to_numpy()

    def sd(values):
        return np.sqrt(values[-1] ** 2 + np.exp(values[2] + np.append(0, values[3:5])))

    def check(table, function):
        steps = 1e-6 * np.eye(len(params))
        slopes = (
            np.array([function(params + s) - function(params - s) for s in steps])
            / 2e-6
        )
        assert_allclose(table.estimate, function(params))
        assert_allclose(
            table.bse**2, np.diag(slopes.T @ covariance @ slopes), rtol=1e-4
        )

    means = result.marginal_means("arm", component="sd")
    check(means, sd)
    check(means.contrast(), lambda p: sd(p)[1:] - sd(p)[0])
    ratios = means.contrast().response_scale(measure="ratio")
    check(ratios, lambda p: sd(p)[1:] / sd(p)[0])
    assert_allclose(ratios.conf_int().prod(axis=1), ratios.estimate**2)
    assert means.pvalues.isna().all()
    tracking = result.marginal_means("arm", at={"lag": 1}, component="correlation")
    check(
        tracking.contrast(),
        lambda p: (p[-1] / sd(p)[1:]) ** 2 - (p[-1] / sd(p)[0]) ** 2,
    )
    assert_allclose(pickle.loads(pickle.dumps(tracking)).bse, tracking.bse)


def test_curves_by_group_with_bands():
    result = build(irregular(150), structure="hpc", dependence="lag + arm").fit()
    at = {"lag": np.linspace(0.3, 3, 15), "t": 1}
    curves = result.marginal_means("arm", by="lag", at=at, component="correlation")
    pointwise, band = (curves.conf_int(simultaneous=each) for each in (False, True))
    assert (band[0] < pointwise[0]).all()
    assert len(curves.plot().axes[0].lines) == 3
    boot = result.bootstrap(40, rng=0).band(at | {"arm": "a"}, component="correlation")
    assert_allclose(boot["mean"], curves.estimate.xs("a", level="arm"))
    assert_allclose(boot["mean_se"], curves.bse.xs("a", level="arm"), rtol=0.35)


def test_named_visits_and_dates():
    data = balanced(size=4).assign(visit=lambda d: d.groupby("id").cumcount())
    data["name"] = "week " + data.visit.astype(str)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data.visit, "D")
    for time, lag in (("name", 2), ("day", pd.Timedelta(days=14)), ("day", 14)):
        result = trial_model("y ~ 1", data, "unstructured", time=time).fit()
        means = result.marginal_means(time, at={"lag": lag}, component="correlation")
        assert_allclose(means.estimate, np.diag(result.correlation(), 2))


def test_a_model_without_time():
    result = jmcm.joint_model("y ~ 1 + (1 | id)", irregular(), variance="arm").fit()
    means = result.marginal_means("arm", component="correlation")
    assert means.estimate["b"] == pytest.approx(result.correlation(1).iloc[0, 1])
    assert result.predict(component="sd").notna().all()
    with pytest.raises(ValueError, match="no time="):
        result.predict({"arm": "a", "lag": 1}, component="correlation")


def test_bad_requests_name_their_cause():
    result = build(irregular(), variance="arm").fit()
    for rows, message in [
        ({"arm": "a", "t": 1}, "needs the lag"),
        ({"arm": "a", "lag": 1}, "earlier time"),
        ({"t": 1, "lag": 1}, "depends on 'arm'"),
        ({"arm": "a", "t": 1, "lag": 0}, "positive"),
        ({"arm": "a", "t": 1, "lag": 30}, "far outside"),
        (None, "pair of visits"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(rows, component="correlation")
    with pytest.warns(EstimationWarning, match="No fitted subject"):
        result.predict({"arm": "a", "t": 1, "lag": 6}, component="correlation")
    with pytest.raises(ValueError, match="does not depend on 'x'"):
        result.marginal_means("x", at={"x": 1}, component="sd")
    with pytest.raises(ValueError, match="no slope"):
        result.marginal_means("arm", component="sd", slope="t")
    with pytest.raises(ValueError, match="no term"):
        result.predict(component="sd", term="arm")


@pytest.mark.parametrize("structure", ["ar1", "hpc"])
def test_a_fit_without_its_rows_answers_or_says_why(structure, tmp_path):
    for data, schedule in ((with_gaps(), True), (irregular(), None)):
        result = build(data, structure=structure, schedule=schedule).fit()
        result.save(tmp_path / "fit", data=False)
        remote = build(
            dd.from_pandas(data, 1), structure=structure, schedule=schedule
        ).fit()
        rows = {"t": 1.25, "lag": 2.5}
        for other in (jmcm.load(tmp_path / "fit"), remote):
            if structure == "hpc" and not schedule:
                with pytest.raises(ValueError, match="other visits needs the rows"):
                    other.predict(rows, component="correlation")
                continue
            for component in ("sd", "correlation"):
                found, expected = (
                    each.predict(rows, component=component) for each in (other, result)
                )
                assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "data", [irregular(150), balanced(size=6)], ids=["own", "shared"]
)
def test_time_on_treatment_follows_the_time_in_each_arm(data):
    data = data.assign(treated=data.t * (data.arm == "b"))
    result, expected = (
        build(data, "y ~ t", variance=f"arm + {term}").fit()
        for term in ("treated", "I(t * (arm == 'b'))")
    )
    for component, at in (("sd", {"t": 4}), ("correlation", {"t": 1, "lag": 2})):
        found = (
            each.marginal_means("arm", at=at, component=component).estimate
            for each in (result, expected)
        )
        assert_allclose(*found, rtol=1e-6)
    with pytest.raises(ValueError, match="follows the time"):
        result.predict({"t": 4, "arm": "a", "treated": 4}, component="sd")


def test_a_visits_label_in_the_mean_stands_for_its_time():
    data = balanced(size=6).assign(visit=lambda d: "week " + d.t.astype(str))
    result = build(data, "y ~ visit").fit()
    by_label, by_time = (
        result.marginal_means(each, component="sd") for each in ("visit", "t")
    )
    assert_allclose(by_label.estimate, by_time.estimate)
    pair = {"t": 1, "later(t)": 3}, {"t": 1, "lag": 2}
    assert_allclose(*(result.predict(rows, component="correlation") for rows in pair))


@pytest.mark.parametrize(
    "data", [irregular(150), balanced(size=6)], ids=["own", "shared"]
)
def test_the_default_time_does_not_depend_on_the_other_lags(data):
    result = build(data, "y ~ t", dependence="lag + mid").fit()
    alone, beside = (
        result.marginal_means(
            "lag", at={"lag": lags}, component="correlation"
        ).estimate[1]
        for lags in ([1], [1, 2])
    )
    assert alone == pytest.approx(beside)


def test_a_correlation_that_depends_on_the_other_rows_groups_is_refused():
    data = irregular().assign(room=lambda d: np.where(d.x > 0, "a", "b"))
    result = trial_model("y ~ 1", data, "gzt", dependence="same(room)").fit()
    with pytest.raises(ValueError, match="get_covariance"):
        result.predict({"t": 1, "lag": 1, "room": "a"}, component="correlation")
    sd = result.predict({"t": 1}, component="sd").item()
    assert sd**2 == pytest.approx(result.covariance(1).iloc[0, 0])


@pytest.mark.parametrize("n_cohorts", [2, 3, 60])
def test_a_few_shifted_schedules_do_not_lend_distant_pairs(n_cohorts):
    """With 60 cohorts, only one subject of 60 is seen a day later than the others."""
    rng, subject = np.random.default_rng(0), np.arange(60).repeat(10)
    shift = subject % n_cohorts if n_cohorts < 60 else 1 * (subject == 0)
    data = {"id": subject, "day": 7 * np.tile(range(10), 60) + shift}
    data["y"] = rng.standard_normal((60, 10)).cumsum(axis=1).ravel()
    result = jmcm.joint_model("y ~ day", data, groups="id", time="day").fit()
    total = result.predict({"day": 35, "lag": 7}, component="correlation")
    assert_allclose(total, result.correlation(6).loc[35, 42], atol=0.005)


@pytest.mark.parametrize("n_subjects", [8, 16, 40])
def test_a_small_study_does_not_lend_the_histories_of_distant_visits(n_subjects):
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(10)
    days = 7 * np.arange(10)
    data = {"id": subject, "day": np.tile(days, n_subjects) + subject % 2}
    data["y"] = rng.standard_normal((n_subjects, 10)).cumsum(axis=1).ravel()
    result = jmcm.joint_model("y ~ day", data, groups="id", time="day").fit()
    for shift in (0, 1):
        total = result.predict({"day": days + shift}, component="sd")
        assert_allclose(total, np.sqrt(np.diag(result.covariance(shift))), rtol=0.01)

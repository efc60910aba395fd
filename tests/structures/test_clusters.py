"""Subjects within clusters, against one dense matrix for each cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jmcm
from tests import dense
from tests.samples import (
    ALL_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    with_gaps,
)


def nested(n_subjects=48, n_clusters=9, seed=0):
    data, rng = with_gaps(n_subjects, seed), np.random.default_rng(seed)
    centre = np.append(range(n_clusters), rng.integers(n_clusters, size=n_subjects))[
        data.id
    ]
    effects = rng.standard_normal((2, n_clusters))[:, centre]
    return data.assign(
        centre=centre,
        y=data.y + effects[0] + 0.4 * effects[1] * data.t,
        w=np.exp(data.x / 2),
    )


class Clustered(dense.Dense):
    """`inner` for the subjects, and a random intercept and slope in t for the clusters."""

    def __init__(self, data, inner):
        self.inner, ordered = inner, data.sort_values(["id", "t"])
        self.subjects = [
            rows[["t", "x", "y", "id"]].to_numpy().T
            for _, rows in ordered.groupby("centre")
        ]

    def moments(self, params, cluster):
        parts = [
            self.inner.moments(params[:-3], cluster[:3, cluster[3] == k])
            for k in np.unique(cluster[3])
        ]
        design = np.vander(cluster[0], 2, True)
        shared = design @ dense.Mixed.effects(self, params) @ design.T
        return np.hstack([mean for mean, _ in parts]), linalg.block_diag(
            *(c for _, c in parts)
        ) + shared


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_likelihood_score_and_information(structure):
    data, is_mixed = nested(24, 5), structure in ("mcd", "ar1", "independence")
    extra = {"random": "t", "weights": "w"} if is_mixed else {}
    model = build(data, "y ~ x + (t | centre)", structure, schedule=True, **extra)
    expected = Clustered(
        data, (dense.Mixed if is_mixed else dense.OnSchedule)(data, structure)
    )
    params = np.hstack(
        [dense.some_params(structure), [0.7, 0.2, 0.3] * is_mixed, [0.9, 0.3, -0.4]]
    )
    assert_allclose(model.loglike(params), expected.loglikes(params).sum())
    assert_allclose(
        model.score(params), expected.scores(params).sum(axis=0), rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        model.information(params),
        expected.informations(params).sum(axis=0),
        rtol=1e-5,
        atol=1e-5,
    )


@pytest.fixture(scope="module")
def mixed():
    data = nested(70, 14)
    model = build(data, "y ~ x + (t | centre)", "ar1")
    return data, model, Clustered(data, dense.OnSchedule(data, "ar1"))


@pytest.mark.slow
def test_the_sandwich_and_reml(mixed):
    _, model, expected = mixed
    result = model.fit()
    params = result.params.to_numpy()
    bread, scores = (
        np.linalg.inv(expected.informations(params).sum(axis=0)),
        expected.scores(params),
    )
    assert_allclose(
        result.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-4, atol=1e-8
    )
    restricted = model.fit("reml", cov_type="naive")
    assert_allclose(
        restricted.llf, expected.restricted_loglike(restricted.params.to_numpy())
    )
    assert_allclose(
        dense.derivatives(expected.restricted_loglike, restricted.params), 0, atol=1e-3
    )


def test_a_balanced_cluster_trial_has_the_exact_t_test_of_cluster_means():
    data = balanced(48, size=3).assign(
        centre=lambda d: d.id // 6, treated=lambda d: d.centre % 2
    )
    data["y"] += np.random.default_rng(1).standard_normal(8)[data.centre]
    result = jmcm.joint_model("y ~ treated + (1 | centre/id)", data).fit(
        "reml", cov_type="kenward_roger"
    )
    means = data.groupby("centre").y.mean()
    assert_allclose(result.df_inference["mean.treated"], 6, rtol=1e-3)
    assert_allclose(
        result.pvalues["mean.treated"],
        stats.ttest_ind(means[1::2], means[::2]).pvalue,
        rtol=1e-3,
    )
    assert_allclose(result.marginal_means("treated").contrast().df, 6, rtol=1e-3)


def test_predicted_effects():
    data = nested(60, 10)
    data["y"] += np.random.default_rng(3).standard_normal(60)[data.id]
    result = build(data, "y ~ x + (t | centre)", "independence", random="1").fit(
        "reml", cov_type="naive"
    )
    rows = data[data.centre == 2]
    u, z = np.vander(rows.t, 2, True), pd.get_dummies(rows.id).to_numpy(float)
    g, h = result.cov_re.iloc[0, 0], result.cov_cluster.to_numpy()
    precision = np.linalg.inv(
        u @ h @ u.T + g * z @ z.T + np.diag(result.predict(rows, component="variance"))
    )
    weighted, subjects = precision @ result.resid[rows.index], np.unique(rows.id)
    assert_allclose(result.cluster_effects.loc[2], h @ u.T @ weighted)
    assert_allclose(
        result.random_effects.loc[subjects, "Intercept"], g * z.T @ weighted
    )
    assert_allclose(
        result.random_effects_se.loc[subjects, "Intercept"] ** 2,
        g - g**2 * np.diag(z.T @ precision @ z),
    )
    assert_allclose(
        (result.fittedvalues_subject - result.fittedvalues)[rows.index],
        (u @ h @ u.T + g * z @ z.T) @ weighted,
    )


def test_forecasts_for_a_known_and_a_new_cluster(mixed):
    data, model, expected = mixed
    result, rows = model.fit("reml", cov_type="naive"), data[data.centre == 3]
    mean, covariance = expected.moments(result.params.to_numpy(), expected.subjects[3])
    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    found = result.get_prediction(rows[-1:], given=data.drop(rows.index[-1]))
    assert_allclose(
        found.predicted_mean, mean[-1] + weights @ (rows.y[:-1] - mean[:-1])
    )
    slopes = np.append(-weights, 1) @ np.vander(rows.x, 2, True)
    of_mean = slopes @ result.cov_params().to_numpy()[:2, :2] @ slopes
    assert_allclose(
        found.se_obs**2, of_mean + covariance[-1, -1] - weights @ covariance[:-1, -1]
    )
    new = result.get_prediction(rows[-1:].assign(id=999, centre=99), given=data)
    assert_allclose(new.predicted_mean, mean[-1])
    assert_allclose(new.se_obs**2 - new.se_mean**2, covariance[-1, -1])
    assert_allclose(
        np.cov(result.simulate(rows, n_draws=20_000, rng=0)),
        covariance,
        atol=0.06 * covariance.max(),
    )
    size = np.sum(rows.id == rows.id.iloc[0])
    assert_allclose(result.covariance(rows.id.iloc[0]), covariance[:size, :size])


@pytest.mark.slow
def test_the_boundary_test_saving_and_reports(mixed, tmp_path):
    data, model, _ = mixed
    without, intercept = (
        build(data, f"y ~ x{term}", "ar1").fit() for term in ("", " + (1 | centre)")
    )
    statistic, pvalue, df = intercept.compare_lr_test(without)
    assert df == 1 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    result = model.fit("reml", cov_type="kenward_roger")
    for has_data in (False, True):
        result.save(tmp_path / "fit", data=has_data)
        assert str(jmcm.load(tmp_path / "fit").summary()) == str(result.summary())
    assert_allclose(jmcm.load(tmp_path / "fit").cluster_effects, result.cluster_effects)
    assert "14 of centre" in str(result.summary()) and result.plot_diagnostics().axes
    assert jmcm.cross_validate(result, 3, rng=0).llf < result.llf
    assert result.bootstrap(4, rng=0).n_failed == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ x + arm", {}, {}),
        ("y ~ x + arm", {}, {"method": "gee", "variance_working": "ar1"}),
        ("y ~ x + arm", {"structure": "ar", "dist": "t", "nu": 6}, {}),
        ("y ~ ps(t, k=5) + x", {"structure": "ar1"}, {}),
        ("y ~ kernel(t, bandwidth=2) + x", {}, {}),
        ("I(y > 6) ~ x", {"structure": "exchangeable", "family": "binomial"}, {}),
    ],
)
def test_clusters_change_only_the_unit(formula, model, options):
    """Two copies of each subject, in one cluster, know no more than the subject did."""
    data = with_gaps(60)
    twice = pd.concat(
        [data.assign(id=2 * data.id + k, pair=data.id) for k in (0, 1)],
        ignore_index=True,
    )
    plain, result = (
        build(twice, formula, clusters=c, **model).fit(**options)
        for c in (None, "pair")
    )
    assert_allclose(result.params, plain.params)
    assert_allclose(result.bse["mean.x"], plain.bse["mean.x"] * np.sqrt(2), rtol=0.01)
    assert_allclose(
        result.get_prediction(data[:2]).se_mean,
        plain.get_prediction(data[:2]).se_mean * np.sqrt(2),
        rtol=0.15,
    )
    if result.method in ("ml", "gee"):
        single = build(data, formula, **model).fit(**options)
        assert_allclose(
            result.test_terms().pvalue, single.test_terms().pvalue, rtol=1e-3, atol=1e-9
        )
        assert_allclose(
            result.bootstrap(3, rng=0).replicates,
            single.bootstrap(3, rng=0).replicates,
            atol=1e-4,
        )
        folds = jmcm.cross_validate(result, 3, rng=0)
        assert_allclose(
            folds.mspe, jmcm.cross_validate(single, 3, rng=0).mspe, rtol=1e-5
        )
        reduced = [
            each.model.fit(cov_type="bias_reduced", **options)
            for each in (result, single)
        ]
        assert_allclose(
            *([*each.bse, *each.df_inference] for each in reduced), rtol=1e-4
        )


def test_naive_standard_errors_say_that_they_ignore_the_clusters():
    with pytest.warns(UserWarning, match="ignore the clusters"):
        build(nested(), clusters="centre").fit(cov_type="naive")


@pytest.mark.slow
def test_lme4s_spellings():
    data = nested().assign(
        patient=lambda d: d.groupby("centre").id.rank(method="dense")
    )
    given = {"groups": "id", "random": "t", "clusters": "centre", "cluster_random": "1"}
    expected = jmcm.joint_model("y ~ x", data, **given).fit(cov_type="naive")
    for terms, groups in [
        ("(1 | centre) + (t | centre:patient)", None),
        ("(t | id) + (1 | centre)", None),
        ("(1 | centre) + (t | id)", "id"),
        ("(1 | centre) + (t | centre:patient)", ["centre", "patient"]),
    ]:
        assert_same_fit(
            jmcm.joint_model(f"y ~ x + {terms}", data, groups=groups).fit(
                cov_type="naive"
            ),
            expected,
            1e-5,
        )
    expected = jmcm.joint_model("y ~ x", data, **(given | {"random": "1"})).fit(
        cov_type="naive"
    )
    for groups in (None, "patient"):
        assert_same_fit(
            jmcm.joint_model("y ~ x + (1 | centre/patient)", data, groups=groups).fit(
                cov_type="naive"
            ),
            expected,
            1e-5,
        )
    arrays = jmcm.JointModel(
        data.y,
        np.vander(data.x, 2, True),
        groups=data.id,
        random="1",
        clusters=data.centre,
        cluster_random="1",
    )
    assert_same_fit(arrays.fit(cov_type="naive"), expected, 1e-5)
    assert jmcm.joint_model("y ~ (1 | id)", data).n_subjects == 48


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        (
            "y ~ x",
            {"groups": "patient", "clusters": "centre"},
            r'Subject .* groups=\["centre", "patient"\]',
        ),
        ("y ~ (1 | id) + (1 | t)", {"groups": None}, "crossed"),
        ("y ~ (1 | arm/centre/id)", {}, "third level"),
        ("y ~ (1 | centre) + (1 | arm)", {}, "crossed"),
        ("y ~ x", {"clusters": "one"}, "single cluster"),
        ("y ~ x", {"cluster_random": "1"}, "needs clusters="),
        ("y ~ x", {"groups": None}, "groups= is needed"),
        ("y ~ (1 | centre)", {"dist": "t"}, "not independent"),
        ("y ~ ps(t) + (1 | centre)", {}, "cannot take random effects of the cluster"),
    ],
)
def test_refusals(formula, model, message):
    data = nested().assign(
        one=1, patient=lambda d: d.groupby("centre").id.rank(method="dense")
    )
    with pytest.raises(ValueError, match=message):
        fit(data, formula, "exchangeable", **model)

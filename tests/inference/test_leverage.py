"""Influence and bias-reduced standard errors under the integrated likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.exceptions import SmallSampleWarning
from tests.latent_samples import KINDS, latent_data, latent_model, latent_trial

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)
EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
QUICK = pytest.mark.slow_except("mixed binomial", "independent", "censored mixed")


def influence_of(result):
    table = result.get_influence().summary_frame()
    return table.filter(like="dfb_").set_axis(result.params.index, axis=1) * result.bse


def is_location(result):
    return result.params.index.str.match("mean|threshold")


@EVERY_KIND
@QUICK
def test_influence_agrees_with_refits_that_leave_each_subject_out(kind):
    data = latent_data(kind, n=40, m=5)
    result = latent_model(kind, data).fit("ml", cov_type="naive")
    subjects = range(0, 40, 4)
    refits = pd.DataFrame(
        latent_model(kind, data[data.id != each]).fit("ml").params for each in subjects
    )
    exact = ((result.params - refits) / result.bse).to_numpy()
    approximate = (influence_of(result).loc[subjects] / result.bse).to_numpy()
    errors = np.abs(approximate - exact)
    assert np.abs(exact).max() > 0.2
    assert errors[:, is_location(result)].mean() < 0.015
    assert errors.mean() < 0.03


@EVERY_KIND
@QUICK
def test_bias_reduced_sums_the_influences_and_is_saved(kind, tmp_path):
    model = latent_model(kind, latent_data(kind, n=24))
    robust, result = model.fit("ml"), model.fit("ml", cov_type="bias_reduced")
    changes = influence_of(result)
    # The two are differenced along different axes.
    assert_allclose(result.cov_params(), changes.T @ changes, rtol=1e-4, atol=1e-6)
    assert (result.bse > robust.bse)[["mean.arm", "mean.t"]].all()
    assert result.t_test("mean.arm = 0").df_denom == 22
    for data in (True, False):
        result.save(tmp_path / "fit.jmcm", data=data)
        assert_allclose(jmcm.load(tmp_path / "fit.jmcm").conf_int(), result.conf_int())


@pytest.mark.parametrize("clusters", [None, "site"])
def test_independent_counts_have_mancl_and_derouens_errors(clusters):
    data = latent_trial(30)
    model = jmcm.joint_model(
        "count ~ arm + t", data, groups="id", time="t", clusters=clusters,
        family="poisson", structure="independence",
    )  # fmt: skip
    result = model.fit("ml", cov_type="bias_reduced")
    design = np.column_stack([np.ones(len(data)), data.arm, data.t])
    mean = np.exp(design @ result.params)
    whole, steps = design.T * mean @ design, []
    for rows in data.groupby(clusters or "id").indices.values():
        own = design[rows]
        score = own.T @ (data["count"].to_numpy() - mean)[rows]
        steps.append(np.linalg.solve(whole - own.T * mean[rows] @ own, score))
    assert_allclose(result.bse, np.linalg.norm(steps, axis=0), rtol=1e-4)
    distances = np.sum(steps @ whole * steps, axis=1) / 3
    assert_allclose(
        result.get_influence().summary_frame().cooks_d, distances, rtol=1e-3
    )


@pytest.mark.parametrize("kind", ["normal", "mixed poisson", "censored", "scale"])
def test_what_one_subject_alone_determines_has_no_error_and_no_influence(kind):
    data = latent_trial(24, missed=0).eval("own = 1 * (id == 3)")
    changes = {"censored": None} if kind == "normal" else {}
    model = latent_model(kind.replace("normal", "censored"), data, "t + own", **changes)
    result = model.fit("ml", cov_type="bias_reduced")
    assert result.bse.index[result.bse.isna()].tolist() == ["mean.own"]
    table = model.fit("ml", cov_type="naive").get_influence().summary_frame()
    assert table.isna().stack().loc[lambda x: x].index.tolist() == [(3, "dfb_mean.own")]
    assert table.cooks_d[3] < 1


@pytest.mark.parametrize("cov_type", ["robust", "naive"])
def test_a_small_study_gets_the_warning_and_a_large_one_does_not(cov_type, recwarn):
    small, large = (
        latent_model("mixed poisson", latent_trial(n, 6)).fit(cov_type=cov_type)
        for n in (10, 120)
    )
    large.t_test("mean.arm = 0")
    assert not recwarn.list
    with pytest.warns(SmallSampleWarning, match="Refit with cov_type='bias_reduced'"):
        small.t_test("mean.arm = 0")


def test_a_variance_of_four_subjects_warns_under_every_correction():
    data = latent_trial(40).eval("rare = id < 4")
    model = jmcm.joint_model(
        "exact ~ t", data, groups="id", time="t", variance="rare", structure="ar1"
    )
    result = model.fit(cov_type="bias_reduced")
    with pytest.warns(SmallSampleWarning, match="In effect only [45] subjects"):
        result.marginal_means("rare", at={"t": 0}, component="sd").summary()

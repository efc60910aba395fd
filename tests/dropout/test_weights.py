"""Weighted GEE and the check of dropout, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import jmcm
from tests.resampling.by_hand import assert_replicate_is_a_refit
from tests.samples import ALL_STRUCTURES, balanced, build, fit


def leaving(n_subjects=150, seed=0, slope=1.0):
    """All the planned rows, with an empty response after dropout and in a few gaps."""
    data, rng = balanced(n_subjects, seed, size=4), np.random.default_rng(seed)
    data = data.assign(
        t=(data.t * 0.6).round().astype(int), x=data.groupby("id").x.transform("first")
    )
    y = data.y.to_numpy().reshape(-1, 4)
    stays = rng.random(y.shape) < special.expit(
        2.2 - slope * (np.roll(y, 1, axis=1) - 5.5)
    )
    is_seen = np.cumprod(stays | (np.arange(4) == 0), axis=1) & (
        rng.random(y.shape) > 0.05
    )
    return data.assign(y=data.y.clip(0.5).where(is_seen.ravel() > 0))


@pytest.mark.parametrize(
    ("structure", "family"), [("ar", None), ("mcd", None), ("unstructured", "poisson")]
)
def test_the_weighted_equation_and_its_sandwich(structure, family):
    data = leaving()
    result = fit(
        data, "y ~ t + x", structure, dropout="C(t) + previous + arm", family=family
    )
    assert result.converged and result.method == "gee" and np.isnan(result.bic)
    seen = data.t.where(data.y.notna()).groupby(data.id)
    data = data.assign(first=seen.transform("min"), last=seen.transform("max"))
    data["previous"] = data.groupby("id").y.ffill().groupby(data.id).shift()
    risk = data.query("first < t <= last + 1").eval("stayed = 1 * (t <= last)")
    logit = smf.logit("stayed ~ C(t) + previous + arm", risk).fit(disp=0)
    assert_allclose(
        result.dropout_model.params[logit.params.index], logit.params, rtol=1e-6
    )
    chance = (
        logit.predict(risk)
        .reindex(data.index, fill_value=1.0)
        .groupby(data.id)
        .cumprod()
    )
    data["w"] = (1 / chance).where(data.y.notna(), 0.0)
    assert_allclose(result.dropout_weights, data.w[data.y.notna()], rtol=1e-6)
    bread, scores, whole = 0, {}, result.covariance().to_numpy()
    for k, rows in data.query("y.notna() | (t > last)").groupby("id"):
        mean = result.predict(rows).to_numpy()
        scale = np.sqrt(mean) if family else np.ones(len(rows))
        slopes = np.array([np.ones(len(rows)), rows.t, rows.x]) * scale**2
        weighted = (
            slopes
            @ np.linalg.inv(whole[np.ix_(rows.t, rows.t)] * np.outer(scale, scale))
            * rows.w.to_numpy()
        )
        bread, scores[k] = (
            bread + weighted @ slopes.T,
            weighted @ (rows.y.fillna(0) - mean),
        )
    scores = pd.DataFrame(scores).T
    assert_allclose(scores.sum(), 0, atol=1e-3)
    staying = (
        pd.DataFrame(logit.model.score_obs(logit.params))
        .groupby(risk.id.to_numpy())
        .sum()
    )
    staying = staying.reindex(scores.index, fill_value=0).to_numpy()
    scores = (
        scores.to_numpy() - staying @ np.linalg.lstsq(staying, scores, rcond=None)[0]
    )
    influence = np.linalg.solve(bread, scores.T)
    assert_allclose(
        result.cov_params().to_numpy()[:3, :3], influence @ influence.T, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_both_shapes_of_the_data_give_one_answer(structure):
    data = leaving(100)
    one, other = (
        fit(d, "y ~ t + x", structure, dropout="previous")
        for d in (data, data.dropna().sample(frac=1, random_state=0))
    )
    assert one.converged
    assert_allclose(
        [*one.params, *one.bse], [*other.params, *other.bse], rtol=1e-5, atol=1e-7
    )


@pytest.mark.slow
def test_a_weighted_fit_is_summarized_saved_and_resampled(tmp_path):
    def weighted(rows):
        return fit(rows, "y ~ C(t) + arm", "ar", dropout="C(t) + previous")

    # A subject with no response is not among those resampled.
    data = leaving(slope=0.4).groupby("id").filter(lambda rows: rows.y.notna().any())
    result = weighted(data)
    text = str(result.summary())
    assert (
        "log odds of staying" in text and f"{result.dropout_weights.max():.3g}" in text
    )
    for has_data in (False, True):
        result.save(tmp_path / "fit", data=has_data)
        assert str(jmcm.load(tmp_path / "fit").summary()) == text
    assert_allclose(jmcm.load(tmp_path / "fit").dropout_weights, result.dropout_weights)
    assert_replicate_is_a_refit(result, data, weighted)


def test_without_dropout_the_weights_are_one():
    data = balanced()
    assert_allclose(
        fit(data, dropout="C(t) + previous").bse[:6], fit(data).bse[:6], rtol=1e-4
    )


def test_dominant_weights_warn():
    data = leaving(300, slope=3.0)
    lucky = data[data.t == 0].nlargest(1, "y").id.iloc[0]
    data.loc[data.id == lucky, "y"] = data.y.max()
    with pytest.warns(UserWarning, match="weights dominate"):
        fit(data, "y ~ t", "ar", dropout="previous")


def test_refusals():
    data = leaving().assign(dose=lambda d: np.cos(np.arange(len(d))))
    assert fit(data, "y ~ dose", "ar", dropout="previous + dose").converged
    for formula, dropout in (("y ~ dose", "previous"), ("y ~ t", "dose")):
        with pytest.raises(ValueError, match="'dose' is not known for subject"):
            build(data.dropna(), formula, dropout=dropout)
    for options, message in (
        ({"method": "ml"}, "needs no weights"),
        ({"cov_type": "naive"}, "no model-based"),
    ):
        with pytest.raises(ValueError, match=message):
            build(data, "y ~ t", dropout="previous").fit(**options)


@pytest.mark.slow
def test_the_check_flags_only_fits_that_dropout_biases():
    data, model = leaving(400), {"formula": "y ~ C(t) + x + arm", "structure": "ar"}
    row = fit(data, family="gamma", **model).check().loc["dropout"]
    assert row.flagged and row.advice == 'dropout="C(t) + previous"'
    for unbiased in ({}, {"family": "gamma", "dropout": "C(t) + previous"}):
        row = fit(data, **model, **unbiased).check().loc["dropout"]
        assert row.pvalue < 1e-6 and not row.flagged
    at_random = [
        fit(leaving(80, seed, 0), **model).check().pvalue["dropout"]
        for seed in range(40)
    ]
    assert np.mean(np.less(at_random, 0.1)) < 0.2


def test_a_gee_that_equals_the_likelihood_is_not_called_biased():
    model = build(leaving(400), "y ~ C(t) + x + arm", dependence="lag")
    same, other = (
        model.fit("gee", variance_working="ar1", variance_working_corr=rho)
        for rho in (0, 0.3)
    )
    assert_allclose(same.params, model.fit().params, atol=1e-5)
    row = same.check().loc["dropout"]
    assert row.pvalue < 1e-6 and not row.flagged and "allows for leaving" in row.note
    assert "biases" not in str(same.summary()) and "biases" in str(other.summary())

"""Discrete and censored responses: their input, their boundaries and their workflows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

import jmcm
from tests.latent_samples import latent_data, latent_model, latent_trial

DATA = latent_trial()
NAMES = ["none", "mild", "moderate", "severe"]
TEXT = DATA.grade.map(dict(enumerate(NAMES, 1)))


@pytest.mark.parametrize(
    ("kind", "columns", "changes", "message"),
    [
        ("mixed ordinal", {"grade": TEXT}, {}, "ordered=True"),
        (
            "mixed ordinal",
            {"grade": pd.Categorical(TEXT, [*NAMES, "fatal"], True)},
            {},
            "'fatal'.*never occurs",
        ),
        ("mixed ordinal", {"grade": DATA.exact}, {}, "at most 50"),
        ("mixed poisson", {"count": DATA.dose}, {}, "whole"),
        ("mixed binomial", {"binary": DATA.binary * DATA.arm}, {}, "(?i)separat"),
        (
            "mixed ordinal",
            {"grade": np.where(DATA.arm, 5, DATA.grade)},
            {},
            "(?i)separat",
        ),
        ("mixed binomial", {}, {"structure": "ar1"}, "copula"),
        ("mixed binomial", {}, {"random": "t + dose + trials"}, "4 random effects"),
        ("mixed binomial", {}, {"variance": "t"}, "variance"),
        ("mixed poisson", {}, {"link": "sqrt"}, "takes the links"),
        ("mixed poisson", {}, {"family": "negativebinomial"}, "negative_binomial"),
        ("censored", {"side": DATA.side.replace("left", "lft")}, {}, "'lft'"),
        ("censored", {"side": 1 * (DATA.side == "left")}, {}, "only 0 and 1"),
        ("censored", {"assay": DATA.assay.where(DATA.side == "none")}, {}, "no value"),
        ("censored", {"side": "left"}, {}, "(?i)every .* censored|all .*censored"),
        (
            "censored",
            {
                "id": DATA.id % 2,
                "t": DATA.index,
                "side": np.where(DATA.index % 5, "left", "none"),
            },
            {},
            "censored rows",
        ),
        (
            "copula ordinal",
            {"id": DATA.id % 4, "t": DATA.index},
            {},
            "rows to integrate",
        ),
    ],
)
def test_bad_input_names_its_cause(kind, columns, changes, message):
    with pytest.raises(ValueError, match=message):
        latent_model(kind, DATA.assign(**columns), **changes).fit()


def test_ordered_labels_name_the_thresholds_and_the_draws():
    data = DATA.assign(grade=pd.Categorical(TEXT, NAMES, ordered=True))
    result, numbered = (
        latent_model("mixed ordinal", each).fit() for each in (data, DATA)
    )
    assert result.params["threshold.mild|moderate"] == pytest.approx(
        numbered.params["threshold.2|3"]
    )
    assert result.simulate(rng=0).dtype == data.grade.dtype
    chances = result.predict(component="probabilities")
    assert list(chances) == NAMES
    assert_allclose(chances @ [1, 2, 3, 4], result.predict())
    assert "subject-specific" in str(result.summary())
    assert "random effects are 0" in str(result.marginal_means("arm").response_scale())


def test_the_ways_to_give_a_side_agree():
    data = DATA.assign(
        level=np.exp(DATA.assay),
        code=-1 * (DATA.side == "left"),
        below=DATA.side == "left",
    )
    data["text"] = np.where(data.below, "<", "") + data.level.map(repr)
    expected = latent_model("censored", data).fit()
    for response, censored in (
        ("assay", "code"),
        ("assay", "below"),
        ("log(text)", True),
        ("I(-assay)", "side"),
        ("log(1 / level)", data.side.to_numpy()),
    ):
        result = jmcm.joint_model(
            f"{response} ~ arm + t",
            data,
            groups="id",
            time="t",
            structure="ar1",
            censored=censored,
        ).fit()
        assert result.llf == pytest.approx(expected.llf, abs=0.05)
        assert abs(result.params["mean.t"]) == pytest.approx(
            -expected.params["mean.t"], abs=1e-3
        )
    assert f"{data.below.sum()} rows on the left" in str(expected.summary())
    assert (expected.resid < data.assay - expected.fittedvalues)[data.below].all()


@pytest.mark.parametrize("mean", ["arm * C(t)", "arm + C(t)"])
def test_a_censored_cell_is_named(mean):
    data = DATA.assign(side=DATA.side.mask((DATA.arm == 0) & (DATA.t == 3), "left"))
    with pytest.warns(SpecificationWarning, match="arm = 0 and t = 3 is censored"):
        result = latent_model("censored mixed", data, mean).fit()
    assert result.converged
    assert result.bse.isna().any() == ("*" in mean)


def test_a_variance_or_a_dispersion_of_zero_is_on_the_boundary():
    data = DATA.assign(spread=DATA.index % 3 + 1)
    mixed = latent_model("mixed negative_binomial", data).fit()
    poisson = latent_model(
        "mixed negative_binomial",
        data,
        family="poisson",
        random=None,
        structure="independence",
    ).fit("ml")
    assert mixed.converged
    assert len(mixed.on_boundary) == 2
    assert -60 < mixed.params["variance.Intercept"] < -10
    assert_allclose(mixed.bse[:3], poisson.bse, rtol=1e-3)
    assert mixed.compare_lr_test(poisson)[1] == pytest.approx(1)


@pytest.mark.slow
def test_a_vanishing_dispersion_leaves_the_standard_errors_of_a_copula():
    data = DATA.assign(spread=np.random.default_rng(2).binomial(4, 0.4, len(DATA)))
    copula, poisson = (
        latent_model("copula negative_binomial", data, family=family).fit("ml")
        for family in ("negative_binomial", "poisson")
    )
    assert "variance.Intercept" in copula.on_boundary
    assert_allclose(copula.bse[:3], poisson.bse[:3], rtol=0.01)


def test_the_responses_of_a_mixed_model_have_its_covariance():
    result = latent_model("mixed binomial", latent_trial(400, missed=0)).fit()
    (ax,) = (
        ax for ax in result.plot_diagnostics().axes if ax.get_title() == "Covariance"
    )
    points = max((line.get_xydata() for line in ax.lines), key=len)
    assert_allclose(*points.T, atol=0.03)


@pytest.mark.parametrize(
    ("kind", "smaller"),
    [
        ("mixed ordinal", {"random": None, "structure": "independence"}),
        ("mixed negative_binomial", {"family": "poisson"}),
        ("copula binomial", {"structure": "independence"}),
        ("serial scale", {"variance": "t"}),
    ],
)
def test_a_likelihood_ratio_allows_for_the_boundary(kind, smaller):
    statistic, pvalue, df = (
        latent_model(kind)
        .fit("ml")
        .compare_lr_test(latent_model(kind, **smaller).fit("ml"))
    )
    assert df == 1
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_only_likelihoods_of_one_response_are_compared():
    mixed, copula = (
        latent_model(kind, DATA).fit("ml")
        for kind in ("mixed poisson", "copula poisson")
    )
    assert jmcm.compare([mixed, copula]).table.bic.idxmin() == "(1)"
    free = latent_model("copula poisson", DATA, structure="unstructured").fit("ml")
    assert free.compare_lr_test(copula)[2] == 5
    with pytest.raises(ValueError, match="nested"):
        free.compare_lr_test(mixed)
    with pytest.raises(ValueError, match="density"):
        jmcm.compare(
            [mixed, latent_model("mixed poisson", DATA, family="gaussian").fit()]
        )
    with pytest.raises(ValueError, match="censor different rows"):
        jmcm.compare(
            [latent_model("censored", censored=side).fit() for side in ("side", None)]
        )


@pytest.mark.slow
def test_searches_rank_copulas_and_censored_fits_by_bic():
    data, keys = (
        latent_trial(100, 3, rho=0.7),
        {"groups": "id", "time": "t", "n_jobs": 1},
    )
    found = jmcm.select(
        "assay ~ arm",
        data,
        censored="side",
        structure="ar1",
        mean_degrees=[0, 1],
        variance_degrees=[0],
        **keys,
    )
    assert found.table["mean"][0] == 1
    assert "Censored" in str(found.best.summary())
    found = jmcm.select(
        "grade ~ arm",
        data,
        family="ordinal",
        structure=["independence", "ar1"],
        mean_degrees=[1],
        **keys,
    )
    assert list(found.table.structure) == ["ar1", "independence"]
    found = jmcm.select_covariance(
        "binary ~ t", data, family="binomial", method="ml", **keys
    )
    assert found.table.bic[found.table.converged].is_monotonic_increasing
    assert (
        found.best.bic <= latent_model("copula binomial", data, "t").fit("ml").bic + 0.1
    )


@pytest.mark.slow_except("mixed ordinal")
@pytest.mark.parametrize("kind", ["copula binomial", "mixed ordinal"])
def test_imputation_undoes_dropout_at_random(kind):
    whole = latent_data(kind, n=400, m=3, missed=0)
    column = "binary" if "binomial" in kind else "grade"
    previous = whole.groupby("id")[column].shift()
    data = whole[~((whole.t == 2) & (previous > previous.mean()) & (whole.id % 4 > 0))]
    result = latent_model(kind, data).fit("ml")
    draws = result.impute(n_draws=6, rng=0)
    assert all(set(each[column]) == set(whole[column]) for each in draws)
    target, seen, imputed = (
        each[each.t == 2][column].mean() for each in (whole, data, pd.concat(draws))
    )
    assert abs(imputed - target) < abs(seen - target) / 2
    pooled = jmcm.pool([latent_model(kind, each).fit("ml") for each in draws])
    assert pooled.summary_frame().estimate["mean.t"] == pytest.approx(
        result.params["mean.t"], abs=result.bse["mean.t"]
    )
    with pytest.raises(ValueError, match="n_draws"):
        result.impute()
    with pytest.raises(ValueError, match="'mar' only"):
        result.impute("jump_to_reference", arm="arm", reference=0, n_draws=2)


def test_checks_find_overdispersion_and_odds_that_are_not_proportional():
    data = latent_trial(300)
    check = (
        latent_model("mixed negative_binomial", data, family="poisson").fit().check()
    )
    assert check.advice["overdispersion"] == 'family="negative_binomial"'
    data["grade"] = data.grade.mask(
        (data.arm == 1) & (data.grade == 2) & (data.index % 3 > 0), 1
    )
    assert (
        latent_model("mixed ordinal", data).fit().check().flagged["proportional odds"]
    )


@pytest.mark.filterwarnings("ignore:The log-likelihood is integrated")
@pytest.mark.parametrize("kind", ["mixed binomial", "copula binomial"])
def test_a_response_that_never_changes_within_a_subject_is_named(kind):
    data = DATA.assign(binary=DATA.groupby("id").binary.transform("first"))
    with pytest.warns(
        (ConvergenceWarning, SpecificationWarning),
        match="no subject has two different values",
    ):
        latent_model(kind, data, "arm").fit("ml")


def test_a_coarse_rule_is_reported():
    with pytest.warns(EstimationWarning, match="nodes=1"):
        laplace = latent_model("mixed binomial", latent_trial(sd=4)).fit(nodes=1)
    assert laplace.integration_error > 0.1
    with pytest.raises(ValueError, match="points= would be ignored"):
        laplace.model.fit(points=64)

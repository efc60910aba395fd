import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import jmcm
from jmcm.structures.wrappers import attended
from tests import dense
from tests.resampling.by_hand import assert_replicate_is_a_refit
from tests.samples import (
    ALL_STRUCTURES,
    FORMULA_STRUCTURES,
    SEQUENTIAL_STRUCTURES,
    VISIT_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    irregular,
    with_gaps,
)


def shared_gaps():
    """Enough subjects miss the same visit for them to share a factor."""
    data = balanced(290, size=5)
    return data[(data.t != 1.25) | (data.id % 2 == 0)]


@pytest.mark.slow_except(
    "toeplitz-92", "carma-92", "mcd-92", "arma11-92", "ma-92", "acd-92"
)
@pytest.mark.parametrize(
    ("structure", "data"),
    [(name, with_gaps(25)) for name in ALL_STRUCTURES]
    + [(name, shared_gaps()) for name in ("hpc", "unstructured")],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_likelihood_score_and_information_match_the_dense_formulas(structure, data):
    model = build(data, "y ~ x", structure, schedule=True)
    expected, params = dense.OnSchedule(data, structure), dense.some_params(structure)
    assert_allclose(model.loglike(params), expected.loglikes(params).sum(), rtol=1e-11)
    assert_allclose(
        model.score(params), expected.scores(params).sum(0), rtol=1e-5, atol=1e-5
    )
    information = expected.informations(params).sum(0)
    assert_allclose(model.information(params), information, rtol=1e-6, atol=1e-6)


@pytest.mark.slow_except("toeplitz")
@pytest.mark.parametrize("structure", [*FORMULA_STRUCTURES, *VISIT_STRUCTURES])
def test_reml_the_sandwich_and_the_matrix_match_the_dense_formulas(structure):
    data = with_gaps(30)
    model, expected = (
        build(data, "y ~ x", structure, schedule=True),
        dense.OnSchedule(data, structure),
    )
    params = model.fit("reml").params.to_numpy()
    assert_allclose(
        dense.derivatives(expected.restricted_loglike, params), 0, atol=1e-3
    )

    result = model.fit()
    params = result.params.to_numpy()
    influence = np.linalg.solve(
        expected.informations(params).sum(0), expected.scores(params).T
    )
    assert_allclose(result.bse, np.linalg.norm(influence, axis=1), rtol=1e-4)
    assert_allclose(result.covariance(), expected.whole(params))
    own = result.covariance(4)
    assert_allclose(own, result.covariance().loc[own.index, own.index])


@pytest.mark.parametrize(
    "options", [{"cov_type": "naive"}, {"cov_type": "bias_reduced"}]
)
def test_sums_on_the_grid_equal_those_by_subject(monkeypatch, options):
    model = build(with_gaps(150), structure="unstructured", dependence="arm")
    quick = model.fit("reml", **options)
    tests = quick.test_terms()
    monkeypatch.setattr(attended, "_MOST_SOURCES", 0)
    slow = model.fit("reml", **options)
    assert_same_fit(quick, slow)
    assert_allclose(quick.df_inference, slow.df_inference, rtol=1e-5)
    assert_allclose(tests.statistic, slow.test_terms().statistic, rtol=1e-4)


@pytest.mark.parametrize("structure", SEQUENTIAL_STRUCTURES)
def test_with_dropout_alone_a_schedule_changes_nothing(structure):
    data = balanced().query("t <= 2 + id % 4")
    model = {
        "variance": "x + poly(t, 2)",
        "dependence": "poly(lag, 2)",
        "structure": structure,
    }
    assert_same_fit(fit(data, schedule=True, **model), fit(data, **model))


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_a_saturated_formula_is_the_unstructured_covariance(structure):
    data = with_gaps()
    result = fit(
        data, structure=structure, variance="C(t)", dependence="pair", schedule=True
    )
    assert_allclose(
        result.covariance(), fit(data, structure="unstructured").covariance(), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "structure", ["unstructured", "toeplitz", "exchangeable", "arma11"]
)
def test_groups_have_the_fits_of_their_own_rows(structure):
    data = with_gaps(150)
    variance = {} if structure == "unstructured" else {"variance": "arm * t"}
    result = fit(data, "y ~ arm * x", structure, dependence="arm", **variance)
    apart = {arm: fit(rows, "y ~ x", structure) for arm, rows in data.groupby("arm")}
    assert_allclose(result.llf, sum(own.llf for own in apart.values()), rtol=1e-9)
    assert_allclose(
        result.covariance(at={"arm": "b"}), apart["b"].covariance(), atol=1e-4
    )
    name = apart["b"].params.index[-1]
    assert_allclose(
        result.conf_int().loc[f"{name}[b]"], apart["b"].conf_int().loc[name], atol=1e-4
    )
    with pytest.raises(ValueError, match="depends on 'arm'"):
        result.covariance()


def test_covariates_at_missed_visits():
    data = with_gaps().assign(dose=lambda d: d.t**2, base=lambda d: np.sin(d.id))
    by_time = fit(
        data, variance="I(t^2) + base", dependence="earlier(t^2) + arm", schedule=True
    )
    result = fit(
        data, variance="dose + base", dependence="earlier(dose) + arm", schedule=True
    )
    assert_same_fit(result, by_time)
    own, at = result.covariance(4), {"base": np.sin(4), "arm": "b"}
    assert_allclose(own, result.covariance(at=at).loc[own.index, own.index])
    with pytest.raises(ValueError, match="needs 'x' at visits that were missed"):
        build(data, variance="x", schedule=True)


def test_a_visit_that_nobody_attends_is_still_a_step():
    data, planned = balanced(size=5).query("t != 2.5"), np.linspace(0, 5, 5)
    for structure in ("mcd", "ar"):
        model = build(data, "y ~ x", structure, schedule=planned)
        expected, params = (
            dense.OnSchedule(data, structure),
            dense.some_params(structure),
        )
        expected.times = planned
        assert_allclose(model.loglike(params), expected.loglikes(params).sum())
        assert model.fit().covariance().notna().all().all()
    for structure in ("unstructured", "antedependence"):
        result = fit(data, structure=structure, schedule=planned)
        assert_allclose(result.llf, fit(data, structure=structure).llf)
        assert np.isnan(result.covariance().loc[2.5, 0])


def test_two_visits_that_nobody_has_together():
    data = balanced(size=5)
    data = data[data.t != np.where(data.id % 2, 0, 1.25)]
    result = fit(data, structure="unstructured")
    assert result.converged and len(result.dependence_params) == 9
    assert result.covariance().isna().sum().tolist() == [1, 1, 0, 0, 0]
    assert "No subject attends both of '0.0 and 1.25'" in result.summary().as_text()
    with pytest.raises(ValueError, match="no fitted subject had together"):
        result.simulate(balanced(size=5))


def test_unstructured_converges_on_the_milk_datas_19_weeks(milk):
    result = jmcm.joint_model(
        "protein ~ C(week) + diet",
        milk,
        groups="cow",
        time="week",
        structure="unstructured",
    ).fit("reml", cov_type="naive")
    assert result.converged and np.linalg.eigvalsh(result.covariance())[0] > 0
    text = result.summary().as_text()
    assert f"{result.correlation().loc[19, 18]:.3f}" in text and "rho[" not in text


@pytest.mark.parametrize("structure", ["mcd", "unstructured", "ar"])
def test_simulation_and_residuals_follow_the_schedule(structure):
    data = with_gaps()
    result = fit(data, structure=structure, schedule=True)
    rows = data[data.id == data.groupby("id").size().eq(3).idxmax()]
    expected = result.covariance().loc[rows.t, rows.t]
    draws = result.simulate(rows, n_draws=40_000, rng=0)
    assert_allclose(np.cov(draws), expected, atol=0.03 * expected.max().max())
    whitened = np.linalg.solve(np.linalg.cholesky(expected), result.resid[rows.index])
    assert_allclose(result.resid_normalized[rows.index], whitened)


def test_smooths_search_and_resampling_follow_the_schedule():
    data = with_gaps()
    smooth = build(data, dependence="ps(lag)", schedule=True).fit(smoothing=np.inf)
    result = fit(data, schedule=True)
    assert_allclose(smooth.llf, result.llf)
    # A replicate keeps the fit's basis, which a direct fit of poly() would not.
    plain = partial(fit, formula="y ~ t + x", schedule=True)
    assert_replicate_is_a_refit(plain(data), data, plain)
    held_out = jmcm.cross_validate(result, folds=3, rng=0)
    assert result.llf - 40 < held_out.llf < result.llf
    degrees = {"mean_degrees": [2], "variance_degrees": [1], "dependence_degrees": [1]}
    search = jmcm.select(
        "y ~ x + arm", data, groups="id", time="t", schedule=True, **degrees
    )
    assert_allclose(search.best.llf, result.llf)


def test_the_summary_suggests_a_schedule_where_many_skip():
    assert "schedule=True" in fit(with_gaps()).summary().as_text()
    for result in (
        fit(balanced()),
        fit(irregular()),
        fit(with_gaps(), structure="ar1"),
    ):
        assert "schedule=True" not in result.summary().as_text()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"schedule": [0, 2.5, 3.75, 5]}, {}, "t = 1.25, which is not on the schedule"),
        ({"schedule": [5, 0]}, {}, "each visit once, in order"),
        ({"schedule": "weekly"}, {}, "True, or a list"),
        ({"schedule": True, "data": irregular()}, {}, "Round the times"),
        (
            {"schedule": True},
            {"method": "gee", "variance_working": "ar1"},
            "cannot take a schedule with gaps",
        ),
        (
            {"schedule": True, "formula": "y ~ kernel(t)"},
            {},
            "cannot take a schedule with gaps",
        ),
        (
            {"structure": "unstructured", "variance": "t"},
            {},
            "takes no variance formula",
        ),
        ({"structure": "ar", "dependence": "x"}, {}, "'x' varies within subject"),
        ({"structure": "ar", "dependence": "arm + lag"}, {}, "would be ignored"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        build(**({"data": with_gaps()} | model)).fit(**options)


def named(data, names):
    return data.assign(t=data.t.map(dict(zip(np.unique(data.t), names, strict=True))))


WEEKS = ["WEEK 2", "WEEK 4", "WEEK 8", "WEEK 12", "WEEK 24"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "schedule"),
    [
        (WEEKS, True),
        (["Day -14", "Day -7", "Day 1", "Day 1.5", "Day 10"], True),
        (["Baseline", *WEEKS[1:]], ["Baseline", *WEEKS[1:]]),
    ],
)
@pytest.mark.parametrize("model", [{"structure": "ar"}, {"dependence": "step"}])
def test_visits_named_in_text(names, schedule, model):
    data = with_gaps()
    expected = fit(data, "y ~ C(t) + x", variance="C(t)", schedule=True, **model)
    data = named(data, names)
    result = fit(data, "y ~ t + x", schedule=schedule, **model)
    assert_same_fit(result, expected)
    assert list(result.covariance().index) == names
    assert result.mean_params.index[1] == f"t[T.{names[1]}]"
    assert_allclose(result.predict(data), result.fittedvalues)
    assert [
        tick.get_text() for tick in result.plot().axes[0].get_xticklabels()
    ] == names


def test_text_is_refused_where_order_or_spacing_matters():
    data = named(with_gaps(), ["Baseline", *WEEKS[1:]])
    expected = fit(with_gaps(), "y ~ x", "unstructured")
    assert_allclose(fit(data, "y ~ x", "unstructured").llf, expected.llf)
    with pytest.raises(ValueError, match=r"order is not plain.*schedule="):
        build(data, "y ~ x", "ar")
    for structure in ("ar1", "mcd"):
        with pytest.raises(ValueError, match="no spacing"):
            build(named(with_gaps(), WEEKS), "y ~ x", structure)


def test_ordered_labels_that_stand_bare_are_warned_of():
    data = named(with_gaps(), WEEKS)
    data["t"] = pd.Categorical(data.t, WEEKS, ordered=True)
    with pytest.warns(SpecificationWarning, match=r"write C\(t\)"):
        assert len(fit(data, "y ~ arm * t", "ar", variance="1").mean_params) == 6
    assert len(fit(data, "y ~ arm * C(t)", "ar", variance="1").mean_params) == 15


@pytest.mark.parametrize(
    ("full", "restricted", "df"),
    [
        ({"structure": "unstructured"}, {"structure": "toeplitz"}, 9),
        ({"structure": "unstructured"}, {"schedule": True}, 11),
        ({"structure": "unstructured"}, {}, None),
        ({"structure": "unstructured"}, {"structure": "ar", "variance": "arm"}, None),
        (
            {"structure": "unstructured", "dependence": "arm"},
            {"structure": "unstructured"},
            30,
        ),
        ({"structure": "toeplitz"}, {"structure": "ar"}, 3),
        ({"structure": "toeplitz"}, {"structure": "exchangeable"}, 3),
        ({"structure": "toeplitz"}, {"structure": "ar", "dependence": "arm"}, None),
        ({"structure": "antedependence"}, {"structure": "ar1"}, 3),
        ({"structure": "antedependence"}, {"structure": "exchangeable"}, None),
        ({"structure": "ar"}, {"structure": "independence"}, 1),
        ({"structure": "ar1", "dependence": "arm"}, {"structure": "ar1"}, 2),
        ({"dependence": "poly(lag, 2)", "schedule": True}, {"schedule": True}, 1),
        ({"dependence": "poly(lag, 2)", "schedule": True}, {}, None),
    ],
)
def test_nestings(full, restricted, df):
    one, other = (fit(with_gaps(120), **model) for model in (full, restricted))
    if df is None:
        with pytest.raises(ValueError, match="nested"):
            one.compare_lr_test(other)
    else:
        assert one.compare_lr_test(other)[2] == df


def test_a_schedule_may_be_an_iterator():
    data = with_gaps()
    times = sorted(set(data.t))
    expected = fit(data, schedule=times)
    assert_allclose(fit(data, schedule=iter(times)).params, expected.params)
    arrays = {"groups": data.id, "time": data.t, "structure": "ar"}
    listed, lazy = (
        jmcm.JointModel(data.y, data[["x"]], schedule=each, **arrays).fit()
        for each in (times, map(float, times))
    )
    assert_allclose(lazy.llf, listed.llf)
    with pytest.raises(ValueError, match="yields more than"):
        fit(data, schedule=itertools.count())

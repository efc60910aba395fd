import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import jmcm
from jmcm.solvers.penalized.criteria import RidgeRegression, regression_rows
from jmcm.solvers.penalized.tuning import CRITERIA
from tests import dense
from tests.samples import (
    FORMULA_STRUCTURES,
    STRUCTURES,
    balanced,
    build,
    fit,
    irregular,
)

SMOOTH = {"formula": "y ~ ps(t, k=8) + x", "variance": "ps(t, k=6)"}
WEEKS = pd.DataFrame({"week": [1, 2.5, 5, 10, 19], "diet": "barley"})


def independent(data, formula, **model):
    return build(data, formula, "independence", variance="1", **model)


def working_model(data, structure, component):
    model = build(data, structure=structure, dependence="ps(lag, k=6)", **SMOOTH)
    estimates = model.fit(smoothing=1.0)._estimates
    solution, part = estimates.solution, estimates.parametrization.slice_of(component)
    batches = estimates.rows("")[1].batches
    rows = [
        regression_rows(b, solution.equations.linearize(b, solution.params))
        for b in batches
    ]
    columns = np.arange(part.start, part.stop)
    return RidgeRegression.of(rows, solution.params, columns), 3 * solution.penalty[
        part
    ]


def test_p_spline_agrees_with_mgcv(milk):
    """mgcv 1.8-41: gam(protein ~ diet + s(week, bs="ps", k=12), method="REML")."""
    model = independent(
        milk, "protein ~ diet + ps(week, k=12)", groups="cow", time="week"
    )
    result = model.fit(cov_type="naive")
    band, edf = result.get_prediction(WEEKS), 10.08884
    assert_allclose(
        band.predicted_mean,
        [3.916658, 3.583596, 3.434759, 3.502463, 3.528858],
        atol=1e-4,
    )
    assert_allclose(result.edf - 1, edf, atol=0.005)
    # mgcv divides the squared residuals by n − edf, and maximum likelihood by n.
    assert_allclose(
        band.se_mean / np.sqrt(1 - edf / 1337),
        [0.0330774, 0.0248853, 0.0247700, 0.0232467, 0.0431180],
        rtol=1e-3,
    )


def test_smoothing_spline_agrees_with_mgcv(milk):
    """The same with bs="cr", k=19: a knot at each week makes that the smoothing spline."""
    result = independent(
        milk, "protein ~ diet + ss(week)", groups="cow", time="week"
    ).fit()
    assert_allclose(
        result.predict(WEEKS),
        [3.915639, 3.583331, 3.439263, 3.506009, 3.530208],
        atol=1e-4,
    )
    assert_allclose(result.edf - 1, 11.60642, atol=0.005)


def test_fixed_smoothing_means_what_the_manual_says():
    data = balanced(size=12)
    result = independent(data, "y ~ ss(t)").fit(smoothing=0.02)
    means, variance = data.groupby("t").y.mean(), np.exp(result.variance_params.item())
    weight = 0.02 / data.y.var(ddof=0) * variance / 60
    expected = make_smoothing_spline(means.index / 5, means, lam=weight)
    grid = np.linspace(0, 5, 31)
    assert_allclose(result.predict({"t": grid}), expected(grid / 5), atol=1e-6)


@pytest.mark.parametrize("component", ["mean", "variance", "dependence"])
@pytest.mark.parametrize("structure", ["mcd", "hpc"])
def test_shortcut_equals_leaving_each_subject_out(data, structure, component):
    model, penalty = working_model(data, structure, component)
    subjects = [
        (g, e + g @ model.params)
        for gs, es in model.rows
        for g, e in zip(gs, es, strict=True)
    ]
    total = 0.0
    for left_out, (design, response) in enumerate(subjects):
        others = subjects[:left_out] + subjects[left_out + 1 :]
        x, y = (np.concatenate(part) for part in zip(*others, strict=True))
        refit = np.linalg.solve(x.T @ x + np.diag(penalty), x.T @ y)
        total += np.sum((response - design @ refit) ** 2)
    assert_allclose(model.loso(penalty)[0], total, rtol=1e-9)
    assert_allclose(model.loso_approx(penalty)[0], total, rtol=0.02)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria_have_the_right_gradients(data, criterion):
    model, penalty = working_model(data, "acd", "dependence")
    function = getattr(model, criterion)
    numerical = dense.derivatives(
        lambda logs: function(penalty * np.exp(logs))[0], 0 * penalty, 1e-4
    )
    assert_allclose(function(penalty)[1] * penalty, numerical, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_no_penalty_gives_the_unpenalized_fit(data, structure):
    model = build(
        data,
        "y ~ ps(t, k=4)",
        structure,
        variance="ps(t, k=4)",
        dependence="ps(lag, k=4)",
    )
    cubic = fit(
        data,
        "y ~ poly(t, 3)",
        structure,
        variance="poly(t, 3)",
        dependence="poly(lag, 3)",
    )
    result = model.fit(smoothing=0)
    assert_allclose([result.llf, result.edf], [cubic.llf, 12])
    assert_allclose(
        result.get_prediction().se_mean, cubic.get_prediction().se_mean, rtol=1e-4
    )


def test_no_penalty_on_a_basis_larger_than_the_data():
    data = balanced(size=6)
    result = build(data, "y ~ ps(t, k=12)", variance="ss(t)").fit(smoothing=0)
    assert result.converged
    assert_allclose(result.llf, fit(data, "y ~ C(t)", variance="C(t)").llf)


@pytest.mark.parametrize("smoothing", [np.inf, 1e14])
@pytest.mark.parametrize(
    ("term", "null_space"),
    [
        ("ps(lag, order=3)", "poly(lag, 2)"),
        ("ps(lag, order=1)", "1"),
        ("ps(lag, order=0)", "1"),
        ("ps(lag, shrink=True)", "1"),
        ("ss(lag)", "lag"),
        ("ps(lag, mid)", "lag * mid"),
        ("ps(lag, mid, order=(2, 1))", "lag"),
        ("ss(lag, mid)", "lag"),
        ("ps(lag, by=arm)", "lag * arm"),
    ],
)
def test_infinite_penalty_gives_the_null_space(data, term, null_space, smoothing):
    result, expected = (
        build(data, dependence=term).fit(smoothing=smoothing),
        fit(data, dependence=null_space),
    )
    assert_allclose([result.llf, result.edf], [expected.llf, expected.edf], atol=1e-5)


def test_heavy_smoothing_in_mid_leaves_a_curve_in_lag(data):
    model = build(data, dependence="ps(lag, mid, k=6, order=(2, 1))")
    result = model.fit(
        smoothing={"dependence.ps(lag, mid, k=6, order=(2,1))[mid]": np.inf}
    )
    assert np.isfinite(result.smoothing.iloc[0])
    surface = result.predict({"lag": [1, 1], "mid": [1, 4]}, component="dependence")
    assert_allclose(surface[0], surface[1])


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_units_do_not_matter(data, criterion):
    base, scaled = (
        build(frame, dependence="ss(lag, mid, k=6)", **SMOOTH).fit(criterion=criterion)
        for frame in (data, data.assign(t=data.t * 365 + 1e4, y=data.y * 1e3))
    )
    assert base.converged and scaled.converged
    assert_allclose(scaled.fittedvalues / 1e3, base.fittedvalues, atol=1e-3)
    assert_allclose(scaled.edf, base.edf, atol=0.02)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure_recovers_the_curve(structure):
    result = fit(irregular(200), structure=structure, **SMOOTH)
    grid = pd.DataFrame({"t": np.linspace(0.1, 4.9, 25), "x": 0.0})
    band = result.get_prediction(grid)
    assert result.converged
    assert (np.abs(band.predicted_mean - 5.3 - np.sin(grid.t)) < 3 * band.se_mean).all()
    assert_allclose(result.aic, -2 * result.llf + 2 * result.edf_by_term.sum())


def test_refit_at_the_chosen_smoothing(data):
    model = build(data, dependence="ps(lag, k=6)", **SMOOTH)
    result = model.fit()
    assert_allclose(
        model.fit(smoothing=result.smoothing).params, result.params, atol=1e-5
    )
    assert "mean.ps(t, k=8)" in result.summary().as_text()


def test_overlapping_smooths_are_identified(data):
    plain = fit(data, "y ~ ps(t)")
    for formula in ("y ~ t + ps(t)", "y ~ 0 + ps(t)"):
        assert_allclose(fit(data, formula).fittedvalues, plain.fittedvalues, atol=2e-3)
    assert fit(
        data, "y ~ arm + ps(t) + ps(t, by=arm)", dependence="ps(lag) + ss(lag, mid)"
    ).converged


def test_a_jump_after_the_first_visit():
    data = balanced(200, size=9)
    result = fit(
        data, "y ~ ps(t) + x", variance="ps(t) + I(t == 0)", dependence="ps(lag)"
    )
    assert result.converged
    assert result.tvalues["variance.I(t == 0)[T.True]"] > 3


def test_anova_parts_add_up(data):
    result = fit(data, dependence="ss(lag, mid)")
    parts = result.anova_components()
    assert list(parts) == ["lag", "mid", "lag:mid"]
    assert_allclose(parts.mean(), 0, atol=1e-10)
    total = parts.sum(axis=1) + result.dependence_params["Intercept"]
    assert_allclose(total, result.predict(component="dependence"), atol=1e-10)
    assert_allclose(result.anova_norms(), parts.std(ddof=0), atol=1e-10)


def test_orders_are_tuned_by_aic(data):
    result = build(data, "y ~ ps(t, k=8)").fit(orders=[1, 2, 3])
    scores = {k: fit(data, f"y ~ ps(t, k=8, order={k})").aic for k in (1, 2, 3)}
    assert result.orders == {"mean.ps(t, k=8)": (min(scores, key=scores.get),)}
    assert_allclose(result.aic, min(scores.values()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "gcv"}, "Unknown criterion"),
        ({"smoothing": -1}, "negative"),
        ({"smoothing": [1, 2, 3]}, "2 numbers"),
        ({"smoothing": {"mean.ps(x)": 1}}, "Unknown smoothing parameter"),
        ({"smoothing": 1, "criterion": "ubre"}, "would be ignored"),
        ({"method": "ml"}, "cannot fit a ps"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **SMOOTH).fit(**options)


@pytest.mark.slow
def test_smoothing_is_held_where_less_would_leave_no_maximum():
    path = jmcm.datasets._cache() / "panels" / "remifentanil.csv"
    if not path.exists():
        pytest.skip("The panels are not in JMCM_DATA.")
    model = {"variance": "ps(t)", "dependence": "ps(lag)"}
    result = fit(pd.read_csv(path), "y ~ poly(t, 2)", **model)
    assert result.converged and result.predict(component="variance").min() > 1e-3
    assert "'variance.ps(t)' is held" in " ".join(str(result.summary()).split())

"""Fits of several responses: their likelihoods, their invariance, and what is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

import jmcm
from tests.responses import by_hand
from tests.responses.by_hand import LABELS, long_data, wide_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)
WIDE = wide_data()
PARAMETRIC = ["independence", "exchangeable", "ar1", "ar"]
FORMULA = ["mcd", "ma", "acd"]
OTHERS = ["separable", "unstructured", "toeplitz", "antedependence", "arma11"]
FEATURES = {
    "plain": {},
    "schedule": {"schedule": True},
    "weights": {"weights": "dose"},
    "random": {"random": "1"},
    "t": {"dist": "t"},
}


def model(formula="mvbind(a, b, c) ~ t", data=WIDE, **arguments):
    return jmcm.joint_model(formula, data, **{"groups": "id", "time": "t"} | arguments)


def assert_score_is_the_derivative(built, params):
    moved = params * (1 + 0.05 * np.cos(np.arange(len(params))))
    numerical = approx_fprime(moved.to_numpy(), built.loglike, centered=True)
    assert_allclose(built.score(moved), numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("structure", PARAMETRIC + FORMULA)
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow_except("plain-mcd", "schedule-ma", "weights-acd", "plain-ar1", "t-ar")
def test_the_likelihood_is_the_dense_one(structure, feature):
    if (structure, feature) == ("exchangeable", "random"):
        structure = "independence"  # as those two are hardly identified together
    built = model(structure=structure, **FEATURES[feature])
    result = built.fit()
    expected = by_hand.log_likelihood(
        result,
        WIDE,
        structure,
        on_schedule=feature == "schedule",
        weights=FEATURES[feature].get("weights"),
    )
    assert result.converged
    assert_allclose(result.llf, expected, rtol=1e-10)
    if feature in ("plain", "schedule", "weights"):
        assert_score_is_the_derivative(built, result.params)


@pytest.mark.parametrize("structure", FORMULA)
def test_a_dependence_formula_sees_only_pairs_of_different_visits(structure):
    result = model(structure=structure, dependence="lag").fit()
    assert_allclose(
        result.llf, by_hand.log_likelihood(result, WIDE, structure), rtol=1e-10
    )
    assert model(structure=structure, dependence="log(lag)").fit().converged


def test_complete_data_have_the_regressions_of_a_cross_lagged_panel_model():
    data = wide_data(missing=0)
    result = model("mvbind(a, b, c) ~ C(t)", data).fit(cov_type="naive")
    values = data[LABELS].to_numpy().reshape(-1, 4, 3)
    centred = values - values.mean(axis=0)
    earlier, later = centred[:, :-1].reshape(-1, 3), centred[:, 1:].reshape(-1, 3)
    coefficients = np.linalg.lstsq(earlier, later)[0]
    assert_allclose(result.params.filter(like="->"), coefficients.ravel(), atol=1e-6)
    innovations = later - earlier @ coefficients
    # The information has the expectation of the regressors' sums of squares.
    blocks = result.covariance().to_numpy().reshape(4, 3, 4, 3)
    expected = len(values) * sum(blocks[visit, :, visit] for visit in range(3))
    errors = np.outer(np.linalg.inv(expected).diagonal(), innovations.var(axis=0))
    assert_allclose(result.bse.filter(like="->"), np.sqrt(errors).ravel(), rtol=1e-5)
    fitted = by_hand.correlation(result.params, "corr")
    assert_allclose(fitted, np.corrcoef(innovations.T), atol=1e-6)


def test_complete_data_have_the_sample_and_the_flip_flop_covariances():
    data = wide_data(missing=0)
    values = data[LABELS].to_numpy().reshape(-1, 4, 3)
    centred, formula = values - values.mean(axis=0), "mvbind(a, b, c) ~ C(t)"
    free = model(formula, data, structure="unstructured").fit("reml").covariance()
    assert_allclose(free, np.cov(centred.reshape(-1, 12).T), atol=1e-6)
    assert free.index.tolist()[:4] == [(0, "a"), (0, "b"), (0, "c"), (1, "a")]
    across = np.eye(3)
    for _ in range(100):
        in_time = np.mean(centred @ np.linalg.inv(across) @ centred.mT, axis=0) / 3
        across = np.mean(centred.mT @ np.linalg.inv(in_time) @ centred, axis=0) / 4
    separable = model(formula, data, structure="separable").fit().covariance()
    assert_allclose(separable, np.kron(in_time, across), atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        *({"structure": name} for name in FORMULA + PARAMETRIC + OTHERS),
        {"dependence": "poly(lag, 2)", "variance": "dose + first"},
        {"structure": "mcd", "random": "1", "schedule": True},
        {"random": "t"},
        {"structure": "ar1", "dependence": "arm"},
        {"structure": "separable", "dependence": "arm"},
        {"structure": "ar1", "clusters": "site", "cluster_random": "1"},
        {"dist": "t", "nu": 5, "clusters": "site"},
    ],
    ids=lambda arguments: "-".join(map(str, arguments.values())),
)
@pytest.mark.slow_except("mcd", "ar1", "unstructured")
def test_a_fit_depends_on_neither_the_order_nor_the_units_nor_the_shape(arguments):
    # A few complete subjects would leave an unstructured likelihood unbounded.
    wide = wide_data(300) if arguments.get("structure") == "unstructured" else WIDE
    usual = model(data=wide, **arguments).fit()
    units = {"a": 1e4, "b": 1.0, "c": 1e-3}
    scaled = wide.assign(**{name: wide[name] * unit for name, unit in units.items()})
    jacobian = sum(wide[name].count() * np.log(unit) for name, unit in units.items())
    others = [
        (model("mvbind(c, a, b) ~ t", wide, **arguments), 0),
        (model(data=scaled, **arguments), jacobian),
        (model("y ~ t", long_data(wide), responses="param", **arguments), 0),
    ]
    tested = usual.params.index[usual.params.index.str.contains("^mean|->")]
    for other, shift in others:
        result = other.fit()
        assert result.converged
        assert_allclose(result.llf + shift, usual.llf, atol=1e-5)
        assert_allclose(result.tvalues[tested], usual.tvalues[tested], atol=2e-3)


@pytest.mark.parametrize("structure", ["mcd", "ar1"])
def test_gee_and_smooth_terms_do_not_depend_on_the_units(structure):
    scaled = WIDE.eval("a = 1000 * a")
    gee, likelihood = (
        model(structure=structure).fit(method) for method in ("gee", "ml")
    )
    assert_allclose(gee.params, likelihood.params, atol=1e-5)
    usual, other = (
        model("mvbind(a, b) ~ ps(dose, k=6) + t", data, structure=structure).fit()
        for data in (WIDE, scaled)
    )
    assert len(usual.smoothing) == 2
    assert_allclose(other.edf, usual.edf, atol=0.01)
    assert_allclose(other.llf + WIDE.a.count() * np.log(1000), usual.llf, atol=0.01)


def test_a_censored_response_has_the_probability_of_its_side_given_the_other():
    data = wide_data(missing=0).query("t == 0").assign(a=lambda d: d.a.clip(lower=-1))
    long = long_data(data).query("param != 'c'")
    long = long.assign(side=np.where(long.y == -1, "left", "none"))
    arguments = {"responses": "param", "censored": "side", "structure": "independence"}
    result = model("y ~ 1", long, **arguments).fit()
    mean, sd = (
        result.params.filter(like="mean"),
        np.exp(result.params.filter(like="var") / 2),
    )
    a, b = ((data[["a", "b"]] - mean.to_numpy()) / sd.to_numpy()).to_numpy().T
    rho, normal = result.params["dependence.corr(a, b)"], by_hand.stats.norm
    given = normal(rho * b, np.sqrt(1 - rho**2))
    of_a = np.where(data.a == -1, given.logcdf(a), given.logpdf(a) - np.log(sd.iloc[0]))
    assert_allclose(result.llf, np.sum(of_a + normal.logpdf(b) - np.log(sd.iloc[1])))
    text = data.assign(a=data.a.astype(str).replace("-1.0", "<-1"))
    wide = model(
        "mvbind(I(-a), b) ~ 1", text, censored=True, structure="independence"
    ).fit()
    assert_allclose(wide.llf, result.llf)


@pytest.mark.parametrize("structure", ["mcd", "separable"])
@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.slow_except("True-mcd")
def test_polars_and_dask_frames(structure, is_wide):
    formula, data, arguments = "mvbind(a, poly(b, 1)) ~ t + arm", WIDE, {}
    if not is_wide:
        formula, data, arguments = (
            "y ~ t + arm",
            long_data(WIDE),
            {"responses": "param"},
        )
    before = data.copy()
    usual = model(formula, data, structure=structure, **arguments).fit()
    pd.testing.assert_frame_equal(data, before)
    for other in (pl.from_pandas(data), dd.from_pandas(data, 3)):
        result = model(formula, other, structure=structure, **arguments).fit()
        pd.testing.assert_series_equal(result.params, usual.params, atol=1e-5)


def test_a_formula_that_names_the_response_is_taken_as_written():
    names = (
        model("mvbind(a, b) ~ response + t", structure="ar1")
        .fit()
        .params.filter(like="mean")
    )
    assert names.index.tolist() == ["mean.Intercept", "mean.response[T.b]", "mean.t"]
    renamed = long_data(WIDE).rename(columns={"y": "response"})
    on_the_left = model("response ~ t", renamed, responses="param").fit()
    assert_allclose(on_the_left.llf, model().fit().llf)


def test_wide_data_need_no_time_for_random_effects():
    timed, untimed = (model(random="1", time=time).fit() for time in ("t", None))
    assert_allclose(untimed.params, timed.params, atol=1e-6)


def test_a_singular_covariance_of_the_effects_is_on_the_boundary():
    rng = np.random.default_rng(3)
    level = rng.standard_normal(60)[WIDE.id]
    data = WIDE.assign(
        a=level + rng.normal(size=len(WIDE)), b=2 * level + rng.normal(size=len(WIDE))
    )
    result = model("mvbind(a, b) ~ t + (t | id)", data).fit()
    assert result.converged and len(result.on_boundary)
    assert np.linalg.matrix_rank(result.cov_re, 1e-9) < 4
    assert result.model.fit(starts=5).llf < result.llf + 1e-5


MANY = WIDE.assign(**{f"v{k}": WIDE.a + k * WIDE.b for k in range(21)})


@pytest.mark.parametrize(
    ("formula", "data", "arguments", "message"),
    [
        ("mvbind(a) ~ t", WIDE, {}, "one response"),
        ("mvbind(a, b, a) ~ t", WIDE, {}, "repeats the response 'a'"),
        ("mvbind(a, b) ~ t", WIDE.assign(b=np.nan), {}, "'b' has no values"),
        ("mvbind(a, b) ~ t", WIDE.assign(b=2.0), {}, "'b' never varies"),
        ("mvbind(a, b) ~ t", WIDE.eval("b = 3 - 2 * a"), {}, "exactly collinear"),
        ("mvbind(a, b, c) ~ t", WIDE.eval("c = a + b"), {}, "exactly collinear"),
        (
            "mvbind(a, b) ~ t",
            WIDE.assign(b=WIDE.b.where(WIDE.a.isna())),
            {},
            "never seen at one",
        ),
        (
            "mvbind(a, b) ~ t",
            pd.concat([WIDE, WIDE[:1]]),
            {"random": "1"},
            "two values of",
        ),
        (f"mvbind({', '.join(MANY.filter(like='v'))}) ~ t", MANY, {}, "21 responses"),
        ("mvbind(a, b) ~ t", WIDE, {"responses": "arm"}, "for long data"),
        ("y ~ t", long_data(WIDE), {"responses": "param", "time": None}, "needs time="),
        ("mvbind(a, b) ~ response", WIDE.assign(response=WIDE.dose), {}, "ambiguous"),
        *(
            ("mvbind(a, b) ~ t", WIDE, {"structure": each}, each)
            for each in ("hpc", "pac", "gzt")
        ),
        ("mvbind(a, b) ~ t", WIDE, {"family": "poisson"}, "poisson"),
        (
            "mvbind(a, b) ~ t",
            WIDE,
            {"variance": "(1 | id)"},
            "random effect in the variance",
        ),
        ("mvbind(a, b) ~ kernel(t)", WIDE, {}, "kernel"),
        ("mvbind(a, b) ~ within(dose)", WIDE, {}, "within"),
        ("mvbind(a, b) ~ ps(dose, by=arm)", WIDE, {}, "already has a by="),
        ("mvbind(a, b) ~ t", WIDE, {"dropout": "1"}, "dropout="),
        ("mvbind(a, b) ~ t", WIDE, {"censored": "arm"}, "which response"),
        (
            "mvbind(a, b) ~ t",
            WIDE,
            {"structure": "ar1", "dependence": "response"},
            "'mcd'",
        ),
        ("a ~ t", WIDE, {"structure": "separable"}, "needs several responses"),
        ("cbind(a, b) ~ t", WIDE, {}, "mvbind"),
    ],
)
def test_bad_input_names_its_cause(formula, data, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(formula, data, **arguments)


def test_a_plot_holds_a_baseline_at_each_responses_own_mean():
    long = long_data(WIDE).dropna()
    long = long.assign(base=np.sin(long.id) + 50 * (long.param == "a"))
    result = model(
        "I(y + base) ~ base + t", long, responses="param", structure="ar1"
    ).fit()
    drawn = result.plot().axes[0].lines[-1].get_ydata()[0]
    row = {"t": 0, "param": "a", "base": long.base[long.param == "a"].mean()}
    assert_allclose(drawn, result.predict(row))


def test_a_forecast_warns_of_a_response_that_has_no_column():
    result, rows = model(structure="ar1").fit(), WIDE.query("id == 1")
    with pytest.warns(SpecificationWarning, match="no column for 'b'"):
        result.predict(rows[-1:], given=rows[:-1].rename(columns={"b": "B"}))

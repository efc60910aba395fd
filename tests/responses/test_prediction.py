"""Predictions, forecasts, residuals and draws of several responses, against dense formulas."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats

import jmcm
from tests.responses import by_hand
from tests.responses.by_hand import LABELS, TIMES, long_data, wide_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)
WIDE = wide_data(100)
LONG = long_data(WIDE)
PAIRS = [f"{one} -> {other}" for one in LABELS for other in LABELS]
STRUCTURES = ["ar1", "separable", "unstructured", "mcd", "ma", "acd"]
FEATURES = {
    "plain": {},
    "random": {"random": "1"},
    "t": {"dist": "t", "nu": 6},
    "weights": {"weights": "dose"},
    "clusters": {"clusters": "site"},
}
KEYS = {"groups": "id", "time": "t"}


@cache
def fit(structure, feature="plain", *, is_long=False, schedule=True):
    arguments = KEYS | FEATURES[feature] | {"structure": structure}
    arguments["schedule"] = schedule or None
    if is_long:
        return jmcm.joint_model("y ~ t", LONG, responses="param", **arguments).fit()
    return jmcm.joint_model("mvbind(a, b, c) ~ t", WIDE, **arguments).fit()


def means(result, times):
    level, slope = (
        by_hand.by_response(result.params, f"mean.response[{{}}]{end}")
        for end in ("", ":t")
    )
    return level + np.outer(times, slope)


def scale_matrix(result, structure, times=TIMES, weights=None):
    """Build Σ by hand where there is a formula, and otherwise take the fit's own."""
    if structure in ("separable", "unstructured"):
        matrix = result.covariance().to_numpy()
        nu = getattr(result, "nu", None) or np.inf
        matrix = matrix * (1 - 2 / nu)
    else:
        build = by_hand.kronecker if structure == "ar1" else by_hand.block_cholesky
        matrix = build(result.params, structure, times)
    if weights is not None:
        matrix = matrix / np.sqrt(np.outer(weights.repeat(3), weights.repeat(3)))
    if result.params.index.str.startswith("random").any():
        matrix = matrix + np.kron(np.ones((len(times),) * 2), result.cov_re)
    return matrix


def conditional(mean, matrix, values):
    """Return the conditional means and variances, and the given values' distance."""
    seen = np.isfinite(values)
    resid, inverse = (values - mean)[seen], np.linalg.inv(matrix[np.ix_(seen, seen)])
    regression = matrix[:, seen] @ inverse
    variances = np.diag(matrix - regression @ matrix[seen])
    return mean + regression @ resid, variances, resid @ inverse @ resid


def new_subject():
    """Make a subject who misses a visit, and lacks some responses at the others."""
    values = np.array(
        [[0.3, np.nan, -1.0], [np.nan] * 3, [1.2, 0.4, np.nan], [np.nan, 2.0, np.nan]]
    )
    covariates = {"id": -1, "t": TIMES, "dose": [1.0, 0.5, 2.0, 1.5], "site": -1}
    return pd.DataFrame(values, columns=LABELS).assign(**covariates)


CASES = [
    (structure, feature)
    for structure in STRUCTURES
    for feature in FEATURES
    if feature != "random" or structure not in ("separable", "unstructured")
]


@pytest.mark.parametrize(("structure", "feature"), CASES)
@pytest.mark.slow_except(
    "mcd-plain", "ar1-random", "ma-t", "acd-weights", "unstructured-plain"
)
def test_a_forecast_is_the_conditional_normal(structure, feature):
    result, subject = fit(structure, feature), new_subject()
    weights = subject.dose.to_numpy() if feature == "weights" else None
    values = subject[LABELS].to_numpy().ravel()
    mean, variance, distance = conditional(
        means(result, TIMES).ravel(),
        scale_matrix(result, structure, weights=weights),
        values,
    )
    if feature == "t":
        variance = variance * (6 + distance) / (6 + np.isfinite(values).sum() - 2)
    rows = subject.drop(columns=LABELS)
    found = result.get_prediction(rows, given=subject)
    assert list(found.predicted_mean.columns) == LABELS
    assert_allclose(found.predicted_mean.to_numpy().ravel(), mean, atol=1e-9)
    spread = found.se_obs**2 - found.se_mean**2
    assert_allclose(spread.to_numpy().ravel(), variance, atol=1e-9)
    assert_frame_equal(result.predict(rows, given=subject), found.predicted_mean)


@pytest.mark.parametrize("structure", ["ar1", "mcd"])
def test_long_data_are_forecast_row_by_row(structure):
    subject = new_subject()
    rows = long_data(subject, seed=1)
    found = fit(structure, is_long=True).get_prediction(rows, given=rows)
    wide = fit(structure).get_prediction(subject, given=subject).summary_frame()
    cells = list(zip(np.searchsorted(TIMES, rows.t), rows.param, strict=True))
    assert found.predicted_mean.index.equals(rows.index)
    assert_allclose(found.summary_frame(), wide.loc[cells], atol=1e-5)


@pytest.mark.parametrize("structure", ["mcd", "ma", "acd"])
def test_without_a_schedule_a_forecast_counts_visits_and_not_rows(structure):
    result, subject = fit(structure, schedule=False), new_subject()
    # A distant visit is reached through those in between.
    first = subject[:1]
    values = np.append(first[LABELS], np.full(9, np.nan))
    matrix = scale_matrix(result, structure)
    expected = conditional(means(result, TIMES).ravel(), matrix, values)[0]
    assert_allclose(result.predict(subject[3:], given=first).iloc[0], expected[-3:])
    # A visit with a given response is one of the subject's own, as it is in the fit.
    own = subject.iloc[[0, 3]]
    matrix = scale_matrix(result, structure, own.t.to_numpy())
    values = own[LABELS].to_numpy().ravel()
    expected = conditional(means(result, own.t).ravel(), matrix, values)[0]
    assert_allclose(result.predict(own, given=own).to_numpy().ravel(), expected)


def test_irregular_visits_have_the_typical_gap_of_visits():
    data = WIDE.assign(t=WIDE.t + np.random.default_rng(0).uniform(0, 0.2, len(WIDE)))
    result = jmcm.joint_model("mvbind(a, b, c) ~ t", data, **KEYS).fit()
    first, times = new_subject()[:1], np.array([0.0, 1.1, 2.2])
    values = np.append(first[LABELS], np.full(6, np.nan))
    matrix = scale_matrix(result, "mcd", times)
    expected = conditional(means(result, times).ravel(), matrix, values)[0]
    found = result.predict({"id": -1, "t": 2.2}, given=first)
    assert_allclose(found.iloc[0], expected[-3:])


def test_given_may_lack_some_responses_but_not_all():
    result, subject = fit("ar1"), new_subject()
    assert_frame_equal(
        result.predict(subject, given=subject.drop(columns="c")),
        result.predict(subject, given=subject.assign(c=np.nan)),
    )
    with pytest.raises(ValueError, match="given= has no responses"):
        result.predict(subject, given=subject.drop(columns=LABELS))


def test_a_censored_response_informs_the_forecast_of_another():
    data = LONG[LONG.param != "c"].dropna(subset="y")
    is_low = (data.param == "a") & (data.y < -1.2)
    data = data.assign(
        y=data.y.mask(is_low, -1.2), side=np.where(is_low, "left", "none")
    )
    result = jmcm.joint_model(
        "y ~ t",
        data,
        responses="param",
        censored="side",
        structure="independence",
        **KEYS,
    ).fit()
    given = {"id": 0, "t": 0.0, "param": "a", "y": -1.2, "side": "left"}
    found = result.predict({"id": 0, "t": 0.0, "param": "b"}, given=given)
    matrix, mean = result.covariance(times=[0.0]).to_numpy(), means(result, [0.0])[0]
    sd = np.sqrt(matrix[0, 0])
    below = sd * stats.truncnorm(-np.inf, (-1.2 - mean[0]) / sd).mean()
    assert_allclose(found, mean[1] + matrix[0, 1] / sd**2 * below, atol=2e-3)
    assert result.resid.index.equals(data.index)
    assert result.simulate(rng=0).index.equals(data.index)


def test_effects_of_clusters_enter_a_forecast():
    data = WIDE.copy()
    data[LABELS] += np.random.default_rng(1).standard_normal((25, 3))[data.site]
    result = jmcm.joint_model(
        "mvbind(a, b, c) ~ t",
        data,
        structure="ar1",
        clusters="site",
        cluster_random="1",
        **KEYS,
    ).fit()
    first = new_subject()
    both = pd.concat([first, first.assign(id=-2, a=np.nan, b=1.0)], ignore_index=True)
    own = by_hand.kronecker(result.params, "ar1", TIMES)
    matrix = linalg.block_diag(own, own) + np.kron(np.ones((8, 8)), result.cov_cluster)
    values = both[LABELS].to_numpy().ravel()
    expected = conditional(means(result, both.t).ravel(), matrix, values)[0]
    assert_allclose(result.predict(both, given=both).to_numpy().ravel(), expected)
    sd = result.predict({"t": 0.0}, component="sd")
    assert_allclose(sd.iloc[0], np.sqrt(matrix.diagonal()[:3]))


@pytest.mark.parametrize("structure", ["ar1", "mcd"])
def test_predicted_effects_and_curves_are_the_blups(structure):
    result = fit(structure, "random")
    rows = WIDE[WIDE.id == 3].set_index("t").reindex(TIMES)
    values = rows[LABELS].to_numpy().ravel()
    seen, matrix = np.isfinite(values), scale_matrix(result, structure)
    cross = np.tile(result.cov_re, 4)[:, seen]
    resid = (values - means(result, TIMES).ravel())[seen]
    effects = cross @ np.linalg.solve(matrix[np.ix_(seen, seen)], resid)
    assert_allclose(result.random_effects.loc[3], effects, atol=1e-9)
    own = WIDE[WIDE.id == 3]
    curve = result.get_prediction(own, component="subject", given=own)
    assert_allclose(curve.predicted_mean, means(result, own.t) + effects, atol=1e-9)
    assert (curve.se_mean.to_numpy() >= result.random_effects_se.loc[3].values).all()
    assert_allclose(
        result.fittedvalues_subject.loc[own.index],
        curve.predicted_mean.where(own[LABELS].notna()),
    )


@pytest.mark.parametrize("structure", ["ar1", "mcd"])
def test_fitted_values_and_residuals_keep_the_rows_and_the_gaps(structure):
    data = WIDE.sample(frac=1, random_state=0)
    data = data.set_axis(data.id % 7)  # which repeats
    result = jmcm.joint_model(
        "mvbind(a, b, c) ~ t", data, structure=structure, schedule=True, **KEYS
    ).fit()
    used = data.dropna(subset=LABELS, how="all")
    expected = used[LABELS].to_numpy() - means(result, used.t)
    assert result.resid.index.equals(used.index)
    assert_allclose(result.resid, expected)
    assert_allclose(result.resid_pearson, expected)
    assert_allclose(result.fittedvalues + result.resid, used[LABELS])
    assert_allclose(result.model.endog, used[LABELS])
    assert_frame_equal(result.predict(), result.fittedvalues)
    table = result.get_prediction().summary_frame()
    assert table.index.equals(result.model.exog.index)
    assert_allclose(table["mean"], result.model.exog @ result.mean_params)
    assert_allclose(table["mean_ci_upper"] - table["mean"], 1.959964 * table["mean_se"])

    is_own = (used.id == 3).to_numpy()
    order = np.argsort(used.t[is_own].to_numpy())
    resid = expected[is_own][order].ravel()
    root = np.linalg.cholesky(result.covariance(3))
    whitened = result.resid_normalized[is_own].to_numpy()[order].ravel()
    seen = np.isfinite(resid)
    assert_allclose(whitened[seen], np.linalg.solve(root, resid[seen]))


def test_long_fitted_values_are_those_of_the_rows_as_given():
    result, used = fit("ar1", is_long=True), LONG.dropna(subset="y")
    expected = means(result, used.t)[np.arange(len(used)), used.param.map(LABELS.index)]
    assert result.fittedvalues.index.equals(used.index)
    assert_allclose(result.fittedvalues, expected)
    assert_allclose(result.predict(used), expected)
    with pytest.raises(ValueError, match="'d'"):
        result.predict({"t": 0, "param": "d"})


def test_new_rows_may_be_polars_or_incomplete_and_need_no_valid_response():
    data = WIDE.assign(a=np.exp(WIDE.a))
    result = jmcm.joint_model(
        "mvbind(log(a), b) ~ t", pl.from_pandas(data), structure="ar1", **KEYS
    ).fit()
    found = result.predict(pl.DataFrame({"t": [1.0, None], "a": [0.0, -1.0]}))
    assert list(found.columns) == ["log(a)", "b"]
    assert found.notna().to_numpy().tolist() == [[True, True], [False, False]]
    own = data[data.id == 3].reset_index(drop=True)
    forecast = result.predict(pl.from_pandas(own), given=pl.from_pandas(own))
    assert_allclose(forecast["log(a)"][own.a.notna()], np.log(own.a.dropna()))


def test_predictions_survive_a_pickle():
    found = fit("ar1").get_prediction({"t": [0, 1]})
    again = pickle.loads(pickle.dumps(found))
    assert_frame_equal(again.summary_frame(), found.summary_frame())
    assert (again.conf_int(simultaneous=True)[1] > found.conf_int()[1]).all()


@pytest.mark.parametrize(("structure", "feature"), CASES)
@pytest.mark.slow_except("mcd-plain", "ar1-random", "ma-t", "unstructured-plain")
def test_totals_are_those_of_the_dense_covariance(structure, feature):
    result = fit(structure, feature)
    matrix = scale_matrix(result, structure) * (1.5 if feature == "t" else 1)
    sd = np.sqrt(matrix.diagonal())
    assert_allclose(result.predict({"t": TIMES}, component="sd"), sd.reshape(4, 3))
    first, second = np.triu_indices(4)
    rows = {"t": TIMES[first], "lag": TIMES[second] - TIMES[first]}
    found = result.predict(rows, component="correlation")
    expected = (matrix / np.outer(sd, sd)).reshape(4, 3, 4, 3)[first, :, second]
    assert list(found.columns) == PAIRS
    assert_allclose(found, expected.reshape(-1, 9), atol=1e-10)


@pytest.mark.parametrize("structure", ["ar1", "mcd"])
def test_totals_without_a_schedule_follow_the_usual_visits(structure):
    complete = wide_data(missing=0.0)
    complete.loc[::5, "b"] = np.nan
    result = jmcm.joint_model(
        "mvbind(a, b, c) ~ t", complete, structure=structure, **KEYS
    ).fit()
    table = result.get_covariance().summary_frame()
    rows = pd.DataFrame(
        {
            "t": [2.5, 1.0, 0.0, 0.0],
            "lag": [0.0, 2.0, 0.0, 2.5],
            "response": ["a -> c", "b -> a", "b -> c", "c"],
        }
    )
    found = result.get_prediction(rows, component="correlation").summary_frame()
    names = rows.response.replace("c", "c -> c")
    cells = zip(rows.t, rows.t + rows.lag, names, strict=True)
    expected = table.loc[[("correlation", *cell) for cell in cells]]
    assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-5)
    sd = result.get_prediction({"t": TIMES}, component="sd").summary_frame()
    assert_allclose(sd.iloc[:, :2], table.loc["sd"].iloc[:, :2], rtol=1e-5)
    assert_allclose(sd["mean"] ** 2, np.diag(scale_matrix(result, structure)))
    assert_allclose(result.predict(component="sd").iloc[1], sd["mean"][1])


def test_a_correlation_at_one_visit_has_the_parameters_own_error():
    result = fit("ar1", is_long=True)
    row = {"t": 0.0, "lag": 0.0, "response": "a -> c"}
    found = result.get_prediction(row, component="correlation")
    name = "dependence.corr(a, c)"
    assert_allclose(found.predicted_mean, result.params[name])
    assert_allclose(found.se_mean, result.bse[name], rtol=1e-5)
    own = result.predict({"t": 0, "lag": 2, "param": "b"}, component="correlation")
    assert_allclose(own, result.params["dependence.rho"] ** 2)
    with pytest.raises(ValueError, match="a -> d"):
        result.predict(row | {"response": "a -> d"}, component="correlation")


@pytest.mark.parametrize("structure", ["ar1", "separable", "unstructured"])
def test_a_parametric_dependence_is_the_correlation(structure):
    result, (first, second) = fit(structure), np.triu_indices(4)
    rows = {"earlier(t)": TIMES[first], "later(t)": TIMES[second]}
    expected = result.correlation().to_numpy().reshape(4, 3, 4, 3)[first, :, second]
    found = result.predict(rows, component="dependence")
    assert expected.min() < 0
    assert_allclose(found, expected.reshape(-1, 9))
    own = result.predict(component="dependence").loc[3]
    matrix = result.correlation(3).to_numpy()
    assert_allclose(own, matrix[np.tril_indices(len(matrix), -1)])
    listed = result.predict(new_subject(), component="dependence")
    assert_allclose(listed, result.correlation().to_numpy()[np.tril_indices(12, -1)])


def test_a_formula_gives_the_coefficients_of_each_pair():
    result = jmcm.joint_model(
        "mvbind(a, b, c) ~ t", WIDE, dependence="lag", **KEYS
    ).fit()
    level, slope = (
        result.params[[f"dependence.response[{pair}]{end}" for pair in PAIRS]].values
        for end in ("", ":lag")
    )
    found = result.predict({"lag": [1.0, 2.5]}, component="dependence")
    assert_allclose(found, level + np.outer([1.0, 2.5], slope))
    fitted = result.predict(component="dependence").reset_index()
    code = fitted.response.map(PAIRS.index).to_numpy()
    lags = fitted.later - fitted.earlier
    assert (lags > 0).all()
    assert_allclose(fitted.dependence, level[code] + slope[code] * lags)
    with pytest.raises(ValueError, match="links different visits"):
        result.predict({"lag": 0.0}, component="dependence")


def test_the_default_dependence_describes_only_the_previous_visit():
    result = fit("mcd")
    expected = result.params[[f"dependence.response[{pair}]" for pair in PAIRS]]
    assert_allclose(
        result.predict({"step": 1}, component="dependence").iloc[0], expected
    )
    listed = result.predict(new_subject(), component="dependence")
    assert len(listed) == 3 * 9
    for row in ({"step": 2}, {"lag": 2.0}, {"earlier(t)": 0.0, "later(t)": 2.5}):
        with pytest.raises(ValueError, match="only the previous visit"):
            result.predict(row, component="dependence")


def test_the_variance_has_a_column_for_each_response():
    result = fit("mcd")
    later = by_hand.by_response(result.params, "variance.response[{}]")
    first = by_hand.by_response(result.params, "variance.response[{}]:first[T.True]")
    expected = np.exp([later + first, later])
    assert_allclose(result.predict({"t": [0, 1]}, component="variance"), expected)
    found = fit("mcd", schedule=False).predict(new_subject()[:2], component="variance")
    assert found.shape == (2, 3)
    assert (found.iloc[0] != found.iloc[1]).all()


@pytest.mark.parametrize("structure", ["ar1", "unstructured", "mcd"])
def test_draws_have_the_fitted_moments(structure):
    result = fit(structure)
    draws = result.simulate({"id": 0, "t": TIMES}, n_draws=20_000, rng=0)
    assert list(draws[0].columns) == LABELS
    flat = draws.to_numpy().reshape(4, -1, 3).swapaxes(0, 1).reshape(-1, 12)
    assert_allclose(flat.mean(axis=0), means(result, TIMES).ravel(), atol=0.05)
    assert_allclose(np.cov(flat.T), scale_matrix(result, structure), atol=0.1)
    own = result.simulate(rng=0)
    assert_frame_equal(own.isna(), result.resid.isna())
    assert_allclose(result.model.simulate(result.params, rng=0), own, atol=1e-8)


def test_the_bootstrap_gives_bands_for_each_response():
    result = fit("ar1")
    boot = result.bootstrap(8, rng=0)
    band = boot.band({"t": [0.0]})
    names = [f"mean.response[{label}]" for label in LABELS]
    assert band.index.tolist() == [(0, label) for label in LABELS]
    assert_allclose(band["mean_se"], boot.bse[names])
    across = boot.band({"t": 0.0, "lag": 0.0}, component="correlation")
    assert_allclose(
        across.loc[(0, "a -> b"), "mean_se"], boot.bse["dependence.corr(a, b)"]
    )
    assert boot.band().index.equals(result.model.exog.index)


def test_the_variogram_pairs_each_response_with_itself():
    result = fit("ar1")
    table = result.variogram().loc["b"].set_index("lag")
    resid = WIDE.assign(b=result.resid.b).pivot(index="id", columns="t", values="b")
    halves = (resid[3.0] - resid[0.0]).dropna() ** 2 / 2
    variance = np.exp(result.params["variance.response[b]"])
    fitted = variance * (1 - result.params["dependence.rho"] ** 3)
    assert_allclose(table.loc[3.0], [len(halves), halves.mean(), fitted])
    assert len(result.plot_variogram().axes) == 3


def test_cross_validation_keeps_the_errors_of_the_responses_apart():
    found = jmcm.cross_validate(fit("ar1"), 3, rng=0)
    fold, squares, llf = WIDE.id.map(found.by_subject.fold), [], 0.0
    for number in range(3):
        held, others = WIDE[fold == number], WIDE[fold != number]
        refit = jmcm.joint_model(
            "mvbind(a, b, c) ~ t", others, structure="ar1", **KEYS
        ).fit()
        squares.append((held[LABELS] - refit.predict(held)) ** 2)
        llf += by_hand.log_likelihood(refit, held, "ar1")
    assert_allclose(found.by_response.mspe, pd.concat(squares).mean(), rtol=1e-5)
    assert_allclose(found.llf, llf, rtol=1e-6)
    assert np.isnan([found.press, found.mspe, found.covariance_error]).all()


def test_a_smooth_term_is_split_for_each_response():
    result = jmcm.joint_model(
        "mvbind(a, b) ~ ps(dose)", WIDE, structure="ar1", **KEYS
    ).fit()
    rows, term = {"dose": [0.7, 1.5]}, "ps(dose, by=response)"
    parts = result.anova_components(rows, component="mean")
    assert parts.index.tolist() == [(0, "a"), (0, "b"), (1, "a"), (1, "b")]
    assert_allclose(parts.sum(axis=1), result.predict(rows, term=term).values.ravel())


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("centiles", [{"t": 0}]),
        ("z_scores", []),
        ("anova_norms", []),
        ("plot_centiles", []),
        ("sensitivity", ["arm", "x"]),
        ("impute", ["last_mean"]),
    ],
)
def test_what_needs_one_response_is_refused_by_name(name, arguments):
    with pytest.raises(
        ValueError, match=rf"{name}\(\).* cannot take several responses"
    ):
        getattr(fit("ar1"), name)(*arguments)

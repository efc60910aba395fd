import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import dense
from tests.samples import STRUCTURES, balanced, build, fit, irregular


def test_each_component_on_new_data(data):
    result = fit(data, "y ~ x", link="log")
    covariance, z = result.cov_params().to_numpy(), 1.959963985
    design = np.array([[1, 0.5], [1, 2.0]])
    for place, (component, name) in enumerate(
        [("mean", "x"), ("variance", "t"), ("dependence", "lag")]
    ):
        part = slice(2 * place, 2 * place + 2)
        linear = design @ result.params.iloc[part]
        sd = np.sqrt(np.diag(design @ covariance[part, part] @ design.T))
        rows = pd.DataFrame({name: design[:, 1]}, index=["p", "q"])
        frame = result.get_prediction(
            rows, component=component, linear=True
        ).summary_frame()
        assert list(frame.index) == ["p", "q"]
        assert_allclose(
            frame, np.column_stack([linear, sd, linear - z * sd, linear + z * sd])
        )
        natural = result.get_prediction(rows, component=component).summary_frame()
        transform = np.positive if component == "dependence" else np.exp
        assert_allclose(natural.mean_ci_upper, transform(frame.mean_ci_upper))
        assert_allclose(result.predict(rows, component=component), transform(linear))


def test_a_row_with_a_missing_value_is_nan(data):
    result, rows = fit(data), data.head(3).copy()
    rows.loc[1, "x"] = np.nan
    assert_allclose(result.predict(rows), result.fittedvalues.head(3) * [1, np.nan, 1])
    assert result.get_prediction(rows).summary_frame().loc[1].isna().all()
    assert result.predict(rows.iloc[:0]).empty


def test_pairs_can_be_given_in_several_ways(data):
    result = fit(data, dependence="lag + mid + arm")
    expected = result.predict(component="dependence")
    pd.testing.assert_series_equal(
        result.predict(data, component="dependence"), expected
    )
    _, later, earlier = expected.index[0]
    for pair in (
        {"lag": later - earlier, "mid": (later + earlier) / 2},
        {"later(t)": later, "earlier(t)": earlier},
    ):
        assert_allclose(
            result.predict({"arm": ["b"]} | pair, component="dependence"),
            expected.iloc[0],
        )
    with pytest.raises(ValueError, match="'mid' is missing"):
        result.predict({"lag": [1], "arm": "a"}, component="dependence")


def test_parametric_correlation_by_lag(data):
    result = fit(data, structure="ar1")
    band = result.get_prediction({"lag": [1.0, 2.0]}, component="dependence")
    rho, sd = result.params["dependence.rho"], result.bse["dependence.rho"]
    assert_allclose(
        [band.predicted_mean, band.se_mean], [[rho, rho**2], [sd, 2 * rho * sd]]
    )


def test_one_term(data):
    result = fit(data)
    share = result.get_prediction(data, term="x")
    assert_allclose(share.predicted_mean, data.x * result.params["mean.x"], atol=1e-12)
    assert_allclose(share.se_mean, data.x.abs() * result.bse["mean.x"], atol=1e-12)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_forecasts_are_the_gaussian_formula(data, structure):
    result = fit(data, "y ~ x", structure)
    history = data[data.id == 1].assign(id="new").iloc[::-1]
    times = [history.t.max() + 0.5, history.t.max() - 0.3, 1.0]
    rows = pd.DataFrame({"id": ["new", "new", "other"], "t": times, "x": [1.0, -1, 0]})
    band = result.get_prediction(rows, given=history)
    for place, row in rows.iterrows():
        own = history[history.id == row.id]
        visits = pd.concat([own, rows.loc[[place]]]).sort_values("t")
        subject = visits[["t", "x", "y"]].to_numpy().T
        mean, covariance = dense.Dense(data, structure).moments(
            result.params.to_numpy(), subject
        )
        seen = visits.y.notna().to_numpy()
        weights = np.linalg.solve(
            covariance[np.ix_(seen, seen)], covariance[seen, ~seen]
        )
        forecast = mean[~seen] + weights @ (subject[2] - mean)[seen]
        noise = covariance[~seen, ~seen] - weights @ covariance[seen, ~seen]
        design = np.column_stack([np.ones(len(seen)), subject[1]])
        contrast = design[~seen][0] - weights @ design[seen]
        spread = contrast @ result.cov_params().iloc[:2, :2] @ contrast
        assert_allclose(band.predicted_mean[place], forecast)
        assert_allclose(band.se_obs[place] ** 2, noise + spread)


@pytest.mark.parametrize(
    "model",
    [
        {"dependence": "lag + arm"},
        {"formula": "y ~ ps(t)", "dependence": "ss(lag, mid)"},
        {"formula": "y ~ x + kernel(t, bandwidth=1)"},
        {"formula": "y ~ kernel(t)", "variance": "kernel(t)", "structure": "ar1"},
    ],
)
def test_a_forecast_ignores_what_else_is_asked(data, model):
    result = fit(data, **model)
    grid = pd.DataFrame({"id": 1, "t": np.linspace(0, 5, 80), "x": 0.0, "arm": "b"})
    together = result.get_prediction(grid, given=data).summary_frame()
    alone = result.get_prediction(
        grid.iloc[[41]], given=data[data.id == 1]
    ).summary_frame()
    assert_allclose(together.iloc[[41]], alone)


def test_an_observed_visit_is_its_own_forecast(data):
    band = fit(data).get_prediction(data.head(5), given=data)
    assert_allclose(band.predicted_mean, data.y.head(5))
    assert_allclose(band.se_obs, 0, atol=1e-12)


@pytest.mark.parametrize("structure", ["mcd", "hpc", "arma11"])
def test_prediction_intervals_cover(structure):
    data = balanced(1500, size=5)
    params = [5, 0.4, 0.1, 0.2, *dense.DEPENDENCE[structure]]
    data["y"] = build(data, "~ x", structure).simulate(params, rng=3)
    result, new = fit(data[data.id < 300], "y ~ x", structure), data[data.id >= 300]
    is_hidden = new.t == np.where(new.id % 2, 5.0, 2.5)
    band = result.get_prediction(
        new[is_hidden].drop(columns="y"), given=new[~is_hidden]
    )
    limits = band.conf_int(obs=True)
    assert 0.93 < new.y[is_hidden].between(limits[0], limits[1]).mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_covariance_and_residuals_of_a_subject(data, structure):
    result, rows = fit(data, "y ~ x", structure), data[data.id == 1]
    subject = rows[["t", "x", "y"]].to_numpy().T
    mean, covariance = dense.Dense(data, structure).moments(
        result.params.to_numpy(), subject
    )
    assert_allclose(result.covariance(1), covariance, atol=1e-12)
    assert list(result.correlation(1).index) == list(rows.t)
    assert_allclose(np.diag(result.correlation(1)), 1)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), rows.y - mean)
    assert_allclose(result.resid_normalized[rows.index], whitened)
    with pytest.raises(ValueError, match="Unknown subject 99"):
        result.covariance(99)


def test_simulation_has_the_fitted_moments():
    data = irregular().sample(frac=1, random_state=0)
    result, rows = fit(data, structure="acd"), data[data.id == 1].sort_values("t")
    for draws in (
        result.simulate(n_draws=20_000, rng=0),
        result.simulate(rows, n_draws=20_000, rng=0),
    ):
        assert_allclose(
            draws.loc[rows.index].mean(axis=1),
            result.fittedvalues[rows.index],
            atol=0.05,
        )
        assert_allclose(np.cov(draws.loc[rows.index]), result.covariance(1), atol=0.1)
    assert result.simulate(rng=1).equals(result.simulate(rng=np.random.default_rng(1)))

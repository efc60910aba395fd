"""Centiles and z-scores, against dense formulas and simulated subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcm
from tests.latent_samples import KINDS, latent_data, latent_model
from tests.samples import ALL_STRUCTURES, balanced, build, irregular, with_gaps

Q = [0.05, 0.5, 0.9]
MODELS = {
    **{name: {"structure": name} for name in ALL_STRUCTURES},
    "slope": {"structure": "ar1", "random": "t"},
    "t": {"structure": "hpc", "dist": "t", "nu": 5},
    "t mcd": {"structure": "mcd", "dist": "t", "nu": 5},
    "weights": {"structure": "ar1", "weights": "w"},
    "smooth": {"structure": "mcd", "variance": "ps(t)", "dependence": "ps(lag)"},
    "clusters": {"structure": "ar1", "clusters": "site", "cluster_random": "1"},
}


@pytest.mark.parametrize("name", MODELS)
def test_scores_and_centiles_follow_from_the_covariance(name):
    data = with_gaps().assign(w=lambda d: 1 + d.id % 2, site=lambda d: d.id % 15)
    data["y"] += data.site / 5
    result, nu = (
        build(data, schedule=True, **MODELS[name]).fit(),
        MODELS[name].get("nu", np.inf),
    )
    rows = data[data.id == data.groupby("id").size().eq(4).idxmax()]
    scale = result.covariance(at={"w": rows.w.iloc[0]}, times=rows.t).to_numpy() * (
        1 - 2 / nu
    )
    mean, sd = result.predict(rows).to_numpy(), np.sqrt(scale.diagonal())
    expected = mean[:, None] + sd[:, None] * stats.t.ppf(Q, nu)
    assert_allclose(
        result.centiles(rows.drop(columns=["id", "y", "site"]), Q), expected
    )
    assert_allclose(
        result.z_scores(rows), stats.norm.ppf(stats.t.cdf((rows.y - mean) / sd, nu))
    )

    whitened, count = (
        np.linalg.solve(np.linalg.cholesky(scale), rows.y - mean),
        np.arange(4),
    )
    spread = (1 + (np.cumsum(whitened**2) - whitened**2) / nu) / (1 + count / nu)
    scores = stats.norm.ppf(stats.t.cdf(whitened / spread**0.5, nu + count))
    assert_allclose(
        result.z_scores(data.sample(frac=1, random_state=0), conditional=True)[
            rows.index
        ],
        scores,
    )
    forecast = result.centiles(rows[3:], stats.norm.cdf(scores[3]), given=rows[:3])
    assert forecast.iloc[0, 0] == pytest.approx(rows.y.iloc[3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "variance"),
    [("mcd", "t"), ("ma", "t"), ("acd", "t"), ("hpc", "first")],
)
def test_a_new_subject_has_the_earlier_visits_of_the_fitted_ones(structure, variance):
    result = build(irregular(300), "y ~ t", structure, variance=variance).fit()
    new = irregular(900, seed=1)
    scores = result.z_scores(new.assign(y=result.simulate(new, rng=0)))
    for part in (scores[new.t < 1.5], scores[new.t > 3.5]):
        assert (part.abs() < 1.645).mean() == pytest.approx(0.9, abs=0.025)


def test_on_common_visits_the_earlier_ones_are_all_of_them():
    result = build(balanced(), "y ~ t").fit()
    times = result.covariance().index
    width = (
        result.centiles({"t": times}, stats.norm.cdf([0, 1])).diff(axis=1).iloc[:, 1]
    )
    assert_allclose(width**2, np.diag(result.covariance()))


@pytest.mark.parametrize("kind", ["scale", "serial scale", "censored mixed"])
def test_centiles_of_mixtures_are_those_of_simulated_subjects(kind):
    data, result = latent_data(kind), latent_model(kind).fit("ml")
    rows, response = data[data.id == 1], KINDS[kind][0]
    draws = result.simulate(rows, n_draws=40_000, rng=0).to_numpy()
    below = (
        draws[..., None] < result.centiles(rows, [0.01, 0.3, 0.95]).to_numpy()[:, None]
    )
    assert_allclose(below.mean(axis=(0, 1)), [0.01, 0.3, 0.95], rtol=0.05, atol=0.001)

    scores = result.z_scores(data[data.id < 9], conditional=True)
    assert scores.isna().equals(
        (data.side[scores.index] == "left") & (kind == "censored mixed")
    )
    for row in scores.dropna().index[-3:]:
        earlier = data[(data.id == data.id[row]) & (data.t < data.t[row])]
        found = result.centiles(
            data.loc[[row]], stats.norm.cdf(scores[row]), given=earlier
        )
        assert found.iloc[0, 0] == pytest.approx(data[response][row], abs=0.01)


def test_a_transformed_response_is_undone(data):
    data = data.assign(size=np.exp(data.y) - 1, x=data.x.mask(data.index == 3))
    plain, logged = (
        build(data, f"{y} ~ t + x", "ar1").fit() for y in ("y", "log(size + 1)")
    )
    assert_allclose(logged.centiles(data), np.expm1(plain.centiles(data)), rtol=1e-6)
    assert_allclose(logged.z_scores(), plain.z_scores(data).dropna(), atol=1e-6)
    assert plain.centiles(data).loc[3].isna().all()


def test_each_category_has_a_chart_with_its_own_subjects(data):
    result = build(data, "y ~ t + arm", "hpc").fit()
    charts = result.plot_centiles([4, 7], q=[0.1, 0.9]).axes
    assert [ax.get_title() for ax in charts] == ["arm = a", "arm = b", "arm = c"]
    assert [len(ax.lines) for ax in charts] == [3, 5, 3]
    times, upper = charts[1].lines[2].get_data()
    assert_allclose(upper, result.centiles({"t": times, "arm": "b"}, 0.9)[0.9])


def test_what_has_no_centiles_is_refused(data):
    for method in ("ml", "gee"):
        with pytest.raises(ValueError, match="continuous response"):
            latent_model("copula poisson").fit(method).centiles(data)
    result = build(data, variance="x").fit()
    with pytest.raises(ValueError, match="'x' at its earlier visits"):
        result.centiles(data)
    with pytest.raises(ValueError, match="'x' changes within subjects"):
        result.plot_centiles()
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.centiles(data, [3, 97])


@pytest.mark.parametrize("structure", ["independence", "ar1"])
def test_a_first_visit_has_its_own_variance_under_a_parametric_correlation(structure):
    children = jmcm.datasets.load_orthodont()
    keys = {
        "groups": "child",
        "time": "age",
        "variance": "first",
        "structure": structure,
    }
    result = jmcm.joint_model("distance ~ age", children, **keys).fit()
    limits = result.centiles({"age": [8, 12]}, q=[0.5, 0.975]).to_numpy()
    later, first = result.variance_params
    expected = 1.959964 * np.exp(np.array([later + first, later]) / 2)
    assert_allclose(np.diff(limits)[:, 0], expected, rtol=1e-6)

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

import jmcm
from jmcm.solvers.kernel.sums import kernel_sums
from tests.samples import assert_same_fit, balanced, build, fit, irregular

VARYING = "y ~ x + kernel(t, bandwidth=1.2) + kernel(t, by=w)"
FAN_WU = {"structure": "arma11", "variance": "kernel(t, bandwidth=2)"}


def weights(targets, sources, bandwidth, shape="epanechnikov"):
    squares = (
        np.subtract.outer(np.asarray(targets), np.asarray(sources)) / bandwidth
    ) ** 2
    return np.exp(-squares / 2) if shape == "gaussian" else np.maximum(1 - squares, 0)


def smoother(t, varying, bandwidth, mask=1):
    rows = []
    for nearness, own in zip(weights(t, t, bandwidth) * mask, varying, strict=True):
        rows.append(
            own
            @ np.linalg.solve((varying.T * nearness) @ varying, varying.T * nearness)
        )
    return np.array(rows)


def with_w(data, binary=False):
    w = np.random.default_rng(5).standard_normal(len(data))
    w = w > 0 if binary else w
    return data.assign(w=w, y=data.y + np.cos(data.t) * w)


@pytest.mark.parametrize("shape", ["epanechnikov", "gaussian"])
@pytest.mark.parametrize("bandwidth", [0.03, 0.7, 40])
def test_fast_sums_are_the_dense_ones(shape, bandwidth):
    rng = np.random.default_rng(0)
    sources, targets = (
        2000 + np.sort(rng.uniform(0, 9, 400)),
        2000 + rng.uniform(-1, 10, 90),
    )
    values = rng.standard_normal((400, 2))
    expected = weights(targets, sources, bandwidth, shape) @ values
    assert_allclose(
        kernel_sums(sources, values, targets, bandwidth, shape), expected, atol=1e-10
    )


def test_working_independence_row_of_chens_table_6(cd4):
    formula = "sqrt(cd4) ~ age + packs + drugs + sex + cesd"
    formula += " + kernel(time, bandwidth=0.25, shape='gaussian')"
    result = fit(cd4, formula, "independence", time="time", variance="1")
    printed = np.array([0.0148, 0.973, 1.084, -0.0702, -0.0323])
    assert (np.abs(result.mean_params - printed) < [5e-5, 5e-4, 5e-4, 5e-5, 5e-5]).all()
    assert_allclose(
        fit(cd4, formula, time="time", variance="1").initial_params, result.mean_params
    )


def test_each_step_of_fan_and_wu(data):
    data = with_w(data)
    result = build(data, VARYING, **FAN_WU).fit(iterate=False)
    varying, (x, y) = (
        np.column_stack([np.ones(len(data)), data.w]),
        data[["x", "y"]].to_numpy().T,
    )
    order = np.argsort(data.t.to_numpy())
    windows = np.lib.stride_tricks.sliding_window_view(order, 3)
    dx, dy = np.array(
        [null_space(varying[w].T)[:, 0] @ np.c_[x[w], y[w]] for w in windows]
    ).T
    assert_allclose(result.initial_params["x"], dx @ dy / (dx @ dx))

    rest = np.eye(len(data)) - smoother(data.t, varying, 1.2)
    squares = (rest @ (y - x * result.initial_params["x"])) ** 2
    variance = smoother(data.t, varying[:, :1], 2) @ squares
    assert_allclose(result.predict(component="variance"), variance)

    precision = np.linalg.inv(block_diag(*(result.covariance(i) for i in range(60))))
    weighted = precision @ rest @ x
    assert_allclose(
        result.mean_params["x"], weighted @ rest @ y / (weighted @ rest @ x)
    )
    assert_allclose(result.resid, rest @ (y - x * result.mean_params["x"]), atol=1e-10)

    standardized = data.assign(
        y=rest @ (y - x * result.initial_params["x"]) / np.sqrt(variance)
    )
    quasi = fit(standardized, "y ~ 0", "arma11", variance="0")
    assert_allclose(result.dependence_params, quasi.dependence_params, atol=1e-6)


def test_a_parametric_mean_starts_from_least_squares(data):
    result = fit(data, "y ~ x", **FAN_WU)
    assert_allclose(result.initial_params, np.polyfit(data.x, data.y, 1)[::-1])
    assert result.bse.notna().all()


@pytest.mark.parametrize("binary", [False, True])
def test_tied_times_leave_no_trace_of_row_order(binary):
    data = with_w(balanced(), binary)
    data.loc[data.id == 0, "t"] += 0.01  # some rows with no tie, too
    shuffled = data.assign(id=(data.id * 7) % 60).sample(frac=1, random_state=0)
    result, expected = fit(shuffled, VARYING, **FAN_WU), fit(data, VARYING, **FAN_WU)
    assert_same_fit(result, expected)
    assert_allclose(result.initial_params, expected.initial_params)


def test_binary_by_at_irregular_times():
    result = fit(with_w(irregular(400), binary=True), VARYING, **FAN_WU)
    assert abs(result.initial_params["x"] - 0.5) < 0.1
    rows = {"t": [1.5, 3.0], "w": True, "x": 0.0}
    curve = result.get_prediction(rows, term="kernel(t, by=w)")
    assert (
        np.abs(curve.predicted_mean - np.cos(rows["t"])) < 0.15 + 2 * curve.se_mean
    ).all()


def test_bandwidth_by_leaving_subjects_out(data):
    result = fit(data, "y ~ kernel(t)", "ar1", variance="kernel(t)")
    scores = result.bandwidth_cv["mean"]
    assert result.bandwidths["mean"] == scores.idxmin()
    assert result.bandwidths["variance"] == result.bandwidth_cv["variance"].idxmin()
    others = np.not_equal.outer(*[data.id.to_numpy()] * 2)
    predicted = (
        smoother(data.t, np.ones((len(data), 1)), scores.idxmin(), others) @ data.y
    )
    assert_allclose(scores.min(), np.mean((data.y - predicted) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("model", [{"structure": "mcd", "variance": "1"}, FAN_WU])
def test_errors_of_the_curve_match_its_spread(data, model):
    formula, rows = "y ~ x + kernel(t, bandwidth=1)", {"t": [1.0, 2.5, 4.0], "x": 1.0}
    draws = fit(data, formula, **model).simulate(n_draws=120, rng=1)
    values, errors = [], []
    for number, y in draws.items():
        cov_type = ("naive", "robust")[number % 2]
        band = (
            build(data.assign(y=y), formula, **model)
            .fit(cov_type=cov_type)
            .get_prediction(rows)
        )
        values.append(band.predicted_mean)
        errors.append(band.se_mean)
    for half in (errors[::2], errors[1::2]):
        assert_allclose(np.mean(half, axis=0), np.std(values, axis=0), rtol=0.2)


@pytest.mark.slow
def test_bias_reduced_allows_for_the_estimated_variance():
    data = balanced(100, size=8)
    draws = build(data, "~ 0", "ar1").simulate([0, 0.1, 0.9], n_draws=150, rng=0)
    model = {"structure": "ar1", "variance": "kernel(t, bandwidth=2)"}
    models = [build(data.assign(y=y), "y ~ 1", **model) for _, y in draws.items()]
    fits = [model.fit(cov_type="bias_reduced") for model in models]
    spread = np.std([result.params["dependence.rho"] for result in fits])
    assert_allclose(np.mean([r.bse["dependence.rho"] for r in fits]), spread, rtol=0.15)
    assert_allclose(models[0].fit().bse, fits[0].bse, rtol=0.05)
    plain = models[0].fit(iterate=False)
    assert plain.bse["dependence.rho"] < 0.7 * spread
    assert "take the variance curve as known" in plain.summary().as_text()


def test_memory_is_not_quadratic():
    data = with_w(irregular(3000))
    tracemalloc.start()
    fit(data, VARYING, **FAN_WU)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) ** 2 / 20


def test_an_empty_window(data):
    result = fit(data, "y ~ kernel(t, bandwidth=0.5)")
    with pytest.raises(ValueError, match=r"window at 9 .* has no data"):
        result.predict({"t": [9.0]})


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        ("y ~ kernel(t)", {"structure": "hpc"}, "structure='mcd'"),
        ("y ~ kernel(t)", {"structure": "ar1"}, r"variance='kernel\(t\)'"),
        ("y ~ kernel(t) + kernel(t, by=x)", {}, "No kernel method"),
        ("y ~ x", {"variance": "kernel(t)"}, "No kernel method"),
        ("y ~ x", {"dependence": "kernel(lag)"}, r"Use ps\(lag\)"),
        ("y ~ kernel(t)", {"link": "log"}, "identity link"),
        ("y ~ kernel(t)", {"variance": "ps(t)"}, "cannot be combined"),
        ("y ~ kernel(t) + kernel(x)", {}, "same variable"),
        ("y ~ t + kernel(t)", {}, "aliased with kernel"),
        ("y ~ x + kernel(t, by=x)", {}, "aliased with kernel"),
        ("y ~ kernel(t, bandwidth=-1)", {}, "positive"),
        ("y ~ kernel(t, shape='box')", {}, "'epanechnikov', 'gaussian'"),
    ],
)
def test_refusals(data, formula, model, message):
    with pytest.raises(ValueError, match=message):
        fit(data, formula, **model)


def test_plug_in_bandwidth_agrees_with_kernsmooth(milk):
    """KernSmooth 2.23-20: dpill of the squared deviations from the weekly means."""
    model = {"groups": "cow", "time": "week", "structure": "ar1"}
    found = [
        jmcm.joint_model(
            "protein ~ C(week)",
            milk,
            variance=f"kernel(week, bandwidth='plugin', shape={shape!r})",
            **model,
        )
        .fit()
        .bandwidths["variance"]
        for shape in ("gaussian", "epanechnikov")
    ]
    assert_allclose(found, [0.7067, 0.7067 * 2.214], rtol=0.01)
    with pytest.raises(ValueError, match="for the variance"):
        jmcm.joint_model(
            "protein ~ kernel(week, bandwidth='plugin')",
            milk,
            groups="cow",
            time="week",
        ).fit()

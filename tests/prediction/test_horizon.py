import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm
from tests import dense
from tests.samples import (
    ALL_STRUCTURES,
    SEQUENTIAL_STRUCTURES,
    balanced,
    fit,
    irregular,
    with_gaps,
)


def assert_conditions_on(result, covariance, rows, given, target):
    """`rows` are the visits of `covariance`; the others are positions among them."""
    weights = np.linalg.solve(
        covariance[np.ix_(given, given)], covariance[given, target]
    )
    mean = result.predict(rows).to_numpy()
    expected = mean[target] + weights @ (rows.y - mean).to_numpy()[given]
    found = result.get_prediction(rows.iloc[[target]], given=rows.iloc[given])
    assert_allclose(found.predicted_mean, expected)
    variance = covariance[target, target] - weights @ covariance[given, target]
    assert_allclose(found.se_obs**2 - found.se_mean**2, variance)


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
@pytest.mark.parametrize(("given", "target"), [([0, 2], 4), ([3], 1)])
def test_on_a_schedule_a_forecast_conditions_the_one_covariance(
    structure, given, target
):
    result = fit(with_gaps(), structure=structure, schedule=True)
    rows = balanced(1, size=5)
    assert_conditions_on(result, result.covariance().to_numpy(), rows, given, target)


@pytest.mark.parametrize("structure", SEQUENTIAL_STRUCTURES)
@pytest.mark.parametrize("layout", [balanced, irregular])
def test_without_one_the_visits_between_are_put_in(structure, layout):
    data = layout()
    result, rows = fit(data, "y ~ x", structure), balanced(1).iloc[:6].copy()
    if layout is irregular:
        rows["t"] = np.append(
            0, 0.1 + np.arange(5) * data.groupby("id").t.diff().mean()
        )
    params = result.params.to_numpy()
    t = rows.t.to_numpy()
    covariance = dense.covariance(structure, t, params[2] + params[3] * t, params[4:])
    for target in (2, 5):
        assert_conditions_on(result, covariance, rows, [0, 1], target)
    together = result.predict(rows.iloc[2:], given=rows.iloc[:2])
    assert_allclose(
        together.iloc[-1:], result.predict(rows.iloc[5:], given=rows.iloc[:2])
    )


def coverage(result, given, targets, response):
    limits = result.get_prediction(targets, given=given).conf_int(obs=True)
    return response.between(limits[0], limits[1]).mean()


def test_intervals_five_visits_ahead_cover_under_a_known_model():
    design = pd.DataFrame(
        {"id": np.repeat(range(3300), 10), "t": np.tile(range(10), 3300)}
    )
    model = {"variance": "t", "dependence": "I(1 / lag^2)", "groups": "id", "time": "t"}
    truth = jmcm.joint_model("~ 1", design, **model)
    data = design.assign(y=truth.simulate([2, 0, 0.05, -0.05, 0.8], rng=0))
    result = jmcm.joint_model("y ~ 1", data.query("id < 300"), **model).fit()
    last = data.query("id >= 300 and t == 9")
    assert (
        0.93 < coverage(result, data.query("id >= 300 and t < 5"), last, last.y) < 0.97
    )


@pytest.mark.parametrize("structure", ["mcd", "ma", "acd"])
def test_the_cattles_last_day_from_their_first_five(cattle_a, structure):
    result = jmcm.joint_model(
        "weight ~ poly(day, 8)", cattle_a, variance="poly(day, 3)", structure=structure,
        groups="id", time="day",
    ).fit()  # fmt: skip
    last = cattle_a.query("day == 133")
    assert coverage(result, cattle_a.query("day <= 56"), last, last.weight) >= 0.88


def test_a_mans_last_cd4_count_from_his_first_three(cd4):
    result = jmcm.joint_model(
        "sqrt(cd4) ~ poly(time, 8)", cd4, variance="time", groups="id", time="time"
    ).fit()
    men = cd4.groupby("id").filter(lambda rows: len(rows) >= 8).groupby("id")
    last = men.tail(1)
    assert coverage(result, men.head(3), last, np.sqrt(last.cd4)) >= 0.88


def test_what_cannot_be_allowed_for_is_warned_of():
    data, rows = balanced(), balanced(1)
    result = fit(data, variance="x")
    with pytest.warns(
        EstimationWarning, match="'x' is unknown at the visits"
    ) as caught:
        result.predict(rows.iloc[[5]], given=rows.iloc[:2])
    assert caught[0].filename == __file__
    result.predict(rows.iloc[[2]], given=rows.iloc[:2])
    with pytest.warns(EstimationWarning, match="needs a lag of 9"):
        fit(data).predict(rows.iloc[[5]].assign(t=9), given=rows.iloc[:2])


@pytest.mark.parametrize("structure", ["mcd", "ma", "acd"])
def test_a_short_history_at_irregular_times_is_warned_of(structure):
    data = balanced().assign(t=lambda d: d.t + d.x / 20)
    result, rows = fit(data, structure=structure), data[data.id == 0]
    for given in (rows[:0], rows[5:6]):
        with pytest.warns(EstimationWarning, match="innovation variance.*'hpc'"):
            result.predict(rows[6:], given=given)
    result.predict(rows[:1], given=rows[:0])
    result.predict(rows[6:], given=rows[:6])
    fit(data, structure="hpc").predict(rows[6:], given=rows[:0])
    assert result.predict(component="variance").name == "innovation variance"

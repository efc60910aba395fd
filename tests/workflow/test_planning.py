"""Sample sizes, against R's longpower, dense formulas and simulated trials."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.power import normal_power
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm
from tests.samples import ALL_STRUCTURES, balanced, build, trial, trial_model

EXCHANGEABLE = 0.25 + 0.75 * np.eye(4)
SERIAL = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))


def test_the_sizes_are_those_of_longpower():
    plan = jmcm.plan_trial(EXCHANGEABLE, retention=[1, 0.9, 0.8, 0.7])
    assert plan.solve_power(0.5, power=0.8) == pytest.approx(86.99, abs=0.005)
    plan = jmcm.plan_trial(
        SERIAL, retention=([1, 0.76, 0.63, 0.52], [1, 0.87, 0.81, 0.78])
    )
    assert plan.solve_power(0.9, power=0.9) == pytest.approx(38.91, abs=0.005)
    plan = jmcm.plan_trial(50 + 50 * np.eye(3), times=[0, 2, 5], estimand="slope")
    assert plan.solve_power(0.5, power=0.8, alternative="larger") == pytest.approx(
        195.24, abs=0.005
    )


@pytest.mark.parametrize(
    ("estimand", "weights"),
    [
        ("last", [0, 0, 0, 1]),
        ("change", [-1, 0, 0, 1]),
        ("average", [0.25] * 4),
        ([0, 1, -2, 1], [0, 1, -2, 1]),
        ("slope", [0, 1]),
    ],
)
def test_the_information_is_summed_over_the_patterns(estimand, weights):
    matrices, times = (SERIAL, 2 * EXCHANGEABLE), [0, 1, 3, 7]
    retention = [0.9, 0.8, 0.8, 0.5], [1, 0.7, 0.6, 0.55]
    design = np.vander(times, 2, increasing=True) if estimand == "slope" else np.eye(4)
    variance = 0.0
    for matrix, shares, size in zip(matrices, retention, (40, 60), strict=True):
        information = sum(
            size * share * design[:k].T @ np.linalg.solve(matrix[:k, :k], design[:k])
            for k, share in enumerate(-np.diff([*shares, 0]), 1)
        )
        variance += weights @ np.linalg.solve(information, weights)
    plan = jmcm.plan_trial(
        matrices, times=times, estimand=estimand, retention=retention, ratio=1.5
    )
    for alternative, effect in [("two-sided", 0.3), ("larger", 0.3), ("smaller", -0.3)]:
        power = normal_power(effect / variance**0.5, 1, 0.1, alternative)
        solve = partial(plan.solve_power, alpha=0.1, alternative=alternative)
        assert solve(effect, 40) == pytest.approx(power)
        assert solve(effect, power=power) == pytest.approx(40)
        assert solve(nobs1=40, power=power) == pytest.approx(effect)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_a_pilot_is_evaluated_at_the_planned_times(structure):
    pilot = build(balanced(size=5), "y ~ t", structure, schedule=True).fit()
    kept = pilot.covariance().iloc[[0, 2, 4], [0, 2, 4]]
    sizes = [
        jmcm.plan_trial(covariance, estimand="slope", **times).solve_power(
            0.1, power=0.8
        )
        for covariance, times in [(pilot, {"times": [0, 2.5, 5]}), (kept, {})]
    ]
    assert sizes[0] == pytest.approx(sizes[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "estimand"), [(SERIAL, "change"), ((SERIAL, 2 * SERIAL), "slope")]
)
def test_simulated_trials_have_the_power(covariance, estimand):
    plan = jmcm.plan_trial(
        covariance,
        times=range(4),
        estimand=estimand,
        retention=[0.95, 0.9, 0.8, 0.7],
        ratio=1.5,
    )
    effect = plan.solve_power(nobs1=60, power=0.7, alternative="smaller")
    found = plan.simulate_power(effect, 60, n_trials=50, alternative="smaller", rng=0)
    assert abs(found.power - 0.7) < 2.5 * found.std_err
    assert found.n_trials == 50


def test_the_report_has_whole_numbers_and_warns_of_small_arms():
    plan = jmcm.plan_trial(
        EXCHANGEABLE,
        times=["<b>", "b", "c", "d"],
        retention=[1, 0.9, 0.8, 0.7],
        ratio=1,
    )
    assert "87 and 87, or 174 in all" in str(plan.summary(0.5))
    assert "simulate_power" not in str(plan.summary(0.5))
    assert "simulate_power" in str(plan.summary(1.5))
    assert "<b>" not in plan.summary(0.5).as_html()
    for line, effect in zip(
        plan.plot_power([0.4, 0.6]).axes[0].lines, [0.4, 0.6], strict=True
    ):
        assert line.get_ydata()[9] == plan.solve_power(effect, line.get_xdata()[9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": np.ones((4, 4))}, "not positive definite"),
        ({"covariance": np.tri(4)}, "symmetric"),
        ({"covariance": [np.eye(2), np.eye(3)]}, "pair of them of one size"),
        ({"retention": [1, 0.8, 0.9, 0.7]}, "cannot rise"),
        ({"retention": [100, 90, 80, 70]}, "at most 1"),
        ({"retention": ([1] * 4, [1] * 3)}, "retention has 3 values"),
        ({"times": [1, 2]}, "times has 2 values"),
        ({"estimand": [1, -1]}, "estimand has 2 values"),
        ({"estimand": "slope"}, "needs a matrix with times="),
        ({"ratio": 0}, "positive"),
    ],
)
def test_a_bad_plan_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.plan_trial(**{"covariance": SERIAL} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": 0, "power": 0.8}, "effect of 0"),
        ({"effect": 1, "power": 0.01}, "between alpha"),
        ({"effect": -1, "power": 0.8, "alternative": "larger"}, "No trial can detect"),
        ({"effect": 1}, "Give two of"),
        ({"effect": 1, "nobs1": -3}, "positive"),
    ],
)
def test_a_bad_question_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.plan_trial(SERIAL).solve_power(**options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ t", {"family": "binomial"}, "normal response"),
        ("b ~ t", {"family": "binomial", "random": "1"}, "normal response"),
        (
            "full ~ t",
            {"clusters": "centre", "cluster_random": "1", "random": "1"},
            "effects of clusters",
        ),
        ("full ~ t", {"variance": "arm"}, "one for each arm"),
    ],
)
def test_an_unsuitable_pilot_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.plan_trial(trial_model(formula, trial(), **options).fit())


def test_a_pilot_of_innovations_warns_of_visits_that_it_would_skip(milk):
    keys = {"groups": "cow", "time": "week", "variance": "first"}
    default, scheduled = (
        jmcm.joint_model("protein ~ spline(week)", milk, schedule=each, **keys).fit()
        for each in (None, True)
    )
    with pytest.warns(EstimationWarning, match="schedule=True"):
        jmcm.plan_trial(default, times=[1, 5, 10])
    weeks = [1, 2, 3]
    assert_allclose(
        default.covariance(times=weeks), scheduled.covariance(times=weeks), rtol=0.05
    )


def test_a_two_sided_simulation_gives_half_of_alpha_to_each_side():
    plan = jmcm.plan_trial(SERIAL[:2, :2])
    power = partial(plan.simulate_power, 0.05, 12, n_trials=8, rng=0)
    sides = [power(alpha=0.2, alternative=side).power for side in ("larger", "smaller")]
    found = power(alpha=0.4)
    assert 0 < found.power == sum(sides) < 1
    assert found.std_err == pytest.approx(np.sqrt(found.power * (1 - found.power) / 8))

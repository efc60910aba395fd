"""The sums that stand for the subjects give the subjects' own likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.solvers.likelihood.effect_sums import EffectSums
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.pattern_sums import PatternSums
from jmcm.solvers.likelihood.start import Start
from tests.samples import build, irregular, trial_model, with_gaps

CASES = [
    (EffectSums, {"structure": "independence", "random": "1"}),
    (EffectSums, {"structure": "independence", "random": "t + x"}),
    (EffectSums, {"structure": "independence", "random": "t", "weights": "w"}),
    (EffectSums, {"structure": "independence", "random": "t", "clusters": "site"}),
    (PatternSums, {"structure": "unstructured"}),
    (
        PatternSums,
        {"structure": "hpc", "dependence": "lag", "schedule": True, "weights": "w"},
    ),
]


@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.parametrize(("kind", "options"), CASES)
def test_the_value_the_gradient_the_information_and_the_scores(
    kind, options, is_restricted
):
    data = irregular() if kind is EffectSums else with_gaps(120)
    data = data.assign(w=1 + data.index % 3, site=pd.factorize(data.id)[0] % 15)
    solution = (
        trial_model("y ~ poly(t, 2) + x + arm", data, **options)
        .fit()
        ._estimates.solution
    )
    problem, fitted = solution.problem, solution.params
    summed = objective_of(problem, Start.of(problem), is_restricted=is_restricted)
    dense, own = summed.dense, len(summed.sums.mean)
    assert type(summed.sums) is kind
    for params in (0.7 * fitted, summed.sums.with_best_mean(0.9 * fitted[own:])):
        assert summed.sums.can_serve(params[own:])
        assert_allclose(summed.value(params), dense.value(params), rtol=1e-12)
        for method in ("evaluate", "score_sums"):
            pairs = (getattr(each, method)(params) for each in (summed, dense))
            for found, expected in zip(*pairs, strict=True):
                assert_allclose(found, expected, rtol=1e-8, atol=1e-7)
        assert_allclose(summed.curvature(params), dense.curvature(params), atol=1e-7)
    value, gradient = summed.sums.evaluate(params[own:])
    assert_allclose(value, dense.value(params), rtol=1e-12)
    assert_allclose(
        np.append(np.zeros(own), gradient), dense.evaluate(params)[1], atol=1e-7
    )
    if is_restricted and kind is EffectSums:
        equations = dense.equations(params)
        expected = problem.total(equations._adjustments, params)
        found = summed.sums.on_columns(params[own:], equations.mean_root)
        for each, wanted in zip(found, expected, strict=True):
            assert_allclose(each, wanted, rtol=1e-8, atol=1e-10)


def test_vast_effects_are_fitted_from_the_rows_and_lose_no_digits():
    rng = np.random.default_rng(0)
    values = 1e6 * rng.standard_normal((40, 1)) + rng.standard_normal((40, 5))
    data = pd.DataFrame({"id": np.arange(40).repeat(5), "y": values.ravel()})
    result = jmcm.joint_model("y ~ 1 + (1 | id)", data).fit("reml")
    within = values.var(axis=1, ddof=1).mean()
    assert_allclose(np.exp(result.params["variance.Intercept"]), within, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"variance": "t"}, {"variance": "offset(x)"}, {"structure": "ar1"}]
)
def test_other_covariances_have_no_sums_by_subject(options):
    plain = {"structure": "independence", "variance": "1", "random": "1"}
    solution = build(irregular(), **plain | options).fit()._estimates.solution
    assert EffectSums.of(solution.problem, solution.params, False) is None

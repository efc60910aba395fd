"""The sums that stand for the subjects give the subjects' own likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmcm.solvers.equations import expected_information
from jmcm.solvers.likelihood.effect_sums import EffectSums
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.pattern_sums import PatternSums
from tests.samples import build, irregular, trial_model, with_gaps

CASES = [
    (EffectSums, {"structure": "independence", "random": "1"}),
    (EffectSums, {"structure": "independence", "random": "t + x"}),
    (EffectSums, {"structure": "independence", "random": "t", "weights": "w"}),
    (PatternSums, {"structure": "unstructured"}),
    (
        PatternSums,
        {"structure": "hpc", "dependence": "lag", "schedule": True, "weights": "w"},
    ),
]


@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.parametrize(("kind", "options"), CASES)
def test_the_value_the_gradient_and_the_information(kind, options, is_restricted):
    data = irregular() if kind is EffectSums else with_gaps(120)
    model = trial_model(
        "y ~ poly(t, 2) + x + arm", data.assign(w=1 + data.index % 3), **options
    )
    solution = model.fit()._estimates.solution
    problem, fitted = solution.problem, solution.params
    sums = kind.of(problem, fitted + 0.1, is_restricted)
    exact, own = objective_of(problem, is_restricted=is_restricted), len(sums.mean)
    constants = []
    for factor in (0.7, 0.9):
        value, gradient = sums.evaluate(factor * fitted[own:])
        expected, slopes = exact.evaluate(sums.last)
        constants.append(value - expected)
        assert_allclose(np.append(np.zeros(own), gradient), slopes, atol=1e-7)
        information = expected_information(problem, sums.last)[own:, own:]
        assert_allclose(sums.curvature(sums.last[own:]), information, atol=1e-7)
    assert constants[0] == pytest.approx(constants[1], abs=1e-8)


@pytest.mark.parametrize(
    "options", [{"variance": "t"}, {"variance": "offset(x)"}, {"structure": "ar1"}]
)
def test_other_covariances_have_no_sums_by_subject(options):
    plain = {"structure": "independence", "variance": "1", "random": "1"}
    solution = build(irregular(), **plain | options).fit()._estimates.solution
    assert EffectSums.of(solution.problem, solution.params, False) is None

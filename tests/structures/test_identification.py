"""Variances that the mean absorbs, and a singular G."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import jmcm
from tests.samples import trial, trial_model

DATA = trial(40)


@pytest.mark.parametrize(
    ("formula", "structure", "message"),
    [
        ("full ~ C(centre) + (1 | centre/id)", None, "clusters' random 'Intercept'"),
        ("full ~ C(centre):t + (0 + t | centre)", "ar1", "clusters' random 't'"),
        ("full ~ C(id) + (1 + t | id)", None, "subjects' random 'Intercept' cannot"),
        ("full ~ C(id)", "exchangeable", "exchangeable correlation"),
    ],
)
def test_a_variance_that_the_mean_absorbs(formula, structure, message):
    model = trial_model(formula, DATA, structure)
    with pytest.raises(ValueError, match=message):
        model.fit("reml")
    with pytest.warns(ModelWarning) as caught:
        model.fit(cov_type="naive")
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_four_effects_of_rank_two_converge():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"id": np.repeat(range(60), 8), "t": np.tile(np.arange(8), 60) / 2}
    )
    data["a"], data["b"] = rng.normal(size=480), rng.normal(size=480)
    own = rng.normal(size=(60, 2))[data.id, 0]
    data["y"] = own * (1 + 0.3 * data.t) + rng.normal(size=480)
    result = jmcm.joint_model("y ~ t + a + b + (1 + t + a + b | id)", data).fit()
    assert result.converged and np.linalg.matrix_rank(result.cov_re, 1e-9) == 2
    assert result.llf > -774.64704 - 1e-5  # lme4's lmer(REML = FALSE)


def test_the_likelihood_ratio_test_of_a_cluster_variance():
    data = DATA.assign(full=DATA.full + np.sin(DATA.centre))
    full = jmcm.joint_model("full ~ t + (1 | centre/id)", data).fit()
    small = jmcm.joint_model("full ~ t + (1 | id)", data).fit()
    statistic = 2 * (full.llf - small.llf)
    assert_allclose(
        full.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, 1) / 2, 1]
    )

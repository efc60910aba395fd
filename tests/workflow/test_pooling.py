"""What `pool` accepts as one analysis, and the scales on which it pools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcm
from tests.samples import trial, trial_model

DATA = trial(30)
DRAWS = [
    DATA.assign(
        y=DATA.full + 0.3 * np.random.default_rng(k).standard_normal(len(DATA)),
        x=DATA.x + np.random.default_rng(k).standard_normal(len(DATA)) * (DATA.id < 9),
    )
    for k in range(4)
]


@pytest.mark.parametrize(
    ("model", "forward", "slope"),
    [
        ({"random": "1"}, np.log, lambda x: 1 / x),
        ({"structure": "toeplitz"}, np.arctanh, lambda x: 1 / (1 - x**2)),
        (
            {"structure": "ar1"},
            lambda x: -np.log(-np.log(x)),
            lambda x: -1 / (x * np.log(x)),
        ),
    ],
)
def test_rubins_rules_apply_on_the_scale_of_the_interval(model, forward, slope):
    fits = [trial_model("y ~ t", draw, **model).fit() for draw in DRAWS]
    name = fits[0].params.index[-1]
    values, sd = np.transpose([(fit.params[name], fit.bse[name]) for fit in fits])
    between = 1.25 * forward(values).var(ddof=1)
    total = np.mean((slope(values) * sd) ** 2) + between
    margin = stats.t.ppf(0.975, 3 * (total / between) ** 2) * np.sqrt(total)
    row = (
        jmcm.pool(fits).summary_frame().loc[name, ["ci_lower", "estimate", "ci_upper"]]
    )
    assert_allclose(
        forward(row), forward(values).mean() + margin * np.array([-1, 0, 1])
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"family": "poisson"}, "families or links"),
        ({"link": "probit"}, "families or links"),
        ({"structure": "exchangeable"}, "structures"),
        ({"formula": "b ~ arm + offset(x)"}, "formulas"),
    ],
)
@pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning")
def test_different_models_are_refused(other, message):
    first = {"formula": "b ~ arm", "data": DATA, "family": "binomial"}
    fits = [trial_model(**keys).fit() for keys in (first, first | other)]
    for pooled in (fits, [fit.marginal_means("arm") for fit in fits]):
        with pytest.raises(ValueError, match=message):
            jmcm.pool(pooled)


@pytest.mark.parametrize(
    "term", ["spline(x, knots=1)", "poly(x, 2)", "center(x)", "bs(x, df=3)"]
)
def test_different_bases_pool_only_as_marginal_means(term):
    fits = [
        trial_model(f"y ~ arm + {term}", draw).fit(cov_type="bias_reduced")
        for draw in DRAWS
    ]
    with pytest.raises(ValueError, match="another basis"):
        jmcm.pool(fits)
    contrasts = [fit.marginal_means("arm").contrast() for fit in fits]
    pooled = jmcm.pool(contrasts).summary_frame()
    assert_allclose(pooled.estimate, np.mean([each.estimate for each in contrasts]))

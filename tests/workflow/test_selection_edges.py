"""The ends of a selection of terms: the model with none, and a criterion that fails."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm


def rare_events(seed):
    rng, subject = np.random.default_rng(seed), np.arange(120).repeat(6)
    level, noise = rng.standard_normal((2, 120))[:, subject]
    y = rng.binomial(1, special.expit(level - 2.7))
    return pd.DataFrame({"id": subject, "noise": noise, "y": y})


@pytest.mark.parametrize("seed", [1, 3])
def test_the_model_without_terms_stays_on_the_path(seed):
    data = rare_events(seed)
    model, empty = (
        jmcm.joint_model(f"y ~ {mean} + (1 | id)", data, family="binomial")
        for mean in ("noise", "1")
    )
    selection = model.fit_regularized()
    assert selection.path["n_selected"].iloc[0] == 0
    assert selection.refit().bic <= empty.fit().bic + 0.02
    # In these samples the true maximum needs a larger α than its approximation does.
    assert selection.path["alpha"].iloc[0] > 1.5 * selection.path["alpha"].iloc[1]


def test_a_gee_with_rare_events_says_what_it_cannot_do():
    model = jmcm.joint_model(
        "y ~ noise", rare_events(0), groups="id", family="binomial"
    )
    with pytest.warns(EstimationWarning, match="keeps many false terms"):
        selection = model.fit_regularized()
    assert "With events this rare" in " ".join(str(selection.refit().table()).split())
    assert "With events this rare" in str(
        jmcm.compare([model.fit(), selection.refit()])
    )


def test_a_variance_that_is_held_at_zero_is_named():
    rng, subject = np.random.default_rng(2), np.arange(40).repeat(5)
    x, noise = rng.standard_normal(40)[subject], rng.standard_normal((40, 5))
    y = x + (noise - 0.7 * noise.mean(axis=1, keepdims=True)).ravel()
    model = jmcm.joint_model("y ~ x + (1 | id)", {"id": subject, "x": x, "y": y})
    selection = model.fit_regularized(alpha=10)
    assert selection.params["random.sd(Intercept)"] == 0
    assert selection.refit().params["random.sd(Intercept)"] > 0.5
    words = " ".join(str(selection.summary()).split())
    assert "keep random.sd(Intercept) on the boundary" in words

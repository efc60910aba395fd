"""Every piece of advice that `check` writes as arguments can be fitted."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jmcm
from jmcm.inference.diagnostics import checks
from tests.samples import ALL_STRUCTURES, balanced

DESIGN = balanced(50, size=5).assign(
    visit=lambda d: "week " + (4 * d.t).astype(int).astype(str)
)
MODELS = [
    *(({"structure": name}, {}) for name in ALL_STRUCTURES),
    *(
        ({"structure": name, "time": "visit"}, {})
        for name in ("ar", "exchangeable", "unstructured")
    ),
    *(
        ({"structure": name, "time": None}, {})
        for name in ("independence", "exchangeable")
    ),
    ({"time": None, "random": "1"}, {"method": "reml"}),
    (
        {"structure": "ar1", "variance": "t"},
        {"method": "reml", "cov_type": "kenward_roger"},
    ),
    (
        {"structure": "mcd", "dependence": "1", "variance": "I(arm == 'a')"},
        {"method": "gee"},
    ),
    ({"structure": "independence", "dist": "t"}, {}),
    (
        {
            "structure": "independence",
            "formula": "y ~ arm + x + kernel(t, bandwidth=2)",
        },
        {},
    ),
    ({"structure": "ar1", "variance": "kernel(t, bandwidth=3)"}, {}),
]


def faulty(seed):
    """Responses with zeros that break every assumption at once."""
    rng = np.random.default_rng(seed)
    noise = (
        lfilter([1], [1, -0.5], rng.standard_t(3, len(DESIGN)))
        + rng.normal(size=50)[DESIGN.id]
    )
    spread = np.exp(
        DESIGN.t / 5 + DESIGN.x / 2 + (DESIGN.arm == "b") + 1.5 * (DESIGN.t == 0)
    )
    return DESIGN.assign(y=np.maximum(25 + 3 * DESIGN.x + spread * noise, 0))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("model", "options"), MODELS)
def test_all_advice_can_be_fitted(model, options):
    data, model = (
        faulty(len(str(model))),
        {"formula": "y ~ arm + x", "groups": "id", "time": "t"} | model,
    )
    table = jmcm.joint_model(data=data, **model).fit(**options).check()
    assert table.flagged.any() and list(table.advice != "") == list(table.flagged)
    for advice in set(table.advice[table.flagged]):
        changes = dict(re.findall(r'(\w+)="([^"]*)"', advice))
        if advice.startswith('"'):
            changes["formula"] = advice.split('"')[1]
        of_fit = {
            name: changes.pop(name)
            for name in ("method", "cov_type")
            if name in changes
        }
        if changes:
            assert model | changes != model
            jmcm.joint_model(data=data, **(model | changes)).fit(**(options | of_fit))


def test_the_test_of_kurtosis_is_scipys():
    from scipy import stats

    values = np.random.default_rng(0).standard_t(6, 300)
    assert_allclose(
        checks._tails(values)[:2], stats.kurtosistest(values, alternative="greater")
    )

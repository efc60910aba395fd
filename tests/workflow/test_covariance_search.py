import json

import numpy as np
import pandas as pd
import pytest

import jmcm
from tests.samples import assert_same_fit, balanced, build, irregular, with_gaps

KEYS = {"groups": "id", "time": "t"}


@pytest.mark.slow
def test_it_finds_a_model_as_good_as_the_true_one_and_gives_its_call():
    data, truth = (
        with_gaps(70),
        {"variance": "first", "dependence": "I(step == 1)", "schedule": True},
    )
    data["y"] = build(data, "~ 1", **truth).simulate([0, 0, 2.5, 0.05, 0.8], rng=0)
    search = jmcm.select_covariance("y ~ x", data, cov_type="naive", **KEYS)
    assert search.best.bic < build(data, "y ~ x", **truth).fit().bic + 1e-6
    assert search.best.bic == pytest.approx(search.table.bic[0])
    assert "schedule=True" in search.call and "models fitted" in repr(search)
    assert_same_fit(eval(search.call), search.best)


def test_tied_times_leave_the_structures_that_take_ties():
    data = irregular(30).assign(t=lambda d: d.t.round())
    search = jmcm.select_covariance("y ~ x", data, **KEYS)
    assert set(search.table.structure) == {"independence", "exchangeable", "arma11"}


@pytest.mark.slow
@pytest.mark.parametrize(("n_subjects", "is_tried"), [(10, False), (30, True)])
def test_unstructured_needs_enough_subjects(n_subjects, is_tried):
    data = balanced(n_subjects, size=3).assign(t=lambda d: d.t.map("day {:.0f}".format))
    search = jmcm.select_covariance("y ~ x", data, cov_type="naive", **KEYS)
    assert ("unstructured" in set(search.table.structure)) == is_tried


@pytest.mark.slow
def test_a_collapsed_variance_never_wins():
    data = balanced(20, size=4)
    data.loc[data.t == 0, "y"] = 1e-7 * np.arange(20)
    search = jmcm.select_covariance("y ~ C(t)", data, cov_type="naive", **KEYS)
    assert search.best.converged and np.diag(search.best.covariance(0)).min() > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oxboys", "sitka"])
def test_real_panels(name):
    folder = jmcm.datasets._cache() / "panels"
    if not folder.exists():
        pytest.skip("The panels are not in JMCM_DATA.")
    data = pd.read_csv(folder / f"{name}.csv")
    assert jmcm.joint_model("y ~ poly(t, 2)", data, **KEYS).fit().check().flagged.any()
    search = jmcm.select_covariance("y ~ poly(t, 2)", data, **KEYS)
    assert search.best.bic < json.loads((folder / "bic.json").read_text())[name] + 2

"""A failed fit is skipped, and a fault in the program is not."""

import numpy as np
import pytest

import jmcm
from jmcm.exceptions import FitError
from jmcm.resampling.refit import Refitter
from jmcm.workflow import warm_start

MILK = jmcm.datasets.load_milk().query("week <= 5")
KEYS = {"groups": "cow", "time": "week"}


def misshapen(*args, **kwargs):
    return np.ones(2) + np.ones(3)


def test_a_refusal_is_a_fit_error_and_a_value_error():
    model = jmcm.joint_model("protein ~ week", MILK, dist="t", **KEYS)
    with pytest.raises(FitError, match="cannot take dist='t'") as caught:
        model.fit("reml")
    assert isinstance(caught.value, ValueError)


def test_the_bootstrap_leaves_out_only_failed_fits(monkeypatch):
    result = jmcm.joint_model("protein ~ week", MILK, **KEYS).fit()

    def refuse(self, units):
        raise FitError("No maximum.")

    monkeypatch.setattr(Refitter, "__call__", refuse)
    with pytest.raises(ValueError, match=r"^All 3 bootstrap replicates failed"):
        result.bootstrap(3)
    monkeypatch.setattr(Refitter, "__call__", misshapen)
    with pytest.raises(ValueError, match=r"^operands could not be broadcast"):
        result.bootstrap(3)


def test_a_search_does_not_take_a_fault_for_a_skipped_model(monkeypatch):
    monkeypatch.setattr(warm_start, "fit_model", misshapen)
    with pytest.raises(ValueError, match=r"^operands could not be broadcast"):
        jmcm.select_covariance("protein ~ week", MILK, **KEYS)

"""Fits by other software and in papers. Each case in the file names its source."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jmcm

CASES = json.loads(Path(__file__).with_name("reference_fits.json").read_text())


def with_tier(case):
    is_slow = case["topic"] == "copula" and case["data"] != "seizures"
    return pytest.param(case, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize(
    "case",
    [with_tier(case) for case in CASES],
    ids=lambda c: f"{c['topic']}-{c['data']}-{c['model'].get('structure')}",
)
def test_agrees_with_outside_fit(case, request):
    data = request.getfixturevalue(case["data"])
    result = jmcm.joint_model(data=data, **case["model"]).fit(**case["fit"])
    assert result.converged
    for attribute, expected in case["expect"].items():
        found, wanted = eval(f"result.{attribute}"), expected["value"]
        if isinstance(wanted, dict):
            found, wanted = found[list(wanted)], list(wanted.values())
        tolerance = {name: expected.get(name, 0) for name in ("rtol", "atol")}
        assert_allclose(found, wanted, **tolerance, err_msg=case["source"])

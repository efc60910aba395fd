"""If these fail after an upgrade of patsy, mend `jmcm/formula/patsy_internals.py`."""

import copy

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from patsy.parse_formula import parse_formula

from jmcm.formula.patsy_internals import (
    evaluate_tree,
    transform_from_state,
    transform_state,
)


def test_patsy_still_lets_a_sum_be_evaluated_in_a_loop():
    text = "y ~ a * b - a:b + (c + d) ** 2 - 1 + e / f"
    found = evaluate_tree(parse_formula(text))
    assert found.describe() == patsy.ModelDesc.from_formula(text).describe()


@pytest.mark.parametrize(
    ("name", "options"),
    [("center", {}), ("standardize", {}), ("bs", {"df": 4}), ("cr", {"df": 4})],
)
def test_patsy_still_keeps_what_a_transform_learns_in_its_attributes(name, options):
    x, function = np.linspace(0, 1, 20) ** 2, getattr(patsy.builtins, name)
    learnt = function.__patsy_stateful_transform__()
    learnt.memorize_chunk(x, **options)
    learnt.memorize_finish()
    again = transform_from_state(type(learnt), copy.deepcopy(transform_state(learnt)))
    assert_allclose(again.transform(x[:3], **options), function(x, **options)[:3])

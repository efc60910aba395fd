import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.structures.registry import get_structure
from tests import dense
from tests.samples import FORMULA_STRUCTURES, STRUCTURES, balanced, build, irregular

LAYOUTS = {"irregular": lambda: irregular(16), "shared": lambda: balanced(22, size=10)}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_likelihood_score_and_information_match_the_dense_formulas(structure, layout):
    data = LAYOUTS[layout]()
    model, expected = build(data, "y ~ x", structure), dense.Dense(data, structure)
    assert (model._compiled.design.panels.only("").batches[0].n_sharing > 1) == (
        layout == "shared"
    )
    params = np.array([5, 0.4, 0.1, 0.2, *dense.DEPENDENCE[structure]])
    assert_allclose(model.loglike(params), expected.loglikes(params).sum(), rtol=1e-11)
    assert_allclose(
        model.score(params), expected.scores(params).sum(0), rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        model.information(params),
        expected.informations(params).sum(0),
        rtol=1e-6,
        atol=1e-6,
    )


@pytest.mark.parametrize("structure", ["mcd", "hpc", "ar1"])
def test_derivatives_with_a_link(structure):
    data = irregular(16)
    model = build(data, "y ~ x", structure, link="log")
    expected = dense.Dense(data, structure, np.exp)
    params = np.array([1.6, 0.1, 0.1, 0.2, *dense.DEPENDENCE[structure]])
    assert_allclose(model.score(params), expected.scores(params).sum(0), rtol=1e-5)
    assert_allclose(
        model.information(params), expected.informations(params).sum(0), atol=1e-4
    )


def test_three_carma_components_have_the_right_score(data):
    model = build(data, "y ~ x", jmcm.structures.CARMA(3))
    params = [5, 0.4, 0.1, 0.2, 0.5, 0.3, 0.9, 0.5, 0.1]
    assert_allclose(
        model.score(params), dense.derivatives(model.loglike, params), rtol=1e-5
    )


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_decomposition_inverts_composition(structure):
    t, params = np.array([0, 1, 2.5, 3]), dense.DEPENDENCE[structure]
    matrix = dense.covariance(structure, t, 0.3 * t, params)
    log_variance, values = get_structure(structure).decompose(matrix)
    assert_allclose(log_variance, 0.3 * t, atol=1e-12)
    assert_allclose(
        np.tril(values, -1), np.tril(params[0] + params[1] * (t[:, None] - t), -1)
    )

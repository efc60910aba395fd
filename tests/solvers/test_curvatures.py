"""The cheaper curvatures agree with the tangents that they do without."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmcm.solvers.likelihood.average_information import AverageInformation
from jmcm.solvers.likelihood.start import Start
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.tangents import Tangents
from tests.samples import build, irregular

FORMULAS = {"variance": "t + x", "dependence": "poly(lag, 2)"}


def factors(model):
    """Yield each batch's factor and residuals, somewhat away from the start."""
    problem = model._compiled.problem
    response, params = (
        problem.model,
        Start.of(problem).searches(problem)[-1].starts[0] + 0.05,
    )
    for batch in problem.panels.only("A test").batches:
        yield response.cholesky(batch, params), response.residuals(batch, params)[0]


@pytest.mark.parametrize("structure", ["mcd", "ma", "acd", "hpc"])
def test_the_residuals_move_as_the_tangents_say(structure):
    for factor, resid in factors(build(irregular(), structure=structure, **FORMULAS)):
        whitened = factor.whiten(resid)
        found = factor.tangents_times(resid, whitened)
        expected = Cholesky.tangents_times(factor, resid, whitened)
        for one, other in zip(found, expected, strict=True):
            assert_allclose(one, other, atol=1e-10)


@pytest.mark.parametrize("random", ["1", "t + x"])
@pytest.mark.parametrize("structure", ["independence", "arma11", "ma"])
def test_the_information_of_random_effects(structure, random):
    model = build(irregular(150), structure=structure, variance="t", random=random)
    for factor, _ in factors(model):
        tangents = factor.tangents()
        found = tangents.information()
        assert "lower" not in vars(tangents)
        expected = Tangents(tangents.lower).information()
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("structure", ["mcd", "ma", "acd", "hpc", "pac"])
def test_the_average_information_leads_to_the_same_fit(structure, method, monkeypatch):
    data = irregular(320)
    data = data.assign(w=1 + data.index % 2)
    options = FORMULAS | ({"weights": "w"} if structure == "acd" else {})
    model = build(data, structure=structure, **options)
    steered = model.fit(method)
    assert AverageInformation.suits(steered._estimates.problem)
    monkeypatch.setattr(AverageInformation, "suits", staticmethod(lambda _: False))
    scored = model.fit(method)
    assert np.abs((steered.params - scored.params) / scored.bse).max() < 1e-5
    assert_allclose(steered.bse, scored.bse, rtol=1e-5)

"""An observation model from outside the package, and the protocol's default refusals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from jmcm.model.joint import compiled_form
from jmcm.observations import Observation
from jmcm.observations.direct import Normal
from jmcm.observations.student import StudentT
from jmcm.structures.wrappers.scaled import UnitDiagonal
from tests.samples import ALL_STRUCTURES, build, with_gaps

DATA = with_gaps(40).assign(w=lambda d: np.exp(d.x / 4))


class Outside(Observation):
    """The normal or the t, by way of the general terms alone."""

    name = "outside"
    is_continuous = True

    def __init__(self, inner):
        self.inner = inner

    def terms(self, latent):
        model = replace(latent.model, observation=self.inner)
        return self.inner.terms(replace(latent, model=model))._replace(in_own=None)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ALL_STRUCTURES)
@pytest.mark.parametrize("model", [{}, {"schedule": True, "weights": "w", "nu": 5}])
def test_the_general_path_agrees_with_the_fast_one(structure, model):
    nu, others = model.get("nu"), {k: v for k, v in model.items() if k != "nu"}
    fast = build(DATA, structure=structure, dist="t" if nu else "normal", **model).fit()
    general = build(
        DATA,
        structure=structure,
        family=Outside(StudentT(nu) if nu else Normal()),
        **others,
    )
    elsewhere = fast.params * np.where(
        fast.params.index.str.startswith("dependence"), 0.9, 1.02
    )
    assert_allclose(general.loglike(elsewhere), fast.model.loglike(elsewhere))
    assert_allclose(
        general.score(elsewhere), fast.model.score(elsewhere), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize(
    "model", [{"structure": "ar1", "random": "1"}, {"structure": "hpc"}]
)
def test_the_optimizer_needs_no_expected_information(model):
    fast, general = (
        build(DATA, family=each, **model) for each in (None, Outside(Normal()))
    )
    expected, result = fast.fit(), general.fit(cov_type="naive")
    assert result.converged
    assert_allclose(result.params, expected.params, atol=1e-5)
    hessian = approx_fprime(expected.params.to_numpy(), fast.score, centered=True)
    assert_allclose(result.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert "outside" in str(general.fit().summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda result: result.predict(),
        lambda result: result.resid_pearson,
        lambda result: result.resid_normalized,
        lambda result: result.simulate(),
        lambda result: result.check(),
        lambda result: result.impute(),
        lambda result: result.random_effects,
        lambda result: result.plot(),
        lambda result: result.plot_covariance(),
        lambda result: result.predict(DATA[1:2], given=DATA[:1]),
        lambda result: result.marginal_means("arm").response_scale(),
        lambda result: result.model.fit(cov_type="naive", information="expected"),
        lambda result: result.model.fit("reml"),
        lambda result: result.model.fit("gee"),
    ],
)
def test_all_else_is_refused(call):
    result = build(
        DATA, "y ~ arm", "independence", random="1", family=Outside(Normal())
    ).fit()
    with pytest.raises(ValueError, match="family='outside'"):
        call(result)


@pytest.mark.slow
def test_the_general_terms_give_small_sample_errors_and_influence():
    fast, general = (
        build(DATA, "y ~ arm", "independence", random="1", family=each).fit(
            cov_type="bias_reduced"
        )
        for each in (None, Outside(Normal()))
    )
    assert_allclose(general.bse[:2], fast.bse[:2], rtol=0.05)
    changes = [
        each.get_influence().summary_frame().iloc[:, 3] for each in (fast, general)
    ]
    assert np.corrcoef(changes)[0, 1] > 0.98


def test_unit_diagonal_has_the_derivatives_of_a_correlation():
    problem = compiled_form(build(DATA, structure="mcd", random="1")).problem
    (batch, *_), rng = problem.panels.only("").batches, np.random.default_rng(0)
    params = rng.uniform(0.1, 0.4, problem.model.n_params)

    def factor(at):
        return UnitDiagonal(problem.model.cholesky(batch, at), batch.n_sharing)

    unit, n_mean = factor(params), problem.model.widths["mean"]
    assert_allclose(unit.variances(), 1)
    slopes = approx_fprime(params, lambda at: factor(at).root.ravel(), centered=True).T[
        n_mean:
    ]
    assert_allclose(
        (unit.root @ unit.tangents().lower).reshape(slopes.shape), slopes, atol=1e-7
    )
    weights = rng.standard_normal(unit.root.shape)
    found = unit.gradient_from_factor(weights[:, None]).sum(axis=(1, 2))
    assert_allclose(found, slopes @ weights.ravel(), atol=1e-6)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import dense
from tests.samples import assert_same_fit, build, fit


@pytest.mark.parametrize("link", [None, "log"])
@pytest.mark.parametrize("structure", ["mcd", "ma"])
def test_independent_working_correlation_is_maximum_likelihood(data, structure, link):
    model = build(data, structure=structure, link=link)
    assert_same_fit(model.fit("gee"), model.fit("ml"))
    assert_same_fit(
        model.fit("gee", variance_working="ar1", variance_working_corr=0), model.fit()
    )


@pytest.mark.parametrize("working", ["ar1", "exchangeable"])
@pytest.mark.parametrize("structure", ["mcd", "ma"])
def test_equations_and_full_sandwich_match_the_dense_ones(data, structure, working):
    model = build(data, "y ~ x", structure, link="log")
    result = model.fit("gee", variance_working=working, variance_working_corr=0.4)
    params, expected = result.params.to_numpy(), dense.Dense(data, structure, np.exp)
    scores, breads = expected.scores(params), expected.informations(params)
    for place, subject in enumerate(expected.subjects):
        mean, covariance = expected.moments(params, subject)
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), subject[2] - mean)
        steps = np.abs(np.subtract.outer(*[range(len(mean))] * 2))
        weight = np.linalg.inv(0.4 ** (steps if working == "ar1" else steps > 0)) / 2
        design = np.vander(subject[0], 2, increasing=True)
        scores[place, 2:4] = design.T @ weight @ (whitened**2 - 1)
        breads[place, 2:4, 2:4] = design.T @ weight @ design
    assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    inverse = np.linalg.inv(breads.sum(axis=0))
    assert_allclose(
        result.cov_params(), inverse @ scores.T @ scores @ inverse, atol=1e-7
    )
    assert_allclose(result.llf, expected.loglikes(params).sum())


@pytest.mark.parametrize("working", ["ar1", "exchangeable"])
def test_working_correlation_by_moments(data, working):
    scale = np.random.default_rng(0).lognormal(0, 0.5, 60)[data.id]
    data = data.assign(y=(data.y - 5) * scale)
    result = build(data).fit("gee", variance_working=working)
    excess = result.resid_normalized**2 - 1
    steps = [1] if working == "ar1" else range(1, 7)
    products = np.concatenate(
        [(excess * excess.groupby(data.id).shift(k)).dropna() for k in steps]
    )
    assert_allclose(
        result.variance_working_corr, products.mean() / (excess**2).mean(), atol=1e-6
    )


def test_qic_and_labels(data):
    model = build(data)
    result = model.fit("gee", variance_working="ar1", variance_working_corr=0.3)
    penalty = np.trace(
        model.information(result.params) @ result.cov_params().to_numpy()
    )
    assert_allclose(result.qic, -2 * result.llf + 2 * penalty)
    for label in ("Working log-likelihood", "Working BIC", "QIC"):
        assert label in result.summary().as_text()
    with pytest.raises(AttributeError, match="belongs to fits by method='gee'"):
        _ = fit(data).qic


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ("hpc", {"variance_working": "ar1"}, "only the structures 'mcd' and 'ma'"),
        ("mcd", {"variance_working": "ar"}, "Did you mean 'ar1'"),
        ("mcd", {"variance_working_corr": 0.3}, "would be ignored"),
        (
            "mcd",
            {"variance_working": "exchangeable", "variance_working_corr": -0.5},
            "-0.1667",
        ),
    ],
)
def test_refusals(data, structure, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, structure=structure).fit("gee", **options)

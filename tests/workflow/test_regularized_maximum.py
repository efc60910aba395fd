"""At a fixed α, `fit_regularized` gives a maximum of the penalized likelihood.

The conditions are checked with numerical derivatives of a dense likelihood, so nothing here
depends on how the maximum was found.
"""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests import dense, samples

N_SUBJECTS = 80
#: Each leaves some terms in and some out. SCAD's leaves terms on each part of its curve.
ALPHA = {"lasso": 0.17, "scad": 0.17, "adaptive_lasso": 0.035}
MEAN = "x + z + arm + site"
#: How far a condition may fail, in standard errors.
TOLERANCE = 1e-4


@cache
def sample():
    """`x`, `arm` and `t` act on the response; `z` and `site` do not."""
    data, rng = samples.balanced(N_SUBJECTS, size=4), np.random.default_rng(1)
    data["y"] += 0.8 * (data.arm == "b") + rng.standard_normal(N_SUBJECTS)[data.id]
    data["z"] = 0.5 * data.x + rng.standard_normal(len(data))
    data["site"] = rng.choice(list("pqr"), N_SUBJECTS)[data.id]
    data["b"] = 1 * (rng.random(len(data)) < special.expit(2 * (data.y - 5.8)))
    return data


def build(kind, data, mean=MEAN):
    if kind == "binary":
        return samples.trial_model(f"b ~ {mean} + (1 | id)", data, family="binomial")
    if kind == "ar1":
        mean += " + (1 | id)"
    return samples.build(data, f"y ~ {mean}", kind, variance="t + z + site")


def dense_loglike(structure, params):
    data = sample()
    arm, site = (
        data[name].to_numpy()[:, None] == np.array(levels)
        for name, levels in [("arm", ["b", "c"]), ("site", ["q", "r"])]
    )
    one = np.ones(len(data))
    mean = np.column_stack([one, arm, site, data.x, data.z]) @ params[:7]
    log_variance = np.column_stack([one, site, data.t, data.z]) @ params[7:12]
    times, own = data.t.to_numpy()[:4], params[12:]
    covariances = np.array(
        [
            dense.covariance(structure, times, v, own)
            for v in log_variance.reshape(-1, 4)
        ]
    )
    if structure == "ar1":
        covariances += own[1] ** 2
    residuals = (data.y.to_numpy() - mean).reshape(-1, 4, 1)
    squares = (residuals * np.linalg.solve(covariances, residuals)).sum()
    return -(np.linalg.slogdet(2 * np.pi * covariances)[1].sum() + squares) / 2


@cache
def full_fit(kind):
    return build(kind, sample()).fit(cov_type="naive")


def penalized_terms(kind, names, keep):
    """Give the positions of each penalized term's parameters."""
    components = {"binary": ["mean"], "ar1": ["mean", "variance"]}.get(
        kind, ["mean", "variance", "dependence"]
    )
    terms = {}
    for position, name in enumerate(names):
        term = name.split("[")[0]
        component, _, variable = term.partition(".")
        if component in components and variable != "Intercept" and term not in keep:
            terms.setdefault(term, []).append(position)
    return terms


def slope(penalty, alpha, size, full_size):
    """Give the derivative of the penalty with respect to a term's size."""
    if penalty == "scad":
        return min(alpha, max(3.7 * alpha - size, 0) / 2.7)
    return alpha / full_size if penalty == "adaptive_lasso" else alpha


def score_at(kind, model, params):
    if kind == "binary":
        return model.score(params)
    full = full_fit(kind)
    assert_allclose(dense_loglike(kind, full.params.to_numpy()), full.llf, rtol=1e-10)
    return dense.derivatives(lambda p: dense_loglike(kind, p), params)


def assert_maximum(kind, penalty, keep=()):
    model, full, alpha = build(kind, sample()), full_fit(kind), ALPHA[penalty]
    result = model.fit_regularized(penalty, alpha=alpha, keep=keep)
    params, terms = (
        result.params.to_numpy(),
        penalized_terms(kind, full.params.index, keep),
    )
    assert list(result.params.index) == list(full.params.index)
    assert set(result.selected) == {t for t, own in terms.items() if params[own].any()}
    assert 0 < len(result.selected) < len(terms)

    score, covariance = score_at(kind, model, params), full.cov_params().to_numpy()
    penalized = np.concatenate(list(terms.values()))
    free = np.setdiff1d(range(len(params)), penalized)
    assert_allclose(score[free] * full.bse.to_numpy()[free], 0, atol=TOLERANCE)

    # Inverting a block of the covariance projects the other parameters out.
    projected = np.zeros(covariance.shape)
    block = np.ix_(penalized, penalized)
    projected[block] = np.linalg.inv(covariance[block])
    for term, own in terms.items():
        root = np.linalg.cholesky(projected[np.ix_(own, own)])
        position = root.T @ params[own]
        pull = np.linalg.solve(root, score[own])
        size, full_size = np.linalg.norm(
            [position, root.T @ full.params.to_numpy()[own]], axis=1
        ) / np.sqrt(N_SUBJECTS)
        bound = np.sqrt(N_SUBJECTS) * slope(penalty, alpha, size, full_size)
        if size > 0:
            expected = bound * position / np.linalg.norm(position)
            assert_allclose(pull, expected, rtol=0, atol=TOLERANCE, err_msg=term)
        else:
            assert np.linalg.norm(pull) <= bound + TOLERANCE, term
    return result


@pytest.mark.parametrize("penalty", ALPHA)
@pytest.mark.parametrize("kind", ["mcd", "hpc", "ar1", "binary"])
def test_params_meet_the_conditions_for_a_maximum(kind, penalty):
    selected = assert_maximum(kind, penalty).selected
    assert "mean.arm" in selected  # so that a term of several columns is checked inside


@pytest.mark.parametrize("penalty", ALPHA)
def test_a_kept_term_is_free_and_is_projected_out(penalty):
    result = assert_maximum("mcd", penalty, keep=("mean.z", "variance.site"))
    assert result.params["mean.z"] != 0


def assert_same_selection(result, expected):
    assert set(result.selected) == set(expected.selected)
    assert_allclose(result.alpha, expected.alpha, rtol=1e-5)
    assert list(result.path.n_selected) == list(expected.path.n_selected)
    assert_allclose(result.path.alpha, expected.path.alpha, rtol=1e-5)


@pytest.mark.parametrize("penalty", ALPHA)
@pytest.mark.parametrize("kind", ["mcd", "hpc"])
def test_selection_does_not_depend_on_units(kind, penalty):
    data = sample()
    rescaled = data.assign(
        y=50 * data.y + 7, x=1000 * data.x - 300, z=data.z / 1000 + 1, t=12 * data.t
    )
    assert_same_selection(
        build(kind, rescaled).fit_regularized(penalty),
        build(kind, data).fit_regularized(penalty),
    )


@pytest.mark.parametrize("penalty", ALPHA)
def test_selection_does_not_depend_on_coding(penalty):
    data, alpha = sample(), ALPHA[penalty]
    model = build("mcd", data)
    recoded = build(
        "mcd",
        data.replace({"arm": {"a": "d"}, "site": {"p": "s"}}),
        "site + z + arm + x",
    )
    assert_same_selection(
        recoded.fit_regularized(penalty), model.fit_regularized(penalty)
    )
    shrunken = [
        each.loglike(each.fit_regularized(penalty, alpha=alpha).params)
        for each in (model, recoded)
    ]
    assert_allclose(*shrunken, rtol=1e-7)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm import covariance

LAG = np.abs(np.subtract.outer(range(12), range(12)))
TRUTH = np.select([LAG == 0, LAG == 1], [1.0, 0.45])
DATA = np.random.default_rng(0).multivariate_normal(np.zeros(12), TRUTH, 200)
SAMPLE = np.cov(DATA.T)


def test_estimators_at_fixed_tuning():
    assert_allclose(covariance.sample(DATA), SAMPLE)
    assert_allclose(covariance.banded(DATA, 2), np.where(LAG <= 2, SAMPLE, 0))
    assert_allclose(
        covariance.tapered(DATA, 4)[0, :5] / SAMPLE[0, :5], [1, 1, 1, 0.5, 0]
    )
    shrunk = covariance.soft_thresholded(DATA, 0.3)
    assert_allclose(shrunk[0, :3], [SAMPLE[0, 0], SAMPLE[0, 1] - 0.3, 0])


@pytest.mark.parametrize(
    "estimator", [covariance.banded, covariance.tapered, covariance.soft_thresholded]
)
def test_cross_validation_beats_the_sample(estimator):
    assert np.linalg.norm(estimator(DATA) - TRUTH) < 0.85 * np.linalg.norm(
        SAMPLE - TRUTH
    )


def test_losses():
    ratio = np.linalg.solve(TRUTH, SAMPLE)
    entropy = np.trace(ratio) - np.log(np.linalg.det(ratio)) - 12
    assert_allclose(covariance.entropy_loss(TRUTH, SAMPLE), entropy)
    assert_allclose(covariance.kl_loss(SAMPLE, TRUTH), entropy)
    excess = ratio - np.eye(12)
    assert_allclose(covariance.quadratic_loss(TRUTH, SAMPLE), np.trace(excess @ excess))
    assert covariance.entropy_loss(TRUTH, np.cov(DATA[:5].T)) == np.inf


def test_refusals():
    with pytest.raises(ValueError, match="no missing"):
        covariance.sample([[1, np.nan], [2, 3]])
    with pytest.raises(ValueError, match="positive definite"):
        covariance.entropy_loss(-TRUTH, SAMPLE)
    with pytest.raises(ValueError, match="one size"):
        covariance.kl_loss(TRUTH, np.eye(3))


def test_repair_makes_a_matrix_positive_definite_and_spares_one_that_is():
    good = 0.9 ** np.abs(np.subtract.outer(range(6), range(6)))
    assert_allclose(covariance.positive_definite(good), good, rtol=0)
    banded = np.triu(np.tril(good, 1), -1)
    least = np.linalg.eigvalsh(banded)[0]
    repaired = covariance.positive_definite(banded)
    assert least < 0 < np.linalg.eigvalsh(repaired)[0]
    assert np.linalg.eigvalsh(repaired - banded)[0] > -1e-12
    assert np.linalg.norm(repaired - banded, 2) < -10 * least
    assert_allclose(
        covariance.positive_definite(np.diag([2, -1]), 0.5), np.diag([2, 0.5])
    )


def test_ledoit_and_wolf_shrink_by_the_estimated_noise():
    data = np.random.default_rng(0).standard_normal((12, 5)) * [1, 1, 2, 3, 5]
    products = [np.outer(row, row) for row in data - data.mean(axis=0)]
    matrix = np.mean(products, axis=0)
    target = np.trace(matrix) / 5 * np.eye(5)
    weight = np.sum((products - matrix) ** 2) / 12**2 / np.sum((matrix - target) ** 2)
    assert 0 < weight < 1
    assert_allclose(
        jmcm.covariance.ledoit_wolf(data), matrix + weight * (target - matrix)
    )

"""The visits that a centile assumes before its time, against the dense MCD."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from tests.samples import fit

ORIGIN = 10.0


def fit_at(times):
    """Fit an MCD to random walks, with a row of times for each subject."""
    steps = np.random.default_rng(0).standard_normal(times.shape)
    subject = np.arange(len(times)).repeat(times.shape[1])
    columns = {"id": subject, "t": times.ravel(), "y": steps.cumsum(axis=1).ravel()}
    return fit(pd.DataFrame(columns), "y ~ 1")


def last_sd(result, times):
    """Return the standard deviation at the last of some visits, from TΣT' = D."""
    _, level, trend, constant, slope = result.params
    lags = np.subtract.outer(times, times)
    inverse = np.linalg.inv(np.eye(len(times)) - np.tril(constant + slope * lags, -1))
    return np.sqrt(inverse[-1] ** 2 @ np.exp(level + trend * times))


def test_the_shared_visits_are_stretched_to_end_at_the_new_time():
    result = fit_at(ORIGIN + np.tile([0.0, 1, 2, 4], (50, 1)))
    found = result.centiles({"t": ORIGIN + np.array([2.5, 3.2, 6])}, stats.norm.cdf(1))
    histories = [0, 1.25, 2.5], [0, 0.8, 1.6, 3.2], [0, 1.5, 3, 6]
    expected = [last_sd(result, ORIGIN + np.array(each)) for each in histories]
    assert_allclose(found.iloc[:, 0] - result.params.iloc[0], expected)


def test_irregular_visits_give_a_mixture_with_tricube_weights():
    elapsed = np.sort(np.random.default_rng(1).uniform(0, 4, (50, 3)))
    elapsed[:, 0] = 0
    result, new = fit_at(ORIGIN + elapsed), 2.2
    histories = [row[:count] for row in elapsed for count in (2, 3)]
    nearest = sorted(histories, key=lambda each: abs(each[-1] - new))[:60]
    distances = np.array([abs(each[-1] - new) for each in nearest])
    weights = (1 - (distances / (1.01 * distances.max())) ** 3) ** 3
    sd = [last_sd(result, ORIGIN + each * new / each[-1]) for each in nearest]
    centile = result.centiles({"t": [ORIGIN + new]}, 0.9).iat[0, 0]
    below = stats.norm.cdf(centile, result.params.iloc[0], sd)
    assert_allclose(np.average(below, weights=weights), 0.9)

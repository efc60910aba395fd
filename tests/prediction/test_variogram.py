"""The variogram, and the figures of the covariance by group."""

from itertools import combinations

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import balanced, fit, irregular, trial, trial_model


def test_the_observed_values_are_those_of_nlme():
    milk, keys = jmcm.datasets.load_milk(), {"groups": "cow", "time": "week"}
    result = jmcm.joint_model(
        "protein ~ week + diet", milk, structure="ar1", **keys
    ).fit()
    table = result.variogram().iloc[[0, 1, 2, 17]]
    # From Variogram(resType = "response") of the same fit by gls.
    expected = [0.0359050205, 0.0476474616, 0.0564576808, 0.1333457542]
    assert_allclose(table.observed, expected, rtol=1e-5)
    assert table.pairs.tolist() == [1248, 1171, 1091, 41]


@pytest.mark.parametrize(
    "model",
    [
        {"structure": "mcd"},
        {"structure": "gzt"},
        {"structure": "ar1", "dist": "t", "nu": 5},
        {"structure": "independence", "random": "1"},
    ],
)
def test_each_bin_averages_its_own_pairs(model):
    data = irregular(30).sample(frac=1, random_state=0)
    result, pairs = fit(data, **model), []
    data["resid"] = data.y - result.fittedvalues
    for subject, rows in data.sort_values("t").groupby("id"):
        cov, t, r = (
            result.covariance(subject).to_numpy(),
            rows.t.array,
            rows.resid.array,
        )
        for k, j in combinations(range(len(rows)), 2):
            expected = (cov[j, j] + cov[k, k]) / 2 - cov[j, k]
            pairs.append(
                (rows.arm.iloc[0], t[j] - t[k], (r[j] - r[k]) ** 2 / 2, expected)
            )
    pairs = pd.DataFrame(pairs, columns=["arm", "lag", "observed", "fitted"])
    means = pairs.groupby(["arm", pd.cut(pairs.lag, [0, 1, 3])], observed=True).mean()
    table = result.variogram([0, 1, 3], "arm")
    assert_allclose(table[means.columns], means)
    assert table.index.unique("arm").tolist() == ["a", "b", "c"]


def test_bad_requests_name_their_cause():
    result = fit(irregular(30))
    for arguments, message in [
        ({"by": "x"}, "varies within subject"),
        ({"by": "age"}, "not one of the columns"),
        ({"bins": [2, 1]}, "increasing"),
        ({"bins": [10, 20]}, "No lag"),
        ({"bins": 0}, "bins"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.variogram(**arguments)
    latent = trial_model("b ~ t + (1 | id)", trial(40), family="binomial").fit()
    with pytest.raises(ValueError, match="latent"):
        latent.variogram()


def test_each_level_is_drawn_from_its_own_subjects():
    data, keys = balanced(size=4), {"groups": "id", "time": "t"}
    result, own = fit(data), data.arm == "b"
    drawn = result.plot_covariance(by="arm").axes[0].lines[3].get_ydata()
    assert_allclose(drawn, result.resid[own].groupby(data.t).std())
    drawn = result.plot_variogram(by="arm").axes[0].lines[3].get_ydata()
    assert_allclose(drawn, result.variogram(by="arm").loc["b", "observed"])
    sample = jmcm.regressogram(data, "y", by="arm", **keys)
    alone = jmcm.regressogram(data[own], "y", **keys)
    assert_allclose(sample.dependence.loc["b"], alone.dependence)
    assert_allclose(sample.plot().axes[0].lines[1].get_ydata(), alone.dependence.value)
    plt.close("all")

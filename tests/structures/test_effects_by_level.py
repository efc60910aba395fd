"""Random effects whose covariance differs between the levels of a category."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcm

BY = "y ~ week + arm + (week | gr(id, by=arm))"
COMMON = "y ~ week + arm + (week | id)"


def trial(n=80):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"id": np.arange(n).repeat(5), "week": np.tile(np.arange(5.0), n)}
    )
    data["arm"], data["centre"] = np.where(data["id"] % 2, "b", "a"), data["id"] // 8
    effects = rng.normal(size=(n, 2))[data["id"]] * np.where(data[["arm"]] == "b", 2, 1)
    noise = rng.normal(size=len(data)) + rng.normal(size=n)[data["centre"]]
    return data.assign(y=effects[:, 0] + 0.5 * effects[:, 1] * data["week"] + noise)


DATA = trial()


@pytest.fixture(scope="module")
def fit():
    return jmcm.joint_model(BY, DATA, time="week").fit()


def test_the_fit_agrees_with_dense_formulas(fit):
    llf, variance = 0, np.exp(fit.params["variance.Intercept"])
    assert list(fit.random_effects) == ["Intercept", "week"]
    for subject, rows in DATA.groupby("id"):
        arm = rows["arm"].iloc[0]
        own = [f"arm[{arm}]:Intercept", f"arm[{arm}]:week"]
        g, z = fit.cov_re.loc[own, own].to_numpy(), np.vander(rows["week"], 2, True)
        sigma, resid = z @ g @ z.T + variance * np.eye(5), fit.resid[rows.index]
        llf += stats.multivariate_normal(cov=sigma).logpdf(resid)
        gain = g @ z.T @ np.linalg.inv(sigma)
        assert_allclose(fit.random_effects.loc[subject], gain @ resid.to_numpy())
        assert_allclose(
            fit.random_effects_se.loc[subject] ** 2, np.diag(g - gain @ z @ g)
        )
    assert_allclose(fit.llf, llf)
    assert_allclose(fit.covariance(at={"arm": arm}), sigma)
    sd = fit.predict({"arm": arm, "week": [0.0, 4.0]}, component="sd")
    assert_allclose(sd**2, sigma.diagonal()[[0, 4]])


def test_it_nests_the_common_covariance_inside_its_range(fit):
    common = jmcm.joint_model(COMMON, DATA, time="week").fit()
    statistic, pvalue, df = fit.compare_lr_test(common)
    assert df == 3
    assert_allclose(pvalue, stats.chi2.sf(statistic, 3))


@pytest.mark.parametrize(
    ("term", "arguments", "message"),
    [
        ("(1 | gr(id, by=late))", {}, "late varies within subjects"),
        ("(1 | gr(id, arm))", {}, "one category"),
        ("(arm | gr(id, by=arm))", {}, "cannot also be"),
        ("(1 | id) + (1 | gr(centre, by=arm))", {}, "have one covariance"),
        ("(1 | gr(id, by=arm))", {"family": "binomial"}, "normal, t or censored"),
        ("(1 | gr(id, by=arm))", {"variance": "(1 | id)"}, "normal, t or censored"),
    ],
)
def test_refusals(term, arguments, message):
    data = DATA.assign(late=DATA["week"] > 2, y=1 * (DATA["y"] > 0))
    with pytest.raises(ValueError, match=message):
        jmcm.joint_model(f"y ~ week + {term}", data, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({}, {"method": "reml", "cov_type": "kenward_roger"}),
        ({"dist": "t", "nu": 5}, {}),
        ({"censored": "side"}, {}),
        ({"structure": "ar1"}, {}),
        ({"clusters": "centre", "cluster_random": "1"}, {"cov_type": "naive"}),
    ],
)
@pytest.mark.parametrize("bar", ["|", "||"])
def test_it_combines_with_other_choices(arguments, options, bar, tmp_path):
    data = DATA.assign(
        y=DATA["y"].clip(-4), side=np.where(DATA["y"] < -4, "left", "none")
    )
    data["arm"] = data["id"] % 2
    full, common = (
        jmcm.joint_model(
            "y ~ week", data, time="week", random=f"week {bar} {level}", **arguments
        ).fit(**options)
        for level in ("gr(id, by=arm)", "id")
    )
    assert full.converged and full.compare_lr_test(common)[2] == 4 - len(bar)
    assert "gr(id, by=arm)" in str(full.summary())
    has_clusters = "cluster.sd(Intercept)" in full.params
    assert len(full.plot_random_effects().axes) == 2 + has_clusters
    spread = full.simulate(n_draws=20, rng=0).var(axis=1).groupby(data["arm"]).mean()
    assert spread[1] > 1.5 * spread[0]
    rows = {"data": data[4:5], "given": data[:4]}
    for has_data in (True, False):
        full.save(tmp_path / "fit.jmcm", data=has_data)
        loaded = jmcm.load(tmp_path / "fit.jmcm")
        assert_allclose(loaded.cov_re, full.cov_re)
        assert_allclose(loaded.predict(**rows), full.predict(**rows))


@pytest.mark.slow
def test_partitions_give_the_same_fit_and_test(fit):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    full, common = (jmcm.joint_model(f, frame, time="week").fit() for f in (BY, COMMON))
    assert_allclose(full.params, fit.params, rtol=1e-5)
    assert full.compare_lr_test(common)[2] == 3

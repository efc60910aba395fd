"""Imputation, sensitivity analysis and pooling, against a subject-by-subject version."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import jmcm
from tests.dropout.test_weights import leaving
from tests.samples import build, fit, irregular

NAMES = ["mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean"]
DATA = leaving(45, slope=0.3)
DATA.loc[DATA.id == 4, "y"] = np.nan


def model_fit(data=DATA, formula="y ~ x + arm * C(t)", **model):
    model = {"structure": "ar", "variance": "arm", "dependence": "arm"} | model
    return build(data, formula, **model).fit("reml")


def by_hand(result, rows, name, event=None):
    """Return a subject's conditional means and covariance, block by block."""
    y, arm = rows.y.to_numpy(), rows.arm.iloc[0]
    seen = ~np.isnan(y)
    t = np.max(np.where(seen, np.arange(1, 5), 0)) if event is None else event
    own, other = (result.predict(rows.assign(arm=a)).to_numpy() for a in (arm, "a"))
    a, r = (result.covariance(at={"arm": level}).to_numpy() for level in (arm, "a"))
    if t == 0:
        name = "mar" if name in ("mar", "last_mean") else "copy_reference"
    mean, covariance = own.copy(), a.copy()
    if name == "copy_reference" and t < 4:
        mean, covariance = other, r
    elif name == "last_mean":
        mean[t:] = own[t - 1]
    elif name != "mar" and t < 4:
        mean[t:] = other[t:] + (name == "copy_increments") * (own - other)[t - 1]
        slope = r[t:, :t] @ np.linalg.inv(r[:t, :t])
        covariance[t:, :t] = slope @ a[:t, :t]
        covariance[:t, t:] = covariance[t:, :t].T
        covariance[t:, t:] = r[t:, t:] - slope @ (r[:t, :t] - a[:t, :t]) @ slope.T
    slope = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return mean + slope @ (y - mean)[seen], covariance - slope @ covariance[seen]


@pytest.mark.slow_except(
    "model0-mar",
    "model0-jump_to_reference",
    "model0-copy_reference",
    "model0-copy_increments",
)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"structure": "hpc", "dependence": "lag + arm", "schedule": True},
        {"structure": "ar1", "random": "1"},
    ],
)
def test_conditional_means(name, model):
    result, before = model_fit(**model), DATA.copy()
    found = result.impute(name, arm="arm", reference="a")
    expected = np.hstack(
        [by_hand(result, rows, name)[0] for _, rows in DATA.groupby("id")]
    )
    assert_allclose(found.y, expected)
    assert list(found.imputed) == list(DATA.y.isna())
    pd.testing.assert_frame_equal(
        found[["id", "t", "x", "arm"]], DATA[["id", "t", "x", "arm"]]
    )
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.slow
def test_absent_rows_a_transformed_response_and_a_loaded_fit(tmp_path):
    data = DATA[DATA.id != 4].assign(other=1)
    long, short = (
        model_fit(d, "log(y) ~ x + arm * C(t)") for d in (data, data.dropna())
    )
    pd.testing.assert_frame_equal(long.impute(), short.impute())
    assert_allclose(
        long.impute()["log(y)"][data.y.notna().to_numpy()], np.log(data.y.dropna())
    )
    model_fit().save(tmp_path / "fit")
    loaded = jmcm.load(tmp_path / "fit")
    assert_allclose(loaded.impute().y, model_fit().impute().y)
    with pytest.raises(ValueError, match="only the columns that its model uses"):
        loaded.sensitivity("arm", "a", covariates="other")
    model_fit().save(tmp_path / "fit", data=False)
    with pytest.raises(ValueError, match="saved with data=False"):
        jmcm.load(tmp_path / "fit").impute()


def test_rows_after_an_event_leave_the_fit_but_are_conditioned_on():
    chosen = DATA.query("arm == 'b' & t == 2 & y.notna()").id[:4]
    events = pd.DataFrame({"id": chosen, "t": 2, "assumption": "jump_to_reference"})
    found = model_fit().impute(arm="arm", reference="a", events=events, delta={"b": 10})
    without = model_fit(DATA[~(DATA.id.isin(chosen) & (DATA.t >= 2))])
    for k in chosen:
        rows = DATA[DATA.id == k]
        expected = by_hand(without, rows, "jump_to_reference", 2)[0] + 10 * (
            rows.y.isna() & (rows.t >= 2)
        )
        assert_allclose(found.y[found.id == k], expected, rtol=1e-5)


@pytest.mark.slow
def test_random_draws_have_the_conditional_spread():
    result = model_fit(variance="1", dependence=None)
    draws = np.array([frame.y for frame in result.impute(n_draws=150, rng=0)])
    is_missing = DATA.y.isna().to_numpy()
    moments = [by_hand(result, rows, "mar") for _, rows in DATA.groupby("id")]
    mean, variance = (
        np.hstack([m for m, _ in moments]),
        np.hstack([np.diag(c) for _, c in moments]),
    )
    z = (draws - mean)[:, is_missing] / np.sqrt(variance[is_missing])
    assert abs(z.mean()) < 0.1 and 1 < z.std() < 1.2  # the parameters are drawn too
    assert_allclose(draws[:, ~is_missing], np.tile(DATA.y.dropna(), (150, 1)))


def ancova(frame, visit=3):
    return smf.ols("y ~ arm + x", frame[frame.t == visit]).fit()


@pytest.mark.slow_except("site")
@pytest.mark.parametrize("unit", ["id", "site"])
def test_the_jackknife_repeats_every_step(unit):
    data = DATA.assign(site=DATA.id // 3)
    model = {
        "variance": "1",
        "dependence": None,
        "clusters": "site" if unit == "site" else None,
    }

    def analyse(rows):
        return ancova(
            model_fit(rows, **model).impute("copy_increments", arm="arm", reference="a")
        ).params[1:3]

    with warnings.catch_warnings(action="ignore"):  # of few clusters for the sandwich
        table = (
            model_fit(data, **model)
            .sensitivity("arm", "a", ["mar", "copy_increments"], covariates="x")
            .summary_frame()
        )
        each = np.array([analyse(data[data[unit] != k]) for k in data[unit].unique()])
        assert_allclose(table.estimate[-2:], analyse(data))
    assert list(table.index[-2:]) == [
        ("copy_increments", 3, "b - a"),
        ("copy_increments", 3, "c - a"),
    ]
    assert_allclose(
        table.std_err[-2:], np.sqrt((len(each) - 1) * each.var(axis=0)), rtol=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"n_draws": 8, "rng": 1}])
def test_the_tipping_point_is_where_the_p_value_is_alpha(options):
    result, given = (
        model_fit(variance="1", dependence=None),
        {"assumptions": "jump_to_reference", "covariates": "x", **options},
    )
    found = result.sensitivity("arm", "a", **given)
    shift = found.tipping_point("c", alpha=0.2).iloc[0]
    assert_allclose(
        result.sensitivity("arm", "a", delta={"c": shift}, **given)
        .summary_frame()
        .pvalue.iloc[-1],
        0.2,
    )
    assert (
        found.plot().axes
        and found.plot_tipping_point("c").axes
        and "first visit" in str(found)
    )
    with pytest.raises(ValueError, match="which arm"):
        found.tipping_point()


def test_rubins_rules():
    result = model_fit(variance="1", dependence=None)
    frames = result.impute(n_draws=6, rng=2)
    fits = [
        jmcm.joint_model(
            "y ~ arm + x", f[f.t == 3], groups="id", structure="independence"
        ).fit("reml", cov_type="naive")
        for f in frames
    ]
    values, variances = np.array(
        [(ancova(f).params.iloc[1], ancova(f).bse.iloc[1] ** 2) for f in frames]
    ).T
    between = (1 + 1 / 6) * values.var(ddof=1)
    total = variances.mean() + between
    share = between / total
    df = 1 / (share**2 / 5 + 1 / (42 / 44 * 41 * (1 - share)))
    expected = [
        values.mean(),
        total**0.5,
        df,
        2 * stats.t.sf(abs(values.mean()) / total**0.5, df),
    ]
    rows = [
        jmcm.pool(fits).summary_frame().loc["mean.arm[T.b]"],
        jmcm.pool([each.marginal_means("arm").contrast() for each in fits])
        .summary_frame()
        .iloc[0],
        result.sensitivity("arm", "a", "mar", covariates="x", n_draws=6, rng=2)
        .summary_frame()
        .iloc[-2],
    ]
    for row in rows:
        assert_allclose(
            row[["estimate", "std_err", "df", "pvalue"]], expected, rtol=1e-5
        )
    ratio = between / variances.mean()
    assert_allclose(rows[0].fmi, (ratio + 2 / (df + 3)) / (ratio + 1), rtol=1e-5)
    assert "FMI" in str(jmcm.pool(fits))


def test_a_failed_refit_is_counted():
    result = model_fit(DATA.assign(rare=DATA.id == 1), "y ~ rare + arm * t")
    with pytest.warns(UserWarning, match="1 of 45 jackknife refits failed"):
        found = result.sensitivity("arm", "a", "mar")
    assert found.n_failed == 1 and "1 refits failed" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(DATA, family="gamma").impute(), "no joint distribution"),
        (lambda: fit(DATA, dist="t").impute(), "dist='t'"),
        (lambda: fit(irregular()).impute(), "planned visits"),
        (lambda: fit(DATA).impute(), "schedule=True"),
        (lambda: model_fit().impute("jump_to_reference"), "needs arm= and reference="),
        (lambda: model_fit().impute("jump"), "Unknown assumption"),
        (lambda: model_fit().sensitivity("arm", "d"), "Unknown reference arm"),
        (lambda: model_fit().sensitivity("t", 0), "varies within subjects"),
        (lambda: model_fit().impute(events={"id": [99], "t": [1]}), "data lack: 99"),
        (lambda: jmcm.pool([model_fit(), model_fit(formula="y ~ x")]), "same analysis"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_published_multiple_imputations_of_the_antidepressant_trial():
    path = jmcm.datasets._cache() / "antidepressant.csv"
    if not path.exists():
        pytest.skip("antidepressant.csv, the data of R's rbmi, is not in JMCM_DATA.")
    keys = {"groups": "PATIENT", "time": "VISIT", "structure": "unstructured"}
    model = jmcm.joint_model(
        "CHANGE ~ (BASVAL + THERAPY) * C(VISIT) + GENDER", pd.read_csv(path), **keys
    )
    found = model.fit("reml").sensitivity(
        "THERAPY",
        "PLACEBO",
        NAMES[:4],
        covariates="BASVAL + GENDER",
        n_draws=500,
        rng=0,
    )
    last = found.summary_frame().xs(7, level="VISIT")
    # Either estimate has a Monte Carlo error of about 0.02.
    assert_allclose(last.estimate, [-2.83, -2.15, -2.39, -2.48], atol=0.07)
    assert_allclose(last.std_err, [1.12, 1.14, 1.11, 1.11], atol=0.02)

"""Imputation of several responses, at missed visits and at attended ones."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmcm
from tests.responses.by_hand import LABELS, TIMES, long_data, wide_data
from tests.responses.test_prediction import (
    KEYS,
    STRUCTURES,
    WIDE,
    conditional,
    fit,
    means,
    scale_matrix,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)
GRID = pd.MultiIndex.from_product([WIDE.id.unique(), TIMES])


def on_grid(data):
    """Give each subject one row, of every response at every visit."""
    grid = pd.MultiIndex.from_product([data.id.unique(), TIMES])
    return data.set_index(["id", "t"])[LABELS].reindex(grid).to_numpy().reshape(-1, 12)


VALUES = on_grid(WIDE)


@pytest.mark.parametrize(
    ("structure", "feature"),
    [*((each, "plain") for each in STRUCTURES), ("mcd", "random"), ("ar1", "clusters")],
)
def test_imputed_values_are_the_conditional_means(structure, feature):
    result = fit(structure, feature)
    mean, matrix = means(result, TIMES).ravel(), scale_matrix(result, structure)
    expected = [conditional(mean, matrix, values)[0] for values in VALUES]
    found = result.impute()
    flags = [f"imputed({label})" for label in LABELS]
    assert list(found.columns) == [*WIDE.columns, "imputed", *flags]
    assert_allclose(found[LABELS].to_numpy().reshape(-1, 12), expected, atol=1e-9)
    assert (found[flags].to_numpy().reshape(-1, 12) == np.isnan(VALUES)).all()
    assert found.imputed.equals(found[flags].any(axis=1))
    assert found.arm.notna().all()


def test_long_data_get_a_row_for_each_visit_and_response():
    data = (
        WIDE.set_index(["id", "t"]).reindex(GRID).rename_axis(["id", "t"]).reset_index()
    )
    data = data.assign(dose=data.dose.fillna(1.0), a=data.a.fillna(0.5))
    baselines = data.groupby("id")[LABELS].mean().fillna(0).stack() + 1
    long = long_data(data).dropna(subset="y")
    long = long.groupby("id").filter(lambda rows: rows.param.nunique() == 3)
    long["base"] = baselines[list(zip(long.id, long.param, strict=True))].to_numpy()
    result = jmcm.joint_model(
        "y ~ dose + base", long, responses="param", structure="ar1", **KEYS
    ).fit()
    found = result.impute()
    assert list(found.columns) == [*long.columns, "imputed"]
    assert found.param.tolist() == LABELS * (4 * long.id.nunique())
    assert found.imputed.sum() == len(found) - len(long)
    assert_allclose(
        found.base, baselines[list(zip(found.id, found.param, strict=True))]
    )
    assert_allclose(found.y, result.predict(found, given=long))


def test_a_transformed_response_is_imputed_on_the_models_scale(tmp_path):
    data = WIDE.assign(a=np.exp(WIDE.a))
    result = jmcm.joint_model(
        "mvbind(log(a), b, c) ~ t", pl.from_pandas(data), structure="ar1", **KEYS
    ).fit()
    found = result.impute()
    assert_allclose(found["log(a)"], fit("ar1").impute().a, atol=1e-6)
    assert found.a.isna().equals(found["imputed(log(a))"])
    assert found.arm.equals(fit("ar1").impute().arm.astype(found.arm.dtype))
    assert "log(a)" in found.attrs["notes"][-1]
    result.save(tmp_path / "fit.jmcm")
    again = jmcm.load(tmp_path / "fit.jmcm").impute()
    assert_frame_equal(again[["log(a)", "b"]], found[["log(a)", "b"]])


@pytest.mark.parametrize("structure", ["ar1", "unstructured", "mcd"])
@pytest.mark.slow_except("ar1")
def test_random_imputations_scatter_about_those_means_and_can_be_pooled(structure):
    # With many subjects, the refits add little to the conditional variance.
    data = wide_data(600)
    result = jmcm.joint_model(
        "mvbind(a, b, c) ~ t", data, structure=structure, schedule=True, **KEYS
    ).fit()
    values = on_grid(data)
    mean, matrix = means(result, TIMES).ravel(), scale_matrix(result, structure)
    centres, variances, _ = zip(
        *(conditional(mean, matrix, v) for v in values), strict=True
    )
    frames = result.impute(n_draws=6, rng=0)
    draws = np.array([frame[LABELS].to_numpy().reshape(-1, 12) for frame in frames])
    is_missing = np.isnan(values)
    scores = (draws - centres)[:, is_missing] / np.sqrt(np.array(variances)[is_missing])
    assert abs(scores.mean()) < 0.05
    assert 0.97 < scores.std() < 1.07
    assert (draws[:, ~is_missing] == values[~is_missing]).all()

    fits = [
        jmcm.joint_model("mvbind(a, b, c) ~ t", frame, structure="ar1", **KEYS).fit()
        for frame in frames
    ]
    pooled, name = jmcm.pool(fits).summary_frame(), "mean.response[b]:t"
    assert_allclose(
        pooled.estimate[name], np.mean([each.params[name] for each in fits])
    )
    slopes = jmcm.pool([each.marginal_means("response", slope="t") for each in fits])
    assert_allclose(
        slopes.summary_frame().std_err["b"], pooled.std_err[name], rtol=1e-6
    )


def test_a_users_own_column_named_response_comes_back():
    data = WIDE.rename(columns={"a": "response"})
    found = (
        jmcm.joint_model("mvbind(response, b, c) ~ t", data, structure="ar1", **KEYS)
        .fit()
        .impute()
    )
    assert_allclose(found.response, fit("ar1").impute().a, atol=1e-6)
    data = WIDE.assign(response=WIDE.arm)
    found = (
        jmcm.joint_model("mvbind(a, b) ~ t", data, structure="ar1", **KEYS)
        .fit()
        .impute()
    )
    assert found.response.equals(found.arm)

"""Frames of polars and Arrow give the fit that the same pandas frame gives."""

import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jmcm
from tests.samples import trial, trial_model


def mixed(seed):
    data = trial(30, seed)
    return data.assign(
        id=data.id + 2**60,
        t=pd.Timestamp("2020-01-01", tz="Europe/Paris")
        + pd.to_timedelta(7 * data.t, "D"),
        arm=data.arm.astype("category"),
        grade=pd.Categorical.from_codes(
            data.id % 3, ["low", "mid", "high"], ordered=True
        ),
        site=np.where(data.x > 0, "north", None if seed % 2 else "south"),
        flag=data.years > 2,
        dose=[Decimal(f"{value:.2f}") for value in data.years],
        count=data["count"].astype("Int64").mask(data.index == 3),
    ).assign(site=lambda d: d.site.mask(d.x < -0.3, "east"))


def as_polars(data):
    frame = pl.from_pandas(data.astype({"grade": object, "arm": object}))
    return frame.cast({"grade": pl.Enum(["low", "mid", "high"]), "arm": pl.Categorical})


CONVERSIONS = {
    "polars": as_polars,
    "lazy": lambda data: as_polars(data).lazy(),
    "table": pa.Table.from_pandas,
    "table from polars": lambda data: as_polars(data).to_arrow(),
    "columns": lambda data: as_polars(data).to_dict(),
    "backed": lambda data: pd.read_parquet(
        io.BytesIO(data.to_parquet()), dtype_backend="pyarrow"
    ),
}


@pytest.mark.parametrize("kind", CONVERSIONS)
@settings(max_examples=3)
@given(seed=st.integers(0, 99))
def test_one_fit_from_every_frame(kind, seed):
    data = mixed(seed).sort_values("arm", ascending=bool(seed % 3))
    formula = "y ~ arm + grade + site + flag + dose + count"
    expected = trial_model(formula, data, "ar1").fit()
    result = trial_model(formula, CONVERSIONS[kind](data), "ar1").fit()
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert list(each.params.index) == list(expected.params.index)
        assert_allclose(each.params, expected.params)
    assert_allclose(result.predict(CONVERSIONS[kind](data)), expected.predict(data))


def test_polars_needs_no_pyarrow_and_only_the_columns_in_use(monkeypatch):
    data = trial(30)
    frame = pl.from_pandas(data).with_columns(long=pl.col("t").cast(pl.Int128))
    converted = []
    convert = jmcm.data.foreign._from_polars
    monkeypatch.setattr(
        jmcm.data.foreign,
        "_from_polars",
        lambda c: converted.append(c.name) or convert(c),
    )
    monkeypatch.setattr(pl.Series, "to_arrow", None)
    result = trial_model("y ~ arm + t", frame, subset=frame["id"] > 3).fit()
    assert set(converted) == {"y", "arm", "t", "id"}
    assert_allclose(result.impute().x, data.x[data.id > 3])
    with pytest.raises(ValueError, match="Did you mean 'years'"):
        trial_model("y ~ year", frame)


def test_the_array_interface_keeps_names():
    frame = pl.from_pandas(trial(30))
    keys = {"groups": frame["id"], "time": frame["t"], "structure": "ar1"}
    result = jmcm.JointModel(frame["full"], frame.select("x", "years"), **keys).fit()
    assert_allclose(
        result.params, trial_model("full ~ 0 + x + years", frame, "ar1").fit().params
    )
    assert list(result.mean_params.index) == ["x", "years"]

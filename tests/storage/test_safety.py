"""What a saved file must not hold, must not run, and must not silently change."""

import copy
import datetime as dt
import os
import pickle
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import jmcm
from jmcm.storage.archive import read_archive
from jmcm.storage.values import stored_numbers
from tests.samples import balanced, build, fit, trial, trial_model

DATA = balanced(30, size=4).assign(
    name=lambda d: "patient-" + d.id.astype(str),
    age=lambda d: 40.123456 + d.id**1.1,
    note=lambda d: "secret " + (d.id % 7).astype(str),
)
SCALE = {"value": 2.0}


def scaled(x):
    return SCALE["value"] * x


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jmcm"


def contents(path):
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
        return archive.read("manifest.json").decode(), arrays


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ scaled(x)"},
        {"formula": "scaled(y) ~ x"},
        {"variance": "scaled(t)"},
        {"dependence": "scaled(lag)"},
    ],
)
def test_a_changed_function_is_refused(model, path, monkeypatch):
    model = {"formula": "y ~ x"} | model
    result = jmcm.joint_model(data=DATA, groups="id", time="t", **model).fit()
    result.save(path)
    monkeypatch.setitem(SCALE, "value", 3.0)
    for restore in (
        lambda: jmcm.load(path, {"scaled": scaled}),
        lambda: copy.deepcopy(result),
        lambda: copy.deepcopy(result.model),
    ):
        with pytest.raises(ValueError, match=r"has changed.*'scaled'"):
            restore()


def test_a_changed_function_is_refused_without_rows_and_in_format_1(path):
    jmcm.joint_model("y ~ scaled(x)", DATA, groups="id", time="t").fit().save(
        path, data=False
    )
    assert jmcm.load(path, {"scaled": scaled}).converged
    with pytest.raises(ValueError, match="has changed"):
        jmcm.load(path, {"scaled": np.tanh})
    with pytest.raises(ValueError, match="has changed"):
        jmcm.load(
            Path(__file__).with_name("files") / "format-1-ml.jmcm", {"cube": np.square}
        )


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("Asia/Tokyo"),
        tz.tzoffset("JST", 32400),
        dt.timezone(dt.timedelta(hours=9), "CET"),
    ],
)
def test_time_zones_are_kept(zone, path):
    when = pd.Timestamp("2021-03-01 02:00", tz="UTC") + pd.to_timedelta(
        DATA.t * 3.3, unit="D"
    )
    try:
        when.dt.tz_convert(zone).dt.normalize()
    except AttributeError:
        pytest.skip("This version of pandas cannot itself use the zone.")
    result = fit(DATA.assign(when=when.dt.tz_convert(zone)), "y ~ I(when.dt.day)")
    result.save(path)
    assert_allclose(jmcm.load(path).fittedvalues, result.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "groups", "message"),
    [
        ("y ~ name.str.len()", DATA.name.to_numpy(), "subjects' labels"),
        ("y ~ name.str.len()", ["name", "arm"], "subjects' labels"),
        ("y ~ C(name)", DATA.id.to_numpy() + 1, "subjects' labels"),
        ("y ~ ss(age)", "id", "single subjects' values"),
        ("y ~ spline(age, knots=3)", "id", "single subjects' values"),
    ],
)
def test_what_cannot_predict_without_private_values_is_refused(
    formula, groups, message, path
):
    result = build(DATA, formula, "independence", groups=groups).fit(cov_type="naive")
    with pytest.raises(ValueError, match=message):
        result.save(path, data=False)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_that_is_no_level_and_single_values_are_left_out(dtype, path):
    data = DATA[DATA.id < 11].astype(
        {"note": dtype, "arm": pd.CategoricalDtype([*"abc", "unused"])}
    )
    formula = "y ~ arm + note.str.endswith('3') + age + ss(t)"
    result = build(data, formula, "ar1").fit(cov_type="naive")
    result.save(path, data=False)
    text, arrays = contents(path)
    assert "secret" not in text and "unused" not in text
    ages = data.age.unique()
    assert not any(
        np.isin(ages, array).any() for array in arrays if array.dtype == float
    )
    assert not any(repr(float(age)) in text for age in ages)
    assert_allclose(jmcm.load(path).predict(data), result.fittedvalues)


class Runs:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


@pytest.mark.parametrize("protocol", range(6))
def test_a_foreign_pickle_is_not_run(protocol, path):
    marker = path.with_name("ran")
    for held in (Runs(marker), ["jmcm", "_restore", Runs(marker)]):
        path.write_bytes(pickle.dumps(held, protocol))
        with pytest.raises(ValueError, match="not a fit"):
            jmcm.load(path)
    assert not marker.exists()
    path.write_text("cc,dd\n1,2\n3,4\n")
    with pytest.raises(ValueError, match="not a fit"):
        jmcm.load(path)


def test_a_flipped_bit_in_the_directory_is_damage(path):
    result = fit(DATA, "y ~ 1", "independence")
    result.save(path, data=False)
    whole = path.read_bytes()
    start = whole.index(b"PK\x01\x02")
    for place in [*range(start, start + 60), *range(len(whole) - 22, len(whole))]:
        for bit in (1, 32, 64):
            path.write_bytes(
                whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :]
            )
            with suppress(ValueError):
                assert jmcm.load(path).llf == result.llf


@pytest.mark.parametrize(
    "dropout", ["previous + site", "spline(x, knots=1)", "bs(x, df=4)"]
)
def test_the_dropout_model_keeps_no_label_and_no_knot(tmp_path, dropout):
    data = trial(61).assign(site=lambda d: "HOSPITAL" + d.centre.astype(str))
    result = trial_model("y ~ t", data, dropout=dropout, clusters="site").fit()
    result.save(tmp_path / "fit", data=False)
    manifest, arrays, _ = read_archive(tmp_path / "fit", {})
    assert "HOSPITAL" not in str(manifest)
    assert not np.isin(data.x, stored_numbers(manifest, arrays)).any()
    assert_allclose(jmcm.load(tmp_path / "fit").conf_int(), result.conf_int())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("full ~ C(centre)", "clusters' labels"),
        ("full ~ site", "clusters' labels"),
        ("full ~ bs(x, df=4)", "single subjects' values"),
        ("full ~ from_median(x)", "single subject's value of 'x'"),
    ],
)
def test_any_stored_label_or_value_is_refused(tmp_path, formula, message):
    data = trial(61).assign(site=lambda d: "HOSPITAL" + d.centre.astype(str))
    keys = {"groups": "id", "clusters": "centre", "structure": "independence"}
    with warnings.catch_warnings(action="ignore"):
        result = jmcm.joint_model(formula, data, **keys).fit()
        with pytest.raises(ValueError, match=message):
            result.save(tmp_path / "fit", data=False)


class FromMedian:
    def memorize_chunk(self, x):
        self.median = np.median(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.median


from_median = patsy.stateful_transform(FromMedian)

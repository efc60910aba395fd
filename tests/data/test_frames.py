"""Frames as people have them give the clean frame's fit."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import assert_same_fit, balanced, build, fit, irregular

DATA = irregular()
CLEAN = fit(DATA)

VARIANTS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "duplicated index": lambda d: d.set_axis([7] * len(d)),
    "text index": lambda d: d.set_axis([f"r{k}" for k in d.index]),
    "MultiIndex": lambda d: d.set_index(["id", "t"], drop=False),
    "index levels": lambda d: d.set_index(["id", "t"]),
    "text labels": lambda d: d.assign(id="s" + d.id.astype(str)),
    "labels past 2**53": lambda d: d.assign(id=d.id + 2**60),
    "nullable labels past 2**53": lambda d: d.assign(id=(d.id + 2**60).astype("Int64")),
    "mixed labels": lambda d: d.assign(id=[k if k % 2 else f"s{k}" for k in d.id]),
    "unused labels": lambda d: d.assign(id=pd.Categorical(d.id, range(-3, 99))),
    "unused levels": lambda d: d.assign(arm=pd.Categorical(d.arm, list("zabqc"))),
    "nullable": lambda d: d.convert_dtypes(),
    "Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(Decimal)),
    "polars": pl.from_pandas,
    "dict": lambda d: {name: list(column) for name, column in d.items()},
    "records": lambda d: d.to_records(),
    "unused missing": lambda d: d.assign(note=np.nan),
    "timedelta": lambda d: d.assign(t=pd.to_timedelta(d.t, unit="D")),
    "numeric categories": lambda d: d.assign(t=pd.Categorical(d.t)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_same_fit_and_prediction(variant):
    frame = VARIANTS[variant](DATA.copy())
    result = fit(frame)
    assert_same_fit(result, CLEAN)
    assert list(result.params.index) == list(CLEAN.params.index)
    assert_allclose(result.predict(frame), result.fittedvalues)


def test_the_callers_frame_is_left_alone():
    frame = DATA.sample(frac=1, random_state=0).convert_dtypes()
    frame.loc[3, "x"] = pd.NA
    before = frame.copy(deep=True)
    result = fit(frame)
    result.predict(frame, given=frame)
    pd.testing.assert_frame_equal(frame, before)


def test_later_changes_to_the_frame_do_not_reach_the_model():
    frame = DATA.copy()
    model = build(frame)
    frame.loc[:, ["x", "y", "t"]] = 0.0
    assert_same_fit(model.fit(), CLEAN)
    assert model.exog["x"].equals(DATA.x)


def test_narrow_dtypes():
    narrow = DATA.assign(
        x=DATA.x.astype("float32"), n=(DATA.id + 60).astype("int8"), b=DATA.x > 0
    )
    wide = narrow.astype({"x": float, "n": float, "b": float})
    formula = "y ~ b + x + I(n^10 / 1e20) + I(b + (t > 2) + b * (t > 4))"
    assert_same_fit(fit(narrow, formula), fit(wide, formula))
    assert_same_fit(fit(narrow.astype({"b": "boolean"}), formula), fit(wide, formula))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.copy,
        VARIANTS["nullable"],
        VARIANTS["Arrow"],
        VARIANTS["objects"],
        pl.from_pandas,
    ],
)
@pytest.mark.parametrize("column", ["y", "x", "z", "w", "arm", "id", "t"])
def test_a_missing_value_leaves_every_component_before_knots_are_placed(
    column, convert
):
    full = DATA.assign(z=DATA.x**2, w=DATA.x**3)
    model = {"variance": "z", "dependence": "poly(lag, 2) + later(w)"}
    formula = "y ~ spline(t) + poly(x, 2) + arm"
    holed = full.assign(**{column: full[column].mask(full.index.isin([0, 5, 9]))})
    result = fit(convert(holed), formula, **model)
    assert_same_fit(result, fit(full.drop([0, 5, 9]), formula, **model))
    assert (result.n_dropped, result.n_subjects) == (3, 59)
    assert result.resid.index.equals(full.index.drop([0, 5, 9]))
    with pytest.raises(ValueError, match=f"3 in column '{column}'"):
        build(convert(holed), formula, missing="raise", **model)


def test_levels_emptied_by_subset_or_dropping():
    frame = DATA.astype({"arm": "category"})
    expected = fit(DATA[DATA.arm != "a"])
    for subset in (
        frame.arm != "a",
        (frame.arm != "a").to_numpy(),
        (frame.arm != "a")[::-1],
        frame.index[frame.arm != "a"],
    ):
        assert_same_fit(fit(frame, subset=subset), expected)
    assert_same_fit(fit(frame.assign(y=frame.y.mask(frame.arm == "a"))), expected)


@pytest.mark.parametrize(
    "name", ["weight", "log", "C", "step", "lag", "poly", "np", "Q"]
)
def test_columns_named_like_functions_and_pair_variables(name):
    formula, dependence = "log(y) ~ poly(t, 2) + {} + C(arm)", "lag + step + later({})"
    result = fit(
        DATA.rename(columns={"x": name}),
        formula.format(name),
        dependence=dependence.format(name),
    )
    assert_same_fit(
        result, fit(DATA, formula.format("x"), dependence=dependence.format("x"))
    )


def test_quoted_names():
    frame = DATA.rename(columns={"x": "dose µg", "t": "âge (y)", "y": "a ~ b^2"})
    formula = "Q('a ~ b^2') ~ poly(Q('âge (y)'), 2) + Q('dose µg') + arm"
    assert_same_fit(fit(frame, formula, time="âge (y)", variance="Q('âge (y)')"), CLEAN)


@pytest.mark.parametrize(("unit", "origin"), [(1, 2010), (365.25, 0), (86400, 1.7e9)])
def test_time_in_any_unit(unit, origin):
    assert_allclose(
        fit(DATA.assign(t=origin + unit * DATA.t)).llf, CLEAN.llf, rtol=1e-9
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("Europe/Oslo"),
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates.astype("timestamp[us][pyarrow]"),
        lambda dates: dates.dt.date,
        pd.Categorical,
    ],
)
def test_dates_are_days_since_the_earliest(convert):
    days = balanced(size=6)
    frame = days.assign(
        t=convert(pd.Timestamp(2021, 1, 4) + pd.to_timedelta(days.t, unit="D"))
    )
    result = fit(frame)
    assert_same_fit(result, fit(days))
    assert "days since 2021-01-04" in result.summary().as_text()
    assert_allclose(result.predict(frame[days.t > 2]), result.fittedvalues[days.t > 2])
    assert result.covariance(0).index[1].date() == datetime.date(2021, 1, 5)


@pytest.mark.filterwarnings("ignore:'t' is the time column and an ordered")
def test_ordered_labels_are_positions():
    days = balanced(size=6)
    labels = np.array(["screen", "base", "w2", "w10", "end", "after"])
    frame = days.assign(
        t=pd.Categorical(labels[days.t.astype(int)], labels, ordered=True)
    )
    result = fit(frame)
    assert_same_fit(result, fit(days.assign(t=days.t + 1)))
    assert "positions" in result.summary().as_text()
    assert list(result.covariance(0).index) == list(labels)
    late = frame[days.t > 2].astype({"t": str})
    assert_allclose(result.predict(late), result.fittedvalues[days.t > 2])


def test_categories_that_spell_numbers_are_their_values():
    days = balanced(size=6).assign(t=lambda d: (d.t**2).astype(int))
    assert_same_fit(
        fit(days.assign(t=pd.Categorical(days.t.astype(str), ordered=True))), fit(days)
    )


@pytest.mark.parametrize(
    ("saving", "message"),
    [
        ({"sep": ";", "decimal": ","}, "sep="),
        ({"decimal": ","}, "'protein' holds numbers as text.*decimal="),
        ({"na_rep": "."}, r"'protein' holds numbers as text, such as '\.'"),
        ({"float_format": "%.2f %%"}, "'protein' holds numbers as text"),
    ],
)
def test_files_saved_in_other_ways(milk, saving, message):
    milk.loc[4, "protein"] = np.nan
    frame = pd.read_csv(io.StringIO(milk.to_csv(index=False, **saving)))
    with pytest.raises(ValueError, match=message):
        build(frame, "protein ~ diet", groups="cow", time="week", variance="1")


def test_a_polars_mask():
    frame = pl.from_pandas(DATA)
    assert_same_fit(fit(frame, subset=frame["id"] > 3), fit(DATA[DATA.id > 3]))


def test_the_callers_series_is_matched_by_index_and_their_frame_is_refused():
    dose, keys = DATA.x[::-1], {"groups": "id", "time": "t"}  # noqa: F841
    result = jmcm.joint_model("y ~ dose", DATA, **keys).fit()
    assert_same_fit(result, jmcm.joint_model("y ~ x", DATA, **keys).fit())
    with pytest.raises(ValueError, match="cannot use the frame 'DATA'"):
        jmcm.joint_model("y ~ DATA.x", DATA[::-1], **keys)

"""Bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.core import memory
from tests.samples import (
    STRUCTURES,
    balanced,
    build,
    fit,
    irregular,
    trial,
    trial_model,
)

DATA = irregular()


def changed(column, row, value):
    frame = DATA.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"formula": "y ~ arms"}, "Unknown column 'arms'. Did you mean 'arm'"),
        ({"variance": "Q('X')"}, "Unknown column 'X'. Did you mean 'x'"),
        ({"dependence": "lags"}, "Did you mean 'lag'"),
        ({"groups": "ID"}, "Did you mean 'id'"),
        ({"time": "T"}, "Did you mean 't'"),
        ({"time": "id"}, "different columns"),
        ({"formula": "y ~ ploy(t, 2)"}, "Unknown function 'ploy'. Did you mean 'poly'"),
        ({"structure": "mdc"}, "The choices are 'mcd', 'ma', 'acd', 'hpc'"),
        ({"link": "lgo"}, "Unknown link"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"structure": "ar1", "dependence": "lag"}, "would be ignored"),
        ({"formula": "y ~ t + t^2"}, r"I\(t\^2\)"),
        ({"formula": "y ~ t**2"}, r"I\(t\^2\)"),
        ({"dependence": "(lag)^2"}, r"I\(lag\^2\)"),
        ({"formula": "y ~ (t - 1)^2"}, r"use I\(\)"),
        ({"formula": "y + x ~ t"}, "one response"),
        ({"formula": "y ~ t +"}, "Cannot read the formula"),
        ({"formula": "y ~ body mass"}, r"Q\('its name'\)"),
        ({"formula": "arm ~ t"}, "response arm must be one numeric column"),
        ({"variance": "y ~ t"}, "nothing before"),
        ({"variance": "lag"}, "only in the dependence formula"),
        ({"formula": "y ~ later(x)"}, "only in the dependence formula"),
        ({"formula": "y ~ log(id)"}, r"log\(id\) is infinite"),
        ({"formula": "log(id) ~ t"}, r"log\(id\) is infinite"),
        ({"variance": "poly(log(id), 2)"}, r"poly\(log\(id\), 2\).*infinite"),
        ({"formula": "y ~ sqrt(x)"}, r"sqrt\(x\) is NaN"),
        ({"dependence": "log(step - 1)"}, r"log\(step - 1\) is infinite"),
        ({"formula": "y ~ poly(arm, 2)"}, "must be numeric"),
        (
            {"formula": "y ~ x + t + I(x - t)"},
            r"mean formula are aliased.*'x', 't', 'I\(x - t\)'",
        ),
        (
            {"variance": "x + t + I(2 * t)"},
            r"variance formula are aliased.*: 't', 'I\(2 \* t\)'",
        ),
        ({"dependence": "lag + mid + later(t)"}, r"'lag', 'mid', 'later\(t\)'"),
        ({"dependence": "poly(step, 6)"}, "degree 6 is too high for 6 distinct values"),
        ({"dependence": "spline(step, knots=4)"}, "too many|too high"),
        ({"formula": "y ~ spline(t, knots=[9])"}, "strictly inside"),
        ({"formula": "y ~ I(x > 99)"}, "aliased"),
        ({"formula": "y ~ ps(t):arm"}, "by="),
        ({"formula": "y ~ ps(t, 10)"}, "by name"),
        ({"dependence": "lag + x"}, r"'x' varies within subject 1.*later\(x\)"),
        ({"dependence": "t"}, r"later\(t\)"),
        ({"subset": DATA.id < 0}, "The data have no rows"),
        ({"subset": [True, False]}, "2 values for"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        build(DATA, **model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle"}, "Did you mean 'ml'.*'reml', 'gee'"),
        ({"cov_type": "HC0"}, "'robust', 'naive', 'bias_reduced'"),
        ({"max_iter": 5}, "Unknown option 'max_iter'. Did you mean 'maxiter'"),
        ({"criterion": "ubre"}, "criterion would be ignored by method='ml'"),
        ({"variance_working": "ar1"}, "use method='gee'"),
        ({"method": "kernel"}, "needs a kernel"),
        ({"start_params": [1, 2]}, "10 finite numbers"),
        ({"tol": 0}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        build(DATA).fit(**options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed("x", 3, "."), r"'x' holds numbers as text, such as '\.'"),
        (changed("x", 3, "<5"), "'x' holds censored values, such as '<5'"),
        (
            DATA.assign(x=DATA.x.map("{:.2f}".format).str.replace(".", ",")),
            "'x' holds numbers",
        ),
        (DATA.assign(x=DATA.x.map("{:.2f} kg".format)), "'x' holds numbers"),
        (changed("y", 3, "n/a"), "'y' holds numbers as text"),
        (DATA.astype({"t": str}), "Time column 't' holds text"),
        (
            DATA.assign(t=pd.Categorical("v" + DATA.t.astype(str))),
            "Time column 't' holds text.*no spacing",
        ),
        (changed("x", 3, np.inf), "'x' is infinite in 1 of"),
        (changed("t", 3, -np.inf), "'t' is infinite"),
        (changed("arm", 3, "a "), "'a ', which would count as different"),
        (changed("id", 3, "1"), "1, '1', which would count as different"),
        (DATA.assign(id=DATA.id + 2.0**60), "may have merged"),
        (DATA.assign(y=2.0), "response y is constant"),
        (DATA.assign(id=DATA.index), "No subject has two rows"),
        (DATA.assign(x=pd.Timestamp(2020, 1, 1)), "x holds datetime"),
        (pd.concat([DATA, DATA.x], axis=1), "several columns 'x'"),
        (DATA.to_numpy(), "must be a data frame"),
    ],
)
def test_bad_frames(frame, message):
    with pytest.raises(ValueError, match=message):
        build(frame)


def test_digits_may_be_declared_categories():
    result = fit(DATA.assign(site=(DATA.id % 2).astype(str)), "y ~ C(site)")
    assert "mean.C(site)[T.1]" in result.params


@pytest.mark.parametrize("structure", STRUCTURES)
def test_ties(structure):
    frame = changed("t", 2, DATA.t[1])
    if structure in ("independence", "exchangeable", "arma11", "gzt"):
        assert fit(frame, structure=structure).nobs == len(DATA)
    else:
        with pytest.raises(
            ValueError, match=r"Subject 1 has two rows at t = .* index 1 and 2"
        ):
            build(frame, structure=structure)


def test_independence_takes_subjects_with_one_row():
    assert fit(DATA.assign(id=DATA.index), structure="independence").converged


@pytest.mark.parametrize("structure", ["mcd", "hpc"])
def test_a_wrong_groups_column_is_refused_before_allocating(structure):
    frame = pd.DataFrame(
        {"id": "all", "t": range(100_000), "y": np.arange(100_000) % 7}
    )
    with pytest.raises(ValueError, match=r"'all' has 100,000 rows.*limit is 5,000"):
        build(frame, "y ~ 1", structure)


def test_too_many_pairs_for_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 300_000)
    build(DATA)
    one_long_series = DATA.assign(id=0, t=range(len(DATA)))
    with pytest.raises(ValueError, match="pairs of visits"):
        build(one_long_series)


def test_a_category_for_every_irregular_pair():
    with pytest.raises(ValueError, match=r"pair has [\d,]+ columns"):
        build(irregular(400), dependence="pair")


def test_pair_warns_of_gaps_but_not_of_dropout():
    frame, model = balanced(size=4), {"variance": "C(t)", "dependence": "pair"}
    assert fit(frame.drop(3), **model).converged
    with pytest.warns(UserWarning, match="skip a visit and return"):
        fit(frame.drop(1), **model)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATA.assign(arm="z"), "arm has levels that the model has not seen: 'z'"),
        (DATA.drop(columns="x"), "Unknown column 'x'"),
        (DATA.assign(x="high"), "x was numeric in fitting"),
        (DATA.assign(t=pd.Timestamp(2020, 1, 1)), "fitted on numbers"),
    ],
)
def test_bad_rows_in_prediction(rows, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA).predict(rows)


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        ("y ~ center(x, by=id)", {}, "write within"),
        ("y ~ kernel(t, degree=1)", {}, "no argument 'degree'"),
        ("y ~ relevel(arm)", {}, "needs a value for 'ref'"),
        ("y ~ x", {"time": "typed"}, "and also 'about 2'"),
        ("y ~ x", {"weights": np.ones((480, 2))}, "weights must be one column"),
        ("y ~ x", {"clusters": "centre", "cluster_random": "C(id)"}, "after the bar"),
        (
            "y ~ x",
            {"dropout": "previous", "schedule": range(10**7)},
            "planned visits, and the limit",
        ),
        ("C(arm, Sum) ~ x", {"family": "binomial"}, "which label is the event"),
    ],
)
def test_messages_name_the_cause(formula, model, message):
    data = trial().assign(typed=lambda d: d.t.astype(str).mask(d.index == 4, "about 2"))
    with pytest.raises(ValueError, match=message):
        trial_model(formula, data, **model)


def test_a_centre_on_first_rows_only_is_named():
    data = trial().assign(centre=lambda d: d.centre.where(d.t == 0))
    with pytest.warns(
        SpecificationWarning, match="'centre' has a value in only one row"
    ):
        trial_model("y ~ arm", data, clusters="centre")


def test_groups_may_be_a_frame():
    data = trial().assign(id=lambda d: d.id // 10)
    assert (
        trial_model("full ~ arm", data, groups=data[["centre", "id"]]).n_subjects == 120
    )

"""Arguments as statsmodels users pass them, and the libraries underneath."""

import threading

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning
from threadpoolctl import threadpool_info, threadpool_limits

import jmcm
from jmcm.solvers.methods import single_threaded
from tests.samples import assert_same_fit, balanced, build, fit, trial_model


def test_groups_of_several_columns(data):
    data = data.assign(
        site=np.where(data.id < 30, "north", "south"), patient=data.id % 30
    )
    result, expected = fit(data, groups=["site", "patient"]), fit(data)
    assert_same_fit(result, expected)
    assert_allclose(result.covariance(("south", 1)), expected.covariance(31))
    rows = data[data.id == 31]
    assert_allclose(*(r.predict(rows[1:2], given=rows[:1]) for r in (result, expected)))
    mixed = fit(data, "y ~ x + (1 | site:patient)", "ar1", groups=["site", "patient"])
    assert len(mixed.random_effects) == 60
    with pytest.raises(ValueError, match="Did you mean 'patient'"):
        fit(data, groups=["site", "patien"])


def test_groups_and_time_as_values(data):
    expected, shuffled = fit(data), data.sample(frac=1, random_state=0)
    assert_same_fit(fit(data, groups=shuffled.id, time=data.t), expected)
    assert_same_fit(
        fit(data.drop(columns="id"), groups=data.id.to_numpy(), time=data.t + 0),
        expected,
    )
    degrees = {"mean_degrees": [2], "variance_degrees": [1], "dependence_degrees": [1]}
    search = jmcm.select("y ~ x + arm", data, groups=data.id, time=data.t, **degrees)
    assert_allclose(search.best.llf, expected.llf)


@pytest.mark.parametrize(
    "model", [{"structure": "cs"}, {"structure": "independence"}, {"random": "x"}]
)
def test_some_models_need_no_time(data, model):
    result = jmcm.JointModel.from_formula("y ~ x", data, groups="id", **model).fit()
    expected = jmcm.joint_model("y ~ x", data, groups="id", time="t", **model).fit()
    assert_same_fit(result, expected)
    rows = data[data.id == 31]
    assert_allclose(*(r.predict(rows[1:2], given=rows[:1]) for r in (result, expected)))
    assert "variance by time" not in result.check().index and "Subjects" in str(
        result.summary()
    )
    assert len(result.plot().axes) == (5 if "random" in model else 3)
    with pytest.raises(ValueError, match="needs time="):
        jmcm.joint_model("y ~ x", data, groups="id")


def test_names_in_any_case_and_short_ones():
    data = balanced(size=4)
    for typed, name in {
        "AR1": "ar1",
        "UN": "unstructured",
        "us": "unstructured",
        "toep": "toeplitz",
    }.items():
        result = trial_model("y ~ t", data, typed).fit("REML", cov_type="Naive")
        assert (result.model.structure.name, result.method) == (name, "reml")
    with pytest.raises(ValueError, match="structure='exchangeable'"):
        build(data, structure=sm.cov_struct.Exchangeable())
    with pytest.raises(ValueError, match="structure='toeplitz'"):
        jmcm.JointModel.from_formula(
            "y ~ x", data, groups="id", cov_struct=sm.cov_struct.Stationary()
        )


@pytest.mark.parametrize(
    ("column", "twin"),
    [("sex", "male"), ("sex", "Ma\u200ble"), ("child", "m01"), ("child", "Ｍ01")],
)
def test_labels_that_look_alike_are_warned_of(orthodont, column, twin):
    orthodont.loc[orthodont.index[orthodont.child == "M01"][0], column] = twin
    with pytest.warns(
        SpecificationWarning, match=f"'{column}' has the labels.*differ only"
    ):
        jmcm.joint_model("distance ~ sex", orthodont, groups="child", time="age")


@pytest.mark.parametrize(
    ("structure", "kind"),
    [("unstructured", ConvergenceWarning), ("ar", SpecificationWarning)],
)
def test_a_constant_baseline_is_named(structure, kind):
    data = balanced(size=4)
    data["y"] -= data.groupby("id").y.transform("first")
    with pytest.warns(kind, match="0 in every row with t = 0.*drop the baseline rows"):
        trial_model("y ~ C(t)", data, structure).fit()


def test_a_row_of_units_is_shown(orthodont):
    units = pd.DataFrame({"distance": ["mm"]})
    with pytest.raises(ValueError, match="such as 'mm'"):
        jmcm.joint_model(
            "distance ~ 1",
            pd.concat([units, orthodont.astype({"distance": str})]),
            groups="child",
            time="age",
        )


def test_negative_serial_correlation_names_ar():
    data = balanced()
    data["y"] = build(data, "~ 1", "ar").simulate([0, 0, 0, -0.5], rng=0)
    assert "structure='ar'" in str(fit(data, structure="ar1").summary())


def test_too_many_columns_of_an_array():
    with pytest.raises(ValueError, match="has 2,001 columns"):
        jmcm.JointModel(
            np.arange(4.0),
            np.random.default_rng(0).random((4, 2001)),
            groups=[0, 0, 1, 1],
            time=[0, 1, 0, 1],
        )


def test_overlapping_fits_leave_the_threads_as_they_were():
    def counts():
        return {
            pool["num_threads"]
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        }

    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with single_threaded():
            entered.set()
            may_leave.wait(10)

    with threadpool_limits(2):
        with single_threaded():
            (thread := threading.Thread(target=second)).start()
            entered.wait(10)
            assert counts() == {1}
        may_leave.set()
        thread.join()
        assert counts() == {2}


def test_the_multiprocessing_backend(data):
    result = fit(data)
    with joblib.parallel_config(backend="multiprocessing"):
        found = result.bootstrap(4, rng=0, n_jobs=2)
    assert_allclose(found.replicates, result.bootstrap(4, rng=0).replicates)


def test_single_tables_escape_their_text_and_edits_reach_every_form(data):
    summary = fit(data.assign(arm=data.arm.replace("c", "z<b>M</b>_%"))).summary()
    table = summary.tables[2]
    assert (
        "<b>" not in table.as_html() + table._repr_html_()
        and r"\_\%" in table.as_latex_tabular()
    )
    table[1][0].data, table.title = "Baseline <x>", "Edited"
    del summary.tables[0]
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
    ):
        assert "Baseline" in text and "Edited" in text and "Structure" not in text


def test_a_name_that_starts_with_an_underscore_has_a_legend(data):
    legend = (
        fit(data.rename(columns={"arm": "_arm"}), "y ~ t + _arm")
        .plot()
        .axes[0]
        .get_legend()
    )
    assert legend.get_title().get_text() == "_arm"
    assert legend.get_texts()[0].get_text() == "a"

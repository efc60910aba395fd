"""Summaries, tables, saved files and refusals of fits of several responses."""

import pickle
import re

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import jmcm
from tests.responses.reported import CASES, LABELS, MEAN, fit, fitted, long, wide

pytestmark = pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning")


def titled(summary):
    return {table.title: table for table in summary.tables}


def words(summary):
    return " ".join(summary.as_text().split())


@pytest.mark.parametrize("case", CASES)
def test_the_summary_has_a_mean_for_each_response(case):
    result = fitted(case)
    summary = result.summary()
    for label, column in zip(LABELS, "ab", strict=True):
        rows = {row[0]: row[1] for row in titled(summary)[f"Mean: {label}"].data[1:]}
        name = f"mean.response[{label}]"
        assert float(rows["Intercept"]) == pytest.approx(result.params[name], rel=1e-3)
        count = wide(missing=0.15)[column].count()
        assert f"{label} ({count} values)" in words(summary)
    assert "response:arm" in titled(summary)["Mean: tests of terms"].as_text()
    has_tests = any("joint tests of each" in str(title) for title in titled(summary))
    assert has_tests == result.model.structure.has_formula
    assert "depends on their units" not in words(summary)
    assert "->" not in summary.as_html() + summary.as_latex()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_reports_the_same(case, data, tmp_path):
    result = fitted(case)
    result.save(tmp_path / "fit", data=data)
    loaded = jmcm.load(tmp_path / "fit")
    for copy in loaded, pickle.loads(pickle.dumps(loaded)):
        assert copy.summary().as_text() == result.summary().as_text()
        assert copy.table().as_text() == result.table().as_text()
        assert copy.test_terms().equals(result.test_terms()) or np.allclose(
            copy.test_terms()["pvalue"], result.test_terms()["pvalue"], equal_nan=True
        )


def test_long_data_report_as_wide_data_do(tmp_path):
    result = fit(long(wide(missing=0.15)), "value ~ t * arm", responses="param")
    assert "Mean: value, param = log(b)" in titled(result.summary())
    for call in ("test_terms", "check"):
        ours, theirs = (
            getattr(each, call)()["pvalue"] for each in (result, fitted("mcd"))
        )
        assert ours.index.equals(theirs.index)
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    for data in (True, False):
        result.save(tmp_path / "fit", data=data)
        assert words(jmcm.load(tmp_path / "fit").summary()) == words(result.summary())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["mcd", "unstructured"])
def test_a_fit_on_dask_reports_and_saves(case, tmp_path):
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        wide(missing=0.15), npartitions=2
    )
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None):
        result = fit(frame, **CASES[case], options={"cov_type": "naive"})
        result.save(tmp_path / "fit", data=False)
        assert words(jmcm.load(tmp_path / "fit").summary()) == words(result.summary())
    np.testing.assert_allclose(result.params, fitted(case).params, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "shared"),
    [
        ({"mean": "mvbind(a, b) ~ response + t"}, "'mean.t'"),
        ({"mean": "mvbind(a, b) ~ response * t"}, None),
        ({"mean": "mvbind(a, b) ~ response:t"}, "'mean.Intercept'"),
        ({"variance": "response + t"}, None),
        ({"dependence": "response + lag"}, "'dependence.lag'"),
        ({"dependence": "response + lag", "structure": "acd"}, None),
    ],
)
def test_the_summary_names_terms_that_depend_on_the_units(arguments, shared):
    found = re.search(
        r"share the coefficients of (.*?), so",
        words(fit(wide(), **arguments).summary()),
    )
    assert (found and found[1]) == shared


def test_a_table_has_readable_rows():
    table = fitted("mcd").table(labels={"b": "bilirubin", "t": "year"})
    rows = table.to_frame().index
    assert list(rows[:5].get_level_values(1)) == [
        "a: Intercept",
        "a: arm: placebo",
        "a: year",
        "a: year × arm: placebo",
        "log(bilirubin): Intercept",
    ]
    assert ("Dependence", "a → log(bilirubin)") in rows
    assert ("Innovations", "Innovation correlation of a and log(bilirubin)") in rows
    assert table.as_latex().isascii()
    both = jmcm.table([fitted("ar1"), fitted("effects")]).to_frame().index
    assert ("Dependence", "Correlation of a and log(b)") in both
    assert ("Random effects", "SD of a: Intercept") in both


def test_the_correlations_belong_to_the_dependence():
    result = fitted("mcd")
    name = "corr(a, log(b))"
    assert result.dependence_params[name] == result.params[f"dependence.{name}"]
    assert f"dependence.{name}" in jmcm.compare([result, fitted("ar1")]).as_text()


def test_ratios_are_shown_for_each_response():
    result = fit(wide(), "mvbind(a, b) ~ t", link="log", structure="ar1")
    (table,) = (
        t for t in result.summary(eform=True).tables if "Mean: b, as" in t.title
    )
    ratio = np.exp(result.params["mean.response[b]:t"])
    assert float(table.data[2][1]) == pytest.approx(ratio, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(a=d["a"].where(d["t"] > 0, 0.0)), "'a' is 0 in every row"),
        (lambda d: d.assign(a=(d["a"] > 50) * 1.0), "'a' is only 0 and 1"),
    ],
)
def test_warnings_look_at_each_response(change, message):
    with pytest.warns(SpecificationWarning, match=message):
        fit(change(wide()), structure="ar1")


KEYS = {"groups": "id", "time": "t"}
REFUSED = {
    "regressogram": lambda d: jmcm.regressogram(d, "mvbind(a, b)", **KEYS),
    "plot_subjects": lambda d: jmcm.plot_subjects("mvbind(a, b)", d, **KEYS),
    "select": lambda d: jmcm.select(MEAN, d, **KEYS),
    "select_covariance": lambda d: jmcm.select_covariance(
        "value ~ t", long(d), responses="param", **KEYS
    ),
    "jmcm": lambda d: jmcm.jmcm("mvbind(a, b) | id | t ~ 1 | 1", d),
    "JointModel": lambda d: jmcm.JointModel(d.a, d.t, groups=d.id, responses=d.arm),
    "fit_regularized": lambda d: fitted("mcd").model.fit_regularized(),
    "plan_trial": lambda d: jmcm.plan_trial(fitted("ar1")),
    "plan_trial()": lambda d: jmcm.plan_trial(fitted("ar1").covariance()),
    "variance_working": lambda d: fit(
        d, options={"method": "gee", "variance_working": "ar1"}
    ),
    "plot_covariance": lambda d: fitted("mcd").plot_covariance(),
    "plot_subjects()": lambda d: fitted("mcd").plot_subjects(),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_takes_one_response_says_so(name):
    with pytest.raises(
        ValueError, match=f"{re.escape(name)}.* cannot take several responses"
    ):
        REFUSED[name](wide())


@pytest.mark.parametrize("family", [None, "binomial"])
def test_cbind_points_to_mvbind(family):
    with pytest.raises(ValueError, match="mvbind"):
        fit(wide(), "cbind(a - 50, b) ~ t", family=family)

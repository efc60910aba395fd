"""Files of every released format give the numbers that they gave then."""

import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import jmcm
from jmcm.inference.diagnostics.rules import RULES
from tests.storage.make_files import (
    FOLDER,
    analyses,
    arrow_fit,
    covariance_tables,
    cube,
    numbers,
    sample,
)

NAMESPACE = {"cube": cube}
EXPECTED = [json.loads((FOLDER / f"format-{k}.json").read_text()) for k in range(5)]

HAS_THEIR_LIBRARIES = (
    sys.version_info < (3, 15)
    and pd.__version__ >= "3"
    and scipy.__version__[:4] == "1.17"
)


@pytest.fixture(scope="module")
def first():
    return jmcm.load(FOLDER / "format-0.pickle", NAMESPACE)


def assert_whole(result, expected, tmp_path):
    assert_allclose(numbers(result), expected, rtol=1e-9)
    assert "Log-likelihood".lower() in str(result.summary()).lower()
    assert len(result.resid_normalized) == 62 and len(result.plot().axes) in (3, 5)
    assert len(result.bootstrap(2, rng=1).replicates) == 2
    result.save(tmp_path / "again")
    assert_allclose(
        numbers(jmcm.load(tmp_path / "again", NAMESPACE)), expected, rtol=1e-9
    )


@pytest.mark.parametrize("name", EXPECTED[0])
def test_format_0(first, name, tmp_path):
    assert_whole(first[name], EXPECTED[0][name], tmp_path)


def test_format_0_of_models_and_the_other_classes(first):
    result, data = first["reml"], sample()
    assert_allclose(first["model"].fit().llf, first["penalized"].llf, rtol=1e-6)
    assert_allclose(
        first["bootstrap"].band(data[:2]),
        result.bootstrap(3, rng=0).band(data[:2]),
        rtol=1e-5,
    )
    forecast = result.get_prediction(data[1:3], given=data[:1])
    assert_allclose(first["forecast"].summary_frame(), forecast.summary_frame())
    assert f"{result.llf:.2f}" in first["summary"].as_latex()
    assert first["comparison"].table.llf.iloc[0] == result.llf
    assert first["search"].best.bic == first["search"].table.bic[0]
    assert_allclose(first["validation"].llf, jmcm.cross_validate(result, 2, rng=0).llf)
    assert len(first["regressogram"].plot().axes) == 2
    assert (
        first["ml"].wald_test_terms(typ=3).table.df_constraint["mean.arm:poly(x, 2)"]
        == 2
    )


def test_format_0_names_a_function_that_is_missing():
    with pytest.raises(ValueError, match="uses 'cube'"):
        jmcm.load(FOLDER / "format-0.pickle")


@pytest.mark.parametrize("name", EXPECTED[1])
def test_format_1(name, tmp_path):
    result = jmcm.load(FOLDER / f"format-1-{name}.jmcm", NAMESPACE)
    assert_whole(result, EXPECTED[1][name], tmp_path)


@pytest.mark.parametrize(
    ("version", "name"), [(k, n) for k in (2, 3, 4) for n in EXPECTED[k]]
)
def test_the_later_formats(version, name, tmp_path):
    result = jmcm.load(FOLDER / f"format-{version}-{name}.jmcm", NAMESPACE)
    assert_allclose(numbers(result), EXPECTED[version][name], rtol=1e-9)
    assert np.sum(result.resid_normalized.count()) == result.nobs
    result.save(tmp_path / "again")
    assert str(jmcm.load(tmp_path / "again", NAMESPACE).summary()) == str(
        result.summary()
    )


def test_format_2_still_imputes():
    completed = jmcm.load(FOLDER / "format-2-trial.jmcm").impute()
    assert len(completed) == 64 and completed.imputed.sum() == 2


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_without_data_and_as_a_pickle(version):
    assert_allclose(
        numbers(jmcm.load(FOLDER / f"format-{version}-no-data.jmcm")),
        EXPECTED[version]["trial"],
    )
    path = FOLDER / f"format-{version}.pickle"
    for result in (jmcm.load(path), pickle.loads(path.read_bytes())):
        assert_allclose(numbers(result), EXPECTED[version]["reml"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "load", [jmcm.load, lambda path: pickle.loads(path.read_bytes())]
)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_other_classes_as_each_release_pickled_them(load, version):
    pytest.importorskip("pyarrow")  # in which pandas held the labels
    if load is not jmcm.load and not HAS_THEIR_LIBRARIES:
        pytest.skip("Only jmcm.load opens them under other versions of the libraries.")
    old, data = load(FOLDER / f"format-{version}-others.pickle"), sample()
    assert f"{old['comparison'].table.llf.iloc[0]:.2f}" in old["summary"].as_latex()
    assert old["search"].best.bic == old["search"].table.bic[0]
    assert old["forecast"].summary_frame().notna().all(axis=None)
    assert old["model"].fit().converged
    for name in ("gee", "trial", "mixed", "penalized", "varying"):
        result = jmcm.load(FOLDER / f"format-{version}-{name}.jmcm")
        means = old[f"{name} means"]
        arguments = (
            {"factor": "arm"}
            if name == "trial"
            else {"factor": "x", "at": {"x": [0, 1]}}
        )
        assert isinstance(means, jmcm.MarginalMeans)
        assert_allclose(
            means.contrast().summary_frame(),
            result.marginal_means(**arguments).contrast().summary_frame(),
            rtol=1e-7,
        )
        assert "estimate" in str(means)
        assert_allclose(
            old[f"{name} bootstrap"].band(data[:2])["mean"], result.predict(data[:2])
        )


@pytest.mark.slow
@pytest.mark.skipif(not HAS_THEIR_LIBRARIES, reason="Only jmcm.load opens them here.")
@pytest.mark.parametrize("name", ["1-others", "2-analyses"])
def test_old_pickles_open_before_the_package_is_imported(name):
    pytest.importorskip("pyarrow")
    code = "import pickle, sys; assert pickle.load(sys.stdin.buffer)"
    content = (FOLDER / f"format-{name}.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", code], input=content, check=True)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_analyses_that_earlier_releases_pickled(version):
    old = jmcm.load(FOLDER / f"format-{version}-analyses.pickle")
    names = ["trial", "counts", "dropout", "centres"]
    fits = {name: jmcm.load(FOLDER / f"format-{version}-{name}.jmcm") for name in names}
    new = analyses(fits)
    if version > 2:
        fits["ordinal"] = jmcm.load(FOLDER / f"format-{version}-ordinal.jmcm")
        new |= covariance_tables(fits)
    for name, value in old.items():
        assert_allclose(
            value.summary_frame(), new[name].summary_frame(), rtol=1e-4, atol=1e-6
        )
        assert "<table" in value._repr_html_()
    assert old["band"].conf_int(simultaneous=True).notna().all(axis=None)


def test_arrow_columns_of_format_2_open_as_plain_values(monkeypatch):
    expected = arrow_fit()
    monkeypatch.setattr(pd, "ArrowDtype", type("Absent", (), {}))
    result = jmcm.load(FOLDER / "format-2-arrow.jmcm")
    assert_allclose(result.params, expected.params, rtol=1e-6)
    completed = result.impute()
    assert len(completed) == 64 and set(completed.site) == {"a", "b"}


@pytest.mark.slow
def test_a_script_that_only_fits_pickles_the_saved_form():
    code = """import jmcm, pickle, sys
data = jmcm.datasets.load_orthodont()
fit = jmcm.joint_model("distance ~ sex + (1 | child)", data).fit()
pickle.dump([fit, fit.model, fit.marginal_means("sex")], sys.stdout.buffer)"""
    content = subprocess.check_output([sys.executable, "-c", code])
    assert not re.search(rb"\x8c\x03ast|jmcm\.", content)
    assert pickle.loads(content)[0].converged


def test_new_pickles_name_neither_syntax_trees_nor_inner_classes():
    result = jmcm.load(FOLDER / "format-2-varying.jmcm")
    means = result.marginal_means("x", at={"x": [0, 1]}).contrast()
    boot = result.bootstrap(2, rng=0)
    content = pickle.dumps([means, boot])
    assert not re.search(rb"\x8c\x03ast|jmcm\.|pyarrow", content)
    again = pickle.loads(content)
    assert_allclose(again[0].summary_frame(), means.summary_frame())
    assert_allclose(
        again[1].band(component="variance"), boot.band(component="variance")
    )


def test_the_rules_keep_the_names_under_which_format_4_saves_their_remarks():
    saved = """
    no_convergence degenerate_data ambiguous_operators unsound_errors
    binary_response lost_dropout_terms separated_dropout dominant_weights
    close_maximum held_mean rough_integration separated_within_subjects
    wholly_censored absorbed_variance bare_labels lost_digits not_a_covariance
    pairs_with_gaps dependence_out_of_range after_selection on_boundary
    not_estimable fixed_exactly rho_at_zero aliased_columns shared_by_responses
    other_maxima strays_from_data skewed_counts missed_visits working_criteria
    estimating_equations penalized_terms centred_curves kernels degrees_of_freedom
    few_units carried_by_few small_groups rare_events failed_checks
    unseen_responses before_censoring beside_splines strays_in_spread
    shared_with_second_visit
    """
    assert set(saved.split()) <= {rule.name for rule in RULES}

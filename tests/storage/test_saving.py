import dataclasses
import json
import pickle
import pickletools
import sys
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import jmcm
from jmcm.storage.records import ATTRIBUTES, CLASSES
from jmcm.storage.schema import FIELDS, FORMAT
from tests.samples import ALL_STRUCTURES, build, fit, with_gaps

DATA = with_gaps().assign(
    w=lambda d: np.exp(d.x / 4), id=lambda d: "patient-" + d.id.astype(str)
)
CASES = [({"structure": name, "schedule": True}, {}) for name in ALL_STRUCTURES] + [
    (
        {"random": "t", "weights": "w", "dist": "t", "structure": "ar1"},
        {"cov_type": "naive", "information": "observed"},
    ),
    (
        {"structure": "ar", "dependence": "arm"},
        {"method": "reml", "cov_type": "kenward_roger"},
    ),
    (
        {"link": links.Power(0.7), "variance": "first + offset(t / 9)"},
        {"method": "gee", "variance_working": "ar1"},
    ),
    (
        {
            "formula": "y ~ ps(t, by=arm) + standardize(x) + I(x > 0 & t > 1)",
            "dependence": "ss(lag, mid)",
        },
        {},
    ),
    (
        {"formula": "y ~ arm + C(t) + t + bs(x, knots=[0.1])", "aliased": "drop"},
        {"cov_type": "bias_reduced"},
    ),
    ({"structure": jmcm.structures.CARMA(1), "link": "log"}, {}),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jmcm"


def without_rows(result):
    rows = DATA[DATA.id == "patient-4"]
    return [
        result.test_terms().iloc[:, :4],
        result.conf_int(),
        result.wald_test_terms(typ=3).table,
        result.marginal_means("arm", weights="proportional").contrast().summary_frame(),
        result.get_prediction(rows).summary_frame(),
        result.get_prediction(rows[1:2], given=rows[:1]).summary_frame(),
        result.simulate(rows, rng=0),
    ]


@pytest.mark.slow_except("model0-options0", "model8-options8")
@pytest.mark.filterwarnings("ignore:A Wald test is undefined")
@pytest.mark.parametrize(("model", "options"), CASES)
def test_a_loaded_fit_is_the_same(path, model, options):
    result = build(DATA, **model).fit(**options)
    for data in (False, True):
        result.save(path, data=data)
        loaded = jmcm.load(path)
        assert loaded.summary().as_text() == result.summary().as_text()
        for found, expected in zip(
            without_rows(loaded), without_rows(result), strict=True
        ):
            assert_allclose(found, expected, rtol=1e-8)
        with zipfile.ZipFile(path) as archive:
            manifest = archive.read("manifest.json")
        assert (b"patient-" in manifest) == data
        assert not [
            name
            for name in sys.modules
            if name.startswith("jmcm.") and name.encode() in manifest
        ]
    pd.testing.assert_series_equal(loaded.resid_normalized, result.resid_normalized)
    assert_allclose(
        loaded.model.loglike(result.params), result.model.loglike(result.params)
    )


def test_without_data_no_row_is_stored_and_what_needs_one_says_so(path):
    result = fit(DATA, schedule=True)
    result.save(path, data=False)
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert not any(
        np.isin(DATA.x, array).any() for array in arrays if array.dtype == float
    )
    loaded = pickle.loads(pickle.dumps(jmcm.load(path)))
    assert_allclose(loaded.covariance(), result.covariance())
    for use in (
        lambda: loaded.resid,
        loaded.plot,
        loaded.check,
        loaded.bootstrap,
        loaded.model.fit,
    ):
        with pytest.raises(ValueError, match="saved with data=False"):
            use()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ kernel(t)", "made of the rows"),
        ("y ~ I(id < 'patient-3')", "subjects' labels"),
    ],
)
def test_what_holds_rows_or_labels_refuses_to_go_without_data(path, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA, formula).save(path, data=False)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=len(DATA), tz="Europe/Paris", name="when")[::-1],
        pd.MultiIndex.from_frame(DATA[["id", "t"]]).set_names(["a", None]),
        pd.period_range("2020-01", periods=len(DATA), freq="M"),
        pd.Index([uuid.UUID(int=k) for k in range(len(DATA))]),
        pd.Index(pd.array(range(len(DATA)), dtype="Int32")),
        pd.CategoricalIndex(pd.cut(DATA.x, 3)),
    ],
)
def test_labels_keep_their_types(path, index):
    data = DATA.assign(
        id=pd.factorize(DATA.id)[0] + 2**60,
        t=pd.Timestamp("2021-03-01", tz="UTC") + pd.to_timedelta(DATA.t, unit="D"),
        arm=pd.Categorical(DATA.arm, list("cab"), ordered=True),
    ).set_axis(index)
    result = fit(data, structure="ar")
    result.save(path)
    loaded = jmcm.load(path)
    pd.testing.assert_series_equal(loaded.resid, result.resid, check_freq=False)
    pd.testing.assert_frame_equal(
        loaded.covariance(2**60 + 3), result.covariance(2**60 + 3)
    )
    pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
    assert list(loaded.marginal_means("arm").estimate.index) == list("cab")


class Slow(jmcm.structures.AR1):
    name = "slow"

    def at_lags(self, lags, params):
        return super().at_lags(np.sqrt(lags), params)


def test_the_callers_values_are_stored_and_its_functions_named(path):
    knots, twice = np.array([2.0]), lambda x: 2 * x  # noqa: F841
    formula = "y ~ spline(t, knots=knots, degree=1) + twice(x) + pd.cut(x, [-9, 0, 9])"
    result = jmcm.joint_model(
        formula, DATA, groups="id", time="t", structure=Slow()
    ).fit()
    result.save(path)
    with pytest.raises(ValueError, match="caller's own 'slow', 'twice'"):
        jmcm.load(path)
    loaded = jmcm.load(path, namespace={"twice": twice, "slow": Slow()})
    assert_allclose(loaded.resid_normalized, result.resid_normalized)


def test_a_pickle_names_no_internal_module():
    strings = [
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(fit(DATA)))
        if isinstance(arg, str)
    ]
    assert (
        not [text for text in strings if text.startswith("jmcm.")] and "jmcm" in strings
    )


def test_a_failure_leaves_the_earlier_file(path, monkeypatch):
    result = fit(DATA)
    result.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(
        np, "save", lambda *_, **__: (_ for _ in ()).throw(OSError("disk full"))
    )
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_bad_file_is_told_for_what_it_is(path):
    result = fit(DATA)
    result.save(path)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-100], "truncated"),
        (b"", "truncated"),
        (pickle.dumps(result)[:-100], "truncated"),
        (b"cow,diet\n", "not a fit"),
        (pickle.dumps([1]), "not a fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jmcm.load(path)
    for manifest, message in (
        ({"jmcm_format": FORMAT + 1}, "newer"),
        ({}, "not a fit"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("manifest.json", json.dumps(manifest))
        with pytest.raises(ValueError, match=message):
            jmcm.load(path)


def test_records_list_every_field():
    assert CLASSES.keys() == FIELDS.keys()
    for name, kind in CLASSES.items():
        if dataclasses.is_dataclass(kind):
            stored = {ATTRIBUTES.get((name, key), key) for key in FIELDS[name].split()}
            fields = {f.name for f in dataclasses.fields(kind)}
            # Only the candidates of a search have hints, and those fits are not kept.
            assert fields - {"contrast", "hints"} == stored, name

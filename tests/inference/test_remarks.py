"""A remark keeps what a reader needs apart from the advice to the programmer."""

import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jmcm
from jmcm.inference.diagnostics.rules import list_remarks
from jmcm.results.parameters import estimates_of

MILK = jmcm.datasets.load_milk().query("week <= 4 and diet == 'barley'")
MODEL = jmcm.joint_model("protein ~ week", MILK, groups="cow", time="week")


def test_a_note_has_its_advice_apart():
    result = MODEL.fit()
    (few,) = (r for r in list_remarks(estimates_of(result)) if "With few" in r.text)
    assert few.statement == "With few subjects these intervals tend to be too short."
    assert few.advice.startswith("Consider cov_type='bias_reduced'")
    assert few.is_for_readers
    assert few.category is None
    assert few.text in " ".join(str(result.summary()).split())


def test_a_warning_is_the_text_of_its_remark(tmp_path):
    with pytest.warns(ConvergenceWarning) as caught:
        result = MODEL.fit(maxiter=1)
    remarks = list_remarks(estimates_of(result))
    assert remarks[0].statement == "The fit did not converge."
    assert remarks[0].text == str(caught[0].message)
    assert remarks[0].text.startswith("The fit did not converge: the iteration limit")

    result.save(tmp_path / "fit", data=False)
    saved = list_remarks(estimates_of(jmcm.load(tmp_path / "fit")))
    assert [(r.text, r.category) for r in saved] == [
        (r.text, r.category) for r in remarks
    ]

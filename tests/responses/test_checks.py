"""The checks of each of several responses."""

import numpy as np
import pytest

from jmcm.inference.diagnostics.each_response import given_earlier_visits
from tests.responses.reported import CASES, LABELS, fit, fitted, long, wide


def flagged(result):
    return result.check().query("flagged")["advice"]


def followed(advice):
    return eval(f"dict({advice.partition(', so that')[0]})")


@pytest.mark.parametrize("case", CASES)
def test_each_response_is_checked(case):
    table = fitted(case).check()
    for label in LABELS:
        assert 0 <= table.loc[f"{label}: correlation of neighbours", "pvalue"] <= 1
    assert not table["advice"].str.contains("select_covariance|dropout=").any()


@pytest.mark.parametrize("case", ["ar1", "mcd", "unstructured", "effects"])
def test_residuals_are_errors_of_prediction_from_earlier_visits(case):
    result = fitted(case)
    estimates = result._estimates
    panel, predictor = estimates.rows("")[1], estimates.predictor
    found = given_earlier_visits(estimates, predictor.normalized_residuals(panel))
    for subject in range(8):
        rows = panel.rows_of(np.array([subject]))
        matrix, resid = (
            result.covariance(subject).to_numpy(),
            predictor.residuals(panel)[rows],
        )
        for j, row in enumerate(rows):
            past = panel.time[rows] < panel.time[row]
            slopes = np.linalg.solve(matrix[np.ix_(past, past)], matrix[past, j])
            sd = np.sqrt(matrix[j, j] - slopes @ matrix[past, j])
            assert found[row] == pytest.approx((resid[j] - slopes @ resid[past]) / sd)


def test_a_kronecker_product_misses_a_response_that_leads():
    advice = flagged(fit(wide(200), structure="ar1", variance="C(t)"))
    assert advice["a -> log(b): correlation of neighbours"] == 'structure="mcd"'
    assert flagged(fit(wide(200))).empty


def test_a_fault_is_found_in_its_own_response_and_the_advice_mends_it():
    data = wide(200, lagged=np.zeros((2, 2)))
    data["a"] = 50 + (data["a"] - 50 - data["t"]) * np.where(
        data["arm"] == "drug", 2, 1
    )
    advice = flagged(fit(data))
    assert not advice.index.str.startswith("log(b): variance").any()
    assert flagged(fit(data, **followed(advice["a: variance by arm"]))).empty


def test_rows_without_a_time_are_checked_in_a_neutral_order():
    data = wide(150, lagged=np.zeros((2, 2))).sort_values(["id", "a"])
    assert flagged(
        fit(data, "mvbind(a, log(b)) ~ t", time=None, structure="exchangeable")
    ).empty


def test_a_missing_last_response_is_not_dropout():
    data = wide(200)
    data.loc[(data["t"] == 3) & (data["a"].shift() > 55), "a"] = np.nan
    assert not fit(data).check().index.str.endswith("dropout").any()


def test_censored_responses_are_checked():
    data = long(wide(30, 3)).assign(
        side=lambda d: (d["param"] == "a") & (d["value"] < 40)
    )
    data.loc[data["side"], "value"] = 40
    result = fit(data, "value ~ t", responses="param", censored="side", structure="ar1")
    assert result.check().loc["a: heavy tails", "pvalue"] > 0.01
    assert "Mean: value, param = a" in result.summary().as_text()

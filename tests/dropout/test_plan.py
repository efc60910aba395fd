"""The planned visits, the codings of the arm, and dropout models that correct nothing."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from tests.samples import trial, trial_model

DATA = trial()
LABELS = [
    ["Baseline", "Week 4", "Week 8", "Week 12"],
    ["Screening", "baseline", "Day 10", "Month 2"],
    ["V1", "V2", "V10", "V11"],
    ["Visit A", "Visit B", "Visit C", "Visit D"],
    [0.5, 7.0, 8.0, 30.0],
]


def results(data, formula="y ~ arm * C(t)", arm="arm", reference="control", **model):
    """Return a weighted fit's effect, and the last visit's under each assumption."""
    weighted = trial_model("y ~ treated", data, dropout="previous", **model).fit()
    result = trial_model(formula, data, "unstructured", **model).fit()
    effects = []
    for assumption in ("jump_to_reference", "copy_increments", "last_mean"):
        frame = result.impute(assumption, arm=arm, reference=reference)
        effects.append(frame.groupby("id").last().groupby("treated").y.mean().diff()[1])
    return [weighted.params["mean.treated"], weighted.bse["mean.treated"], *effects]


@pytest.mark.slow
@given(
    st.sampled_from(LABELS),
    st.integers(0, 99),
    st.sampled_from(["text", "dummy", "products"]),
)
def test_labels_row_order_and_the_coding_of_the_arm_change_nothing(
    labels, seed, coding
):
    data = trial(60, seed)
    products = {f"p{t}": data.treated * (data.t == t) for t in (1, 2, 3)}
    other = data.assign(t=np.array(labels)[data.t], **products).sample(
        frac=1, random_state=seed
    )
    formula, arm, reference = {
        "text": ("y ~ arm * C(t)", "arm", "control"),
        "dummy": ("y ~ treated * C(t)", "arm", "control"),
        "products": ("y ~ treated + C(t) + p1 + p2 + p3", "treated", 0),
    }[coding]
    assert_allclose(results(other, formula, arm, reference), results(data), atol=1e-5)


def test_jump_to_reference_is_the_dense_conditional_mean():
    data = DATA.assign(t=np.array(LABELS[0])[DATA.t])
    result = trial_model("y ~ arm * t", data, "unstructured").fit()
    frame = result.impute("jump_to_reference", arm="arm", reference="control")
    sigma = result.covariance().loc[LABELS[0], LABELS[0]].to_numpy()
    rows = data[data.id == data.id[data.y.isna() & (data.treated == 1)].iloc[0]]
    seen = rows.y.notna().to_numpy()
    resid = (rows.y - result.predict(rows))[seen]
    expected = result.predict(rows.assign(arm="control"))[~seen]
    expected += sigma[~seen][:, seen] @ np.linalg.solve(sigma[seen][:, seen], resid)
    assert_allclose(frame.y[rows.index[~seen]], expected)
    assert "Baseline, Week 4, Week 8, Week 12" in frame.attrs["notes"][0]


def test_the_summaries_list_the_planned_visits():
    weighted = trial_model("y ~ t", DATA, dropout="previous").fit()
    table = (
        trial_model("y ~ t * arm", DATA[:160], "ar1")
        .fit()
        .sensitivity("arm", "control", "mar")
    )
    assert "visits are 0, 1, 2, 3" in str(weighted.summary())
    assert "visits are 0, 1, 2, 3" in str(table)


@pytest.mark.parametrize(
    "labels",
    [
        ["start", "middle", "late", "end"],
        ["Baseline", "Week 0", "Week 4", "Week 8"],
        ["Baseline", "Week 4", "Follow-up", "Week 52"],
    ],
)
def test_labels_without_an_order_need_a_schedule(labels):
    data = DATA.assign(t=np.array(labels)[DATA.t])
    result = trial_model("y ~ arm * t", data, "exchangeable").fit()
    assert len(result.impute()) == len(data)  # missing at random needs no order
    for call in (
        lambda: result.sensitivity("arm", "control"),
        lambda: result.impute("last_mean"),
        lambda: trial_model("y ~ arm", data, dropout="previous"),
    ):
        with pytest.raises(ValueError, match="in order, as schedule="):
            call()
    assert_allclose(results(data, schedule=labels), results(DATA), atol=1e-5)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DATA.t.mask(DATA.index == 3, 3.1), r"few rows are at 3.1 \(1 of 120"),
        (DATA.t.mask(DATA.index == 1, 1.2), "few rows are at 1.2"),
        (DATA.t + DATA.id % 2, "both 0 and 4"),
        (4 * DATA.t + DATA.id % 3, "both 0 and 1|own times"),
    ],
)
def test_times_that_are_not_one_plan_are_refused(times, message):
    data = DATA.assign(t=times)
    with pytest.raises(ValueError, match=message):
        trial_model("full ~ arm", data, dropout="previous")
    with pytest.raises(ValueError, match=message):
        trial_model("full ~ arm", data, "exchangeable").fit().impute()


def test_a_dose_changes_with_the_arm_and_a_doubtful_column_is_named():
    data = DATA.assign(
        dose=DATA.treated * (1 + DATA.id % 2), sick=DATA.treated * (DATA.x > 0)
    )
    keys = {"arm": "arm", "reference": "control"}
    result = trial_model("y ~ t + dose", data, "independence").fit()
    frame = result.impute("copy_reference", **keys).query("imputed")
    assert_allclose(frame.y, result.predict(frame.assign(dose=0)))
    with pytest.warns(SpecificationWarning, match="'sick' is the same for all"):
        trial_model("y ~ arm + sick", data).fit().impute("copy_reference", **keys)


def test_a_subject_without_a_baseline_is_left_out():
    data = DATA[:160].assign(x=DATA.x.where(DATA.id != 7))
    with pytest.warns(SpecificationWarning, match="1 of 40 subjects are left out"):
        found, expected = [
            trial_model("y ~ t + arm + x", rows, "ar1")
            .fit()
            .sensitivity("arm", "control", "mar", covariates=covariates)
            for rows, covariates in ((data, ["x"]), (data[data.id != 7], "x"))
        ]
    assert_allclose(found.summary_frame(), expected.summary_frame())


def test_leaving_by_a_rule_is_warned_of():
    leaves = (DATA.groupby("id").full.shift() > 1.5).groupby(DATA.id).cummax()
    with pytest.warns(EstimationWarning, match="dropout model shows separation"):
        trial_model(
            "y ~ t", DATA.assign(y=DATA.full.mask(leaves)), dropout="previous"
        ).fit()


@pytest.mark.parametrize("term", ["I(previous > 99)", "I(2 * x)", "site"])
def test_a_lost_dropout_term_is_named(term):
    with pytest.warns(SpecificationWarning, match=re.escape(f"has lost '{term}'")):
        trial_model("y ~ t", DATA.assign(site="a"), dropout=f"x + {term}").fit()


def test_the_weights_do_not_depend_on_the_origin_of_the_response():
    near, far = (
        trial_model("y ~ t", DATA.assign(y=DATA.y + shift), dropout="previous").fit()
        for shift in (0, 1e7)
    )
    assert_allclose(far.dropout_weights, near.dropout_weights, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Robust standard errors from 3")
def test_draws_differ_with_few_clusters():
    result = trial_model(
        "y ~ t", trial(30, n_centres=3), "independence", clusters="centre"
    ).fit()
    assert len({frame.y.sum() for frame in result.impute(n_draws=30, rng=0)}) == 30

"""The call that is written for a model gives that model again."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jmcm
from jmcm.design.compiler import relearn
from jmcm.formula.parsing import Formula
from jmcm.formula.scope import Scope
from jmcm.model.call import write_call
from jmcm.model.compiled import CompiledModel
from jmcm.model.joint import compiled_form, public_model
from tests.combinations import DATA, FEATURES, RESPONSES

pytestmark = pytest.mark.filterwarnings("ignore")

KEYS = {"groups": "id", "time": "t"}
WIDER = DATA.assign(
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * DATA.t, "D"),
    within=DATA.id % 3,
    text=np.where(DATA.side == "left", "<", "") + DATA.assay.round(3).astype(str),
    twin=DATA.arm,
)
GAPPY = DATA.assign(
    dose=DATA.dose.mask(DATA.index % 11 == 3),
    colour=np.where(DATA.index % 13 == 5, " ", np.where(DATA.trials > 2, "a", "b")),
    level=DATA.level.mask(DATA.index == 7),
    trials=DATA.trials.mask(DATA.index == 7),
)


def check(compiled, data, options=(), complete=(), **names):
    """Run a model's call, and compare two steps of its fit with the model's own."""
    options = {"maxiter": 2, **dict(options)}
    call = write_call(compiled, options, complete)
    again = eval(call, {"jmcm": jmcm, "pd": pd, "data": data, **names})
    fit = public_model(compiled).fit(**options)
    assert again.nobs == fit.nobs
    pd.testing.assert_series_equal(again.params, fit.params, rtol=1e-9)
    return call


def built(formula, data=WIDER, **arguments):
    return compiled_form(jmcm.joint_model(formula, data, **KEYS | arguments))


def without_covariates(full, data):
    design = full.design
    mean = Formula.parse("level ~ t", Scope(list(data), {}), "mean")
    description = replace(deepcopy(design.spec.description), mean=mean)
    design = relearn(design, description, design.spec.requirements)
    return CompiledModel.of(full.parts._replace(design=design))


@pytest.mark.parametrize("kind", RESPONSES)
def test_every_kind_with_every_feature(kind):
    response, arguments = RESPONSES[kind]
    n_checked = 0
    for changes in [{}, {"clusters": "site"}, *(f for _, f in FEATURES.values())]:
        given = arguments | changes
        try:
            model = built(f"{response} ~ {given.pop('mean', 'arm + t')}", **given)
            public_model(model).fit(maxiter=0)
        except ValueError:  # the pair is refused
            continue
        check(model, WIDER, {"maxiter": 0})
        n_checked += 1
    assert n_checked >= 4


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("level ~ t", {"variance": "t", "dependence": "lag"}),
        ("level ~ arm", {"time": "day", "structure": "ar1"}),
        ("level ~ arm", {"time": None, "structure": "exchangeable"}),
        ("level ~ t + (1 | site/within)", {"groups": None}),
        ("level ~ t + (1 | gr(id, by=arm))", {}),
        ("level ~ t + (t || id)", {}),
        ("level ~ t + (1 | id) + (0 + t | id)", {}),
        ("uneven ~ t + (1 | id)", {"variance": "t + (1 || id)"}),
        ("cbind(events, trials - events) ~ t", {"family": "binomial"}),
        ("binary ~ t", {"family": sm.families.Binomial(sm.families.links.Probit())}),
        ("level ~ t", {"family": "gamma", "link": "identity"}),
        ("grade ~ t + (1 | id)", {"family": "ordinal", "link": "probit"}),
        ("level ~ t", {"structure": "unstructured", "dependence": "arm"}),
        ("level ~ t", {"structure": "ar", "schedule": True, "dist": "t"}),
        ("text ~ t", {"censored": True, "structure": "independence"}),
        ("level ~ arm + twin", {"aliased": "drop", "structure": "ar1"}),
    ],
)
def test_other_models(formula, arguments):
    check(built(formula, **arguments), WIDER)


def test_defaults_are_left_out():
    model = built("count ~ t", family="poisson")
    assert write_call(model, {}) == (
        'jmcm.joint_model(\n    "count ~ t",\n    data,\n    groups="id",\n    time="t",\n'
        '    structure="exchangeable",\n    family="poisson",\n).fit()'
    )
    assert write_call(model.for_method("ml"), {}).endswith('.fit(method="ml")')
    check(model.for_method("ml"), WIDER, {"method": "ml"})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("structure", jmcm.structures.CARMA(1)),
        ("link", sm.families.links.Power(0.3)),
        ("family", sm.families.Tweedie(var_power=1.5)),
        ("groups", DATA.id.to_numpy()),
        ("groups", DATA.id.tolist()),
        ("weights", 2 * DATA.dose),
        ("subset", DATA.id > 4),
    ],
)
def test_other_values_are_written_as_names(name, value):
    model = built("level ~ t", **{"structure": "ar1", name: value})
    assert f"{name}={name}," in check(model, WIDER, **{name: value})


def test_only_the_columns_that_cost_rows_are_named():
    full = built("level ~ t + dose + arm + trials", GAPPY, structure="ar1")
    call = check(without_covariates(full, GAPPY), GAPPY, (), ["dose", "arm", "trials"])
    assert 'data.dropna(subset=["dose"]),' in call


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"subset": (DATA.id > 4)[::-1]},
        {"subset": (DATA.id > 4).to_numpy()},
        {"subset": (DATA.id > 4).tolist()},
        {"subset": DATA.index[9:]},
        {"groups": DATA.id.to_numpy()},
    ],
)
@pytest.mark.parametrize("term", ["dose", "colour", "between(dose)"])
def test_the_rows_are_those_of_the_full_model(term, given):
    full = built(f"level ~ t + {term}", GAPPY, structure="ar1", **given)
    smaller = without_covariates(full, GAPPY)
    columns = [each.design.spec.description.all_columns for each in (full, smaller)]
    complete = [name for name in columns[0] if name not in columns[1]]
    check(smaller, GAPPY, (), complete, **given)


def test_gaps_in_an_index_level_or_in_the_callers_array():
    data, extra = GAPPY.set_index("dose", append=True), GAPPY.dose.to_numpy()[::-1]
    model = jmcm.joint_model("level ~ t + dose + extra", data, structure="ar1", **KEYS)
    smaller = without_covariates(compiled_form(model), data)
    check(smaller, data, (), ["dose", "extra"], extra=extra)


def test_a_saved_model_says_that_it_has_lost_its_subset():
    model = pickle.loads(
        pickle.dumps(public_model(built("level ~ t", structure="ar1")))
    )
    assert "does not record subset=" in check(compiled_form(model), WIDER)


def test_a_model_from_arrays_has_no_call():
    model = jmcm.JointModel(DATA.level, DATA[["dose"]], groups=DATA.id, time=DATA.t)
    assert write_call(compiled_form(model), {}) is None

"""Every piece of advice that is written as arguments can be followed by the same model."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jmcm
from jmcm.inference.diagnostics import checks
from jmcm.results.parameters import estimates_of
from tests.latent_samples import KINDS, latent_trial
from tests.samples import ALL_STRUCTURES, balanced

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)

DESIGN = balanced(50, size=5).assign(
    visit=lambda d: "week " + (4 * d.t).astype(int).astype(str)
)
FIT_OPTIONS = {"method", "cov_type", "variance_working"}
MODELS = [
    *(({"structure": name}, {}) for name in ALL_STRUCTURES),
    *(
        ({"structure": name, "time": "visit"}, {})
        for name in ("ar", "exchangeable", "unstructured")
    ),
    *(
        ({"structure": name, "time": None}, {})
        for name in ("independence", "exchangeable")
    ),
    ({"time": None, "random": "1"}, {"method": "reml"}),
    (
        {"structure": "ar1", "variance": "t"},
        {"method": "reml", "cov_type": "kenward_roger"},
    ),
    (
        {"structure": "mcd", "dependence": "1", "variance": "I(arm == 'a')"},
        {"method": "gee"},
    ),
    ({"structure": "independence", "dist": "t"}, {}),
    ({"formula": "y ~ arm + x + (1 | id)", "groups": None}, {}),
    ({"structure": "independence", "variance": "1 + (1 | id)"}, {}),
    ({"structure": "ar1", "dependence": "arm"}, {}),
    ({"structure": "independence"}, {"method": "gee", "cov_type": "naive"}),
    (
        {
            "structure": "independence",
            "formula": "y ~ arm + x + kernel(t, bandwidth=2)",
        },
        {},
    ),
    ({"structure": "ar1", "variance": "kernel(t, bandwidth=3)"}, {}),
]


def faulty(seed):
    """Responses with zeros that break every assumption at once."""
    rng = np.random.default_rng(seed)
    noise = (
        lfilter([1], [1, -0.5], rng.standard_t(3, len(DESIGN)))
        + rng.normal(size=50)[DESIGN.id]
    )
    spread = np.exp(
        DESIGN.t / 5 + DESIGN.x / 2 + (DESIGN.arm == "b") + 1.5 * (DESIGN.t == 0)
    )
    return DESIGN.assign(y=np.maximum(25 + 3 * DESIGN.x + spread * noise, 0))


def follow(advice, data, model, options):
    """Fit each alternative that some advice writes as arguments. Return those refused."""
    refused = []
    for choice in re.split(r"[,.;] [oO]r ", advice):
        changes = {
            name: ast.literal_eval(value)
            for name, value in re.findall(r"""(\w+)=("[^"]*"|'[^']*'|True)""", choice)
        }
        arguments = model | options
        for names in re.findall(r"[Ll]eave out ((?:\w+=(?: and )?)+)", choice):
            for name in re.findall(r"(\w+)=", names):
                arguments.pop(name, None)
        if "leave out the random effects" in choice:
            del arguments["random"]
        if formula := re.search(r'(?<!=)"([^"]* ~ [^"]*)"', choice):
            terms = model["formula"].partition("~")[2]
            changes["formula"] = formula[1].replace("...", terms)
        if "model the zeros apart" in choice:
            arguments.pop(
                "variance", None
            )  # that is a second model, with no dispersion
        if not changes:
            continue
        arguments |= changes
        if arguments == model | options:
            refused.append(f"{choice}: it changes nothing")
        of_fit = {name: arguments.pop(name) for name in FIT_OPTIONS & arguments.keys()}
        try:
            # Any refusal comes before the iterations.
            jmcm.joint_model(data=data, **arguments).fit(**of_fit, maxiter=1)
        except ValueError as error:
            refused.append(f"{choice}: {error}")
    return refused


def advice_of_checks(result):
    """Ask each check that was made what it would advise, whether or not it fails."""
    return {
        check.advise()
        for check in checks.check_covariance(estimates_of(result)).values()
        if check.matters and not np.isnan(check.pvalue)
    }


def advice_of_summary(result):
    """Collect what the warnings and the notes tell the user to do."""
    text = " ".join(result.summary().extra_txt.split())
    opening = r"(?:\b(?:[Uu]se|Consider|Refit with|With(?= schedule)) |Advice: |(?=Leave out))"
    return set(re.findall(opening + r"(.*?)(?<!\.)\.(?: |$)", text))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), MODELS)
def test_the_advice_of_check_can_be_followed(model, options):
    data = faulty(len(str(model)))
    model = {"formula": "y ~ arm + x", "groups": "id", "time": "t"} | model
    result = jmcm.joint_model(data=data, **model).fit(**options)
    table = result.check()
    assert table.flagged.any() and list(table.advice != "") == list(table.flagged)
    advice = advice_of_checks(result)
    assert set(table.advice[table.flagged]) <= advice
    refused = [no for each in advice for no in follow(each, data, model, options)]
    assert not refused, "\n".join(refused)


GEE = {"method": "gee"}
OBSERVED = {
    **{
        kind: (response, arguments, {"method": "ml"})
        for kind, (response, arguments) in KINDS.items()
    },
    "normal": ("exact", {"structure": "ar1"}, {}),
    "mixed normal": ("exact", {"random": "1"}, {"method": "reml"}),
    "unstructured": ("exact", {"structure": "unstructured"}, {"method": "reml"}),
    "pairs": ("exact", {"variance": "t", "dependence": "pair"}, {}),
    "t": ("exact", {"dist": "t", "structure": "ar1"}, {}),
    "link": ("I(exact + 9)", {"link": "log", "structure": "independence"}, {}),
    "penalized": ("exact", {"variance": "ps(t, k=4)", "structure": "ar1"}, {}),
    "kernel": ("exact", {"variance": "kernel(t, bandwidth=2)", "structure": "ar1"}, {}),
    "normal GEE": ("exact", {"structure": "independence"}, GEE),
    "working squares": ("exact", {"dependence": "1"}, GEE | {"variance_working": "ar1"}),
    "count GEE": ("count", {"family": "poisson", "structure": "independence"}, {}),
    "binary GEE": ("binary", {"family": "binomial", "structure": "exchangeable"}, {}),
    "gamma GEE": ("dose", {"family": "gamma", "link": "log", "structure": "ar1"}, {}),
    "weighted GEE": ("exact", {"dropout": "previous", "structure": "ar1"}, GEE),
    "independent counts": (
        "count", {"family": "poisson", "structure": "independence"}, {"method": "ml"}
    ),
    "independent censored": ("assay", {"censored": "side", "structure": "independence"}, {}),
    "dispersion": ("spread", {"family": "negative_binomial", "variance": "t"}, {}),
    "undeclared binary": ("binary", {"structure": "ar1", "random": "1"}, {"method": "reml"}),
    "binary as t": ("binary", {"dist": "t", "nu": 9, "variance": "t"}, {}),
    "binary by REML": ("binary", {"structure": "unstructured"}, {"method": "reml"}),
    "plain binary": ("binary", {"structure": "exchangeable"}, {}),
}  # fmt: skip
SETTINGS = {
    "subjects": ({}, {}),
    "few clusters": ({"clusters": "region"}, {}),
    "ignored clusters": ({"clusters": "site"}, {"cov_type": "naive"}),
}


@pytest.mark.slow_except("censored-subjects")
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("kind", OBSERVED)
def test_the_advice_for_every_observation_model_can_be_followed(kind, setting):
    response, arguments, options = OBSERVED[kind]
    if "dropout" in arguments and setting == "ignored clusters":
        pytest.skip("Weighted equations have no naive standard errors.")
    data = latent_trial(30, missed=0.2 * (kind == "pairs")).assign(
        region=lambda d: d.id % 3
    )
    data = data[(data.t < 2) | (data.id % 4 > 0)]
    model = {"formula": f"{response} ~ arm + t", "groups": "id", "time": "t"}
    model, options = (
        model | arguments | SETTINGS[setting][0],
        options | SETTINGS[setting][1],
    )
    result = jmcm.joint_model(data=data, **model).fit(**options)
    advice = advice_of_summary(result)
    assert advice
    if setting == "subjects":
        advice |= advice_of_checks(result)
    refused = [no for each in advice for no in follow(each, data, model, options)]
    assert not refused, "\n".join(refused)


def test_the_test_of_kurtosis_is_scipys():
    from scipy import stats

    values = np.random.default_rng(0).standard_t(6, 300)
    assert_allclose(
        checks._tails(values)[:2], stats.kurtosistest(values, alternative="greater")
    )

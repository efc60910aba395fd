"""Far origins, large counts, long series, and data whose likelihood has no maximum."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import jmcm
from jmcm.core import memory
from jmcm.observations.margins.base import Rows
from jmcm.observations.margins.counts import NegativeBinomialMargin, PoissonMargin
from jmcm.observations.margins.sums import sum_over_counts
from tests.latent_samples import latent_model, latent_trial

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning"),
]

DATA = latent_trial(n=40)


def with_counts(size):
    return DATA.assign(
        **dict.fromkeys(["count", "spread"], np.round(size * np.exp(0.4 * DATA.exact)))
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixed ordinal", "copula ordinal", "independent"])
@pytest.mark.parametrize(
    ("mean", "origin"),
    [("day", 45_000), ("day", 20_240_101), ("day + I(day**2)", 2000)],
)
def test_an_ordinal_fit_ignores_the_origin_of_a_covariate(kind, mean, origin):
    frames = [DATA.assign(day=DATA.t + each) for each in (0, origin)]
    near, far = (latent_model(kind, each, f"arm + {mean}").fit() for each in frames)
    # A copula's points depend on the rows' values.
    tolerance = 5e-3 if kind.startswith("copula") else 1e-4
    names = ["mean.arm", near.bse.filter(like="mean.").index[-1]]
    assert far.converged
    assert_allclose(far.params[names], near.params[names], atol=tolerance)
    assert_allclose(far.bse[names], near.bse[names], rtol=tolerance)
    expected, found = (
        fit.get_prediction(frame[:4], component="probabilities").summary_frame()
        for fit, frame in zip((near, far), frames, strict=True)
    )
    assert_allclose(found, expected, atol=tolerance)
    assert far.model.loglike(far.params) == pytest.approx(far.llf, abs=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(far)).bse, far.bse)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["copula negative_binomial", "mixed negative_binomial", "mixed poisson"]
)
@pytest.mark.parametrize("size", [1e6, 1e7])
def test_standard_errors_do_not_depend_on_the_size_of_large_counts(kind, size):
    small, large = (
        latent_model(kind, with_counts(each)).fit("ml") for each in (1e4, size)
    )
    assert large.converged
    assert_allclose(large.bse, small.bse, rtol=3e-3)


@pytest.mark.slow
def test_a_copula_of_vast_counts_is_that_of_a_gamma_density():
    data = with_counts(1e10)
    fit = latent_model("copula negative_binomial", data).fit("ml")
    shape = np.exp(-fit.params["variance.Intercept"])
    gamma = stats.gamma(shape, scale=fit.predict(data) / shape)
    data["score"] = special.ndtri(gamma.cdf(data.spread))
    expected = np.sum(gamma.logpdf(data.spread) - stats.norm.logpdf(data.score))
    for _, rows in data.groupby("id"):
        lags = np.abs(np.subtract.outer(rows.t.to_numpy(), rows.t.to_numpy()))
        expected += stats.multivariate_normal.logpdf(
            rows.score, cov=fit.params["dependence.rho"] ** lags
        )
    assert fit.llf == pytest.approx(expected, abs=1e-4)


def test_the_masses_of_large_counts_are_scipys():
    counts, mean = np.array([0.0, 1999, 2001, 3000, 50_000]), 2500.0
    rows, linear = (
        Rows(counts, np.ones(5), np.full(5, -1.0), np.zeros(0)),
        np.full(5, np.log(mean)),
    )
    pairs = (
        (PoissonMargin(), stats.poisson(mean)),
        (NegativeBinomialMargin(), stats.nbinom(np.e, np.e / (np.e + mean))),
    )
    for margin, known in pairs:
        assert_allclose(
            margin.log_mass(rows, linear)[0], known.logpmf(counts), rtol=1e-10
        )
        assert_allclose(
            margin.tails(rows, linear), [known.cdf(counts), known.sf(counts)], rtol=1e-9
        )


@pytest.mark.parametrize(
    "known",
    [
        stats.nbinom(0.2, 1e-5),
        stats.nbinom(5, 1e-3),
        stats.nbinom(2, 0.4),
    ],
)
def test_the_chances_of_exceeding_each_count_sum_to_the_mean(known):
    size, chance = known.args
    total = sum_over_counts(
        lambda counts: special.betainc(counts + 1, size, 1 - chance),
        np.zeros(1),
        known.isf([1e-15]),
    )
    assert total[0] == pytest.approx(known.mean(), rel=1e-8)


@pytest.mark.slow
def test_a_copula_forecasts_large_counts_as_a_dense_sum_does():
    data = with_counts(1000)
    fit = latent_model("copula negative_binomial", data).fit("ml")
    rows = data[data.id == 0][:2]
    size, rho = (
        np.exp(-fit.params["variance.Intercept"]),
        fit.params["dependence.rho"] ** np.ptp(rows.t),
    )
    before, after = (
        stats.nbinom(size, size / (size + mean)) for mean in fit.predict(rows)
    )
    score = special.ndtri(before.cdf(rows.spread.iloc[0] - np.arange(2))).mean()
    cuts = -special.ndtri(after.sf(np.arange(100_000)))
    expected = special.ndtr((rho * score - cuts) / np.sqrt(1 - rho**2)).sum()
    assert fit.predict(rows[1:], given=rows[:1]).iloc[0] == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.slow
def test_a_random_scale_under_independence_forms_no_square_matrix():
    data = latent_trial(n=4, m=6000, missed=0).assign(t=lambda d: d.t / 6000)
    tracemalloc.start()
    fit = latent_model("scale", data).fit(cov_type="naive")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < 8 * 6000**2 / 2
    assert fit.params["mean.t"] == pytest.approx(-0.25 * 6000, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_five_subjects_with_a_random_slope_reach_a_maximum(seed):
    model = latent_model(
        "mixed negative_binomial", latent_trial(5, 6, seed), random="t"
    )
    fit = model.fit(cov_type="naive")
    assert fit.converged
    assert -150 < fit.llf < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("copula binomial", "two different values"),
        ("copula poisson", "two different values"),
        ("mixed ordinal", "two different values"),
        ("censored mixed", "known to differ"),
    ],
)
def test_subjects_who_all_repeat_one_response_end_the_fit_at_once(kind, cause):
    names = ["binary", "count", "grade", "assay", "side"]
    data = DATA.assign(**DATA.groupby("id")[names].transform("first"))
    with pytest.warns(ConvergenceWarning, match=cause):
        fit = latent_model(kind, data).fit("ml")
    assert not fit.converged
    assert fit.n_iter <= 10


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["1 + (1 | id)", "1 + (1 || id)"])
def test_a_subject_who_never_varies_is_named(variance):
    data = latent_trial(n=30, m=25)
    data.loc[data.id == 17, "uneven"] = 1.0
    with pytest.raises(ValueError, match="never varies within 1 of the subjects: 17"):
        latent_model("scale", data, "arm", variance=variance).fit()


@pytest.mark.parametrize(
    ("sign", "sides", "message"),
    [
        (1, {"left": "right", "none": "none"}, "right-censored rows hold the smallest"),
        (-1, {"left": True, "none": False}, "left-censored rows hold the largest"),
    ],
)
def test_sides_that_contradict_the_values_are_reported(sign, sides, message):
    data = DATA.assign(assay=sign * DATA.assay, side=DATA.side.map(sides))
    with pytest.warns(SpecificationWarning, match=message):
        latent_model("censored mixed", data)


@pytest.mark.parametrize("seed", range(10))
def test_limits_that_differ_by_row_raise_no_doubt(seed):
    limits = np.random.default_rng(seed).normal(-0.5, 1.5, len(DATA))
    data = DATA.assign(assay=np.maximum(DATA.exact, limits), side=DATA.exact < limits)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        latent_model("censored mixed", data)
    assert not caught


def test_a_flag_of_the_measured_rows_is_refused():
    with pytest.raises(ValueError, match="censoring is inverted"):
        latent_model("censored mixed", DATA.assign(side=DATA.side == "none"))


def test_nodes_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 2**30)
    data = latent_trial(n=5, m=300).assign(binary=lambda d: d.trials % 2)
    model = jmcm.joint_model("binary ~ dose + (dose + t | id)", data, family="binomial")
    with pytest.raises(ValueError, match=r"memory.*nodes=58"):
        model.fit(nodes=58)

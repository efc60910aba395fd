"""A cluster's intercept in a discrete mixed model, against sums over dense grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jmcm
from jmcm.core import memory
from jmcm.prediction.subject_curve import SubjectCurve

GRID = np.linspace(-7, 7, 113)
PRIOR = special.softmax(-(GRID**2) / 2)
RESPONSES = {
    "binomial": "cbind(events, failures)",
    "poisson": "count",
    "negative_binomial": "count",
    "ordinal": "grade",
}


def trial(seed=1, n_centres=12, sds=(0.9, 0.8), most=6):
    rng = np.random.default_rng(seed)
    centre = np.repeat(range(n_centres), rng.integers(1, most, n_centres))
    subject = np.repeat(range(len(centre)), 3)
    data = pd.DataFrame(
        {"id": subject, "centre": centre[subject], "t": np.tile([0, 1, 2], len(centre))}
    )
    linear = 0.3 * data.t + rng.normal(0, sds[0], n_centres)[data.centre]
    linear += rng.normal(0, sds[1], len(centre))[subject]
    latent, trials = (
        linear + rng.logistic(size=len(data)),
        rng.integers(1, 5, len(data)),
    )
    events = rng.binomial(trials, special.expit(linear))
    return data.assign(
        arm=np.where(subject % 2, "a", "b"),
        dose=rng.random(len(data)),
        binary=1 * (latent > 0),
        events=events,
        failures=trials - events,
        count=rng.poisson(np.exp(linear - 1) * rng.gamma(2, 1 / 2, len(data))),
        grade=np.digitize(latent, [-1, 0.5, 2]),
    ).sample(frac=0.9, random_state=seed)


DATA = trial(sds=(1.8, 0.9))


def model_of(family, effects="(1 | centre) + (1 | id)", data=DATA, mean="t", **options):
    formula = f"{RESPONSES[family]} ~ {mean} + {effects}"
    options = {"groups": "id", "time": "t"} | options
    return jmcm.joint_model(formula, data, family=family, **options)


def mass(family, params, row, linear):
    if family == "binomial":
        trials = row.events + row.failures
        return stats.binom.pmf(row.events, trials, special.expit(linear))
    if family == "poisson":
        return stats.poisson.pmf(row["count"], np.exp(linear))
    if family == "negative_binomial":
        size = np.exp(-params["variance.Intercept"])
        return stats.nbinom.pmf(row["count"], size, size / (size + np.exp(linear)))
    ends = np.r_[-np.inf, params.filter(like="threshold"), np.inf]
    return special.expit(ends[row.grade + 1] - linear) - special.expit(
        ends[row.grade] - linear
    )


class Dense:
    """The posterior of the two intercepts on a grid: the cluster's, then the subject's."""

    def __init__(self, family, params, data=DATA):
        self.params, self.llf, self.posterior = params, 0.0, {}
        self.shared = params["cluster.sd(Intercept)"] * GRID[:, None]
        self.own = params.get("random.sd(Intercept)", 0.0) * GRID
        for _, rows in data.groupby("centre"):
            joint = {}
            for _, row in rows.iterrows():
                each = mass(family, params, row, self.linear(row.t))
                joint[row.id] = joint.get(row.id, PRIOR) * each
            given = {k: np.maximum(v.sum(axis=1), 1e-300) for k, v in joint.items()}
            outer = PRIOR * np.prod(list(given.values()), axis=0)
            self.llf += np.log(outer.sum())
            for k, each in joint.items():
                self.posterior[k] = each * (outer / outer.sum() / given[k])[:, None]

    def linear(self, t):
        fixed = self.params.get("mean.Intercept", 0.0) + self.params["mean.t"] * t
        return fixed + self.shared + self.own

    def mean(self, subject, values):
        return np.sum(self.posterior[subject] * values)


@pytest.mark.parametrize("effects", ["(1 | centre) + (1 | id)", "(1 | centre)"])
@pytest.mark.parametrize("family", RESPONSES)
def test_the_fit_and_its_effects_are_the_dense_ones(family, effects):
    fit = model_of(family, effects).fit()
    dense = Dense(family, fit.params)
    assert fit.converged
    assert fit.llf == pytest.approx(dense.llf, abs=0.015)
    first = DATA.groupby("centre").id.first()
    wanted = [dense.mean(subject, dense.shared) for subject in first]
    assert_allclose(fit.cluster_effects.Intercept[first.index], wanted, atol=3e-3)
    if "id" in effects:
        found = fit.random_effects.Intercept
        wanted = [dense.mean(subject, dense.own) for subject in found.index]
        assert_allclose(found, wanted, atol=3e-3)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.filterwarnings("ignore:The log-likelihood is integrated only")
@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("family", RESPONSES)
def test_the_gradient_is_that_of_the_rule(family, nodes):
    options = {"variance": "dose"} if family == "negative_binomial" else {}
    model = model_of(family, "(1 | centre) + (t | id)", **options)
    estimates = model.fit(nodes=nodes, maxiter=0)._estimates
    inner, (batch,) = estimates.problem.model, estimates.rows("")[1].blocks
    params = estimates.solution.params + 0.2

    def values(at):
        return inner.observation.values(inner.at(batch, at))

    steps = 1e-3 * np.eye(len(params))
    wanted = [(values(params + step) - values(params - step)) / 2e-3 for step in steps]
    scores = inner.observation.linearize(inner.at(batch, params)).scores
    # One node rests wholly on differences of differences, which keep fewer digits.
    assert_allclose(
        scores[..., 0], wanted, atol=1e-3 if nodes == 1 else 1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("sds", [(1.0, 2.5), (3.0, 1.0), (3.0, 3.0)])
def test_large_variances_raise_the_nodes(sds):
    data = trial(2, 40, sds, 5).eval("events = binary").eval("failures = 1 - binary")
    fit = model_of("binomial", data=data).fit()
    error = abs(fit.llf - Dense("binomial", fit.params, data).llf)
    assert fit.converged
    assert error < 0.015
    assert fit.integration_error < 0.015


def test_the_spellings_agree():
    fits = [
        model_of("poisson").fit(),
        model_of("poisson", "(1 | centre/id)").fit(),
        model_of(
            "poisson", "1", random="1", clusters="centre", cluster_random="1"
        ).fit(),
    ]
    for fit in fits[1:]:
        assert_allclose(fit.params, fits[0].params, atol=1e-5)
        assert_allclose(fit.bse, fits[0].bse, rtol=1e-3)


@pytest.fixture(scope="module")
def fit():
    fit = model_of("binomial").fit()
    assert fit.params.filter(like="sd").min() > 0.5
    return fit


def test_forecasts_use_the_rows_of_the_whole_cluster(fit):
    dense, new = (
        Dense("binomial", fit.params),
        DATA.drop_duplicates("id")[:6].assign(t=3),
    )
    linear = dense.linear(3)
    wanted = [dense.mean(subject, special.expit(linear)) for subject in new.id]
    assert_allclose(fit.predict(new, given=DATA), wanted, atol=1e-3)
    newcomers = [
        dense.posterior[subject].sum(axis=1) @ special.expit(linear) @ PRIOR
        for subject in new.id
    ]
    found = fit.predict(new.assign(id=new.id + 1000), given=DATA)
    assert_allclose(found, newcomers, atol=1e-3)
    average = PRIOR @ special.expit(linear) @ PRIOR
    assert_allclose(fit.predict(new, population=True), average, atol=1e-6)
    strangers = new.assign(id=-1, centre=-1)[:1]
    assert_allclose(fit.predict(strangers, given=DATA), average, atol=1e-6)


def test_a_subjects_curve_has_the_posterior_spread_of_both_effects(fit):
    dense, new = (
        Dense("binomial", fit.params),
        DATA.drop_duplicates("id")[:6].assign(t=3),
    )
    curve, linear = SubjectCurve.of(fit._estimates, new, DATA, True), dense.linear(3)
    means, squares = (
        np.array([dense.mean(subject, linear**k) for subject in new.id]) for k in (1, 2)
    )
    assert_allclose(curve.labelled(), means, atol=3e-3)
    variances = sum(np.sum(root**2, axis=1) for root, _ in curve._shares())
    assert_allclose(variances, squares - means**2, atol=3e-3)


def test_totals_and_marginal_means_count_both_levels(fit):
    shared, own = fit.cov_cluster.iloc[0, 0], fit.cov_re.iloc[0, 0]
    found = fit.predict({"t": 0, "lag": 1}, component="correlation")
    assert_allclose(found, (shared + own) / (shared + own + np.pi**2 / 3))
    means = fit.marginal_means("t", at={"t": [2]}).response_scale(population=True)
    assert_allclose(
        means.summary_frame().estimate, fit.predict({"t": 2}, population=True)
    )


def test_simulated_subjects_share_their_clusters_intercept(fit):
    rows = pd.DataFrame({"id": [0, 0, 1, 2], "centre": [0, 0, 0, 1], "t": [0, 1, 0, 0]})
    draws = fit.simulate(rows.assign(events=0, failures=1), n_draws=40_000, rng=0)
    dense = Dense("binomial", fit.params, DATA[:0])
    first, second = (special.expit(dense.linear(t)) for t in (0, 1))
    given = first @ PRIOR
    wanted = [PRIOR @ (first * second) @ PRIOR, PRIOR @ given**2, (PRIOR @ given) ** 2]
    assert_allclose((draws[1:] * draws.iloc[0]).mean(axis=1), wanted, atol=0.008)


def test_residuals_are_independent_standard_normals():
    data = trial(3, 150)
    resid = model_of("binomial", data=data).fit().resid_normalized
    assert stats.kstest(resid, "norm").pvalue > 0.01
    by_centre = resid.groupby(data.centre)
    assert 0.7 < np.mean(by_centre.sum() ** 2 / by_centre.size()) < 1.3


def test_a_variance_of_zero_is_on_the_boundary():
    one = trial(4, 12).assign(centre=0)
    data = pd.concat([one.assign(centre=k, id=one.id + 100 * k) for k in range(4)])
    data = data.reset_index(drop=True)
    full = model_of("poisson", data=data).fit(nodes=15, cov_type="naive")
    plain = model_of("poisson", "(1 | id)", data).fit(nodes=15, cov_type="naive")
    assert full.converged
    assert "cluster.sd(Intercept)" in full.on_boundary
    assert full.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(full.bse[plain.bse.index], plain.bse, rtol=1e-3)


def test_the_test_of_the_variance_allows_for_the_boundary(fit):
    statistic, pvalue, _ = fit.compare_lr_test(model_of("binomial", "(1 | id)").fit())
    assert statistic > 0.1
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


CROSSINGS = {
    "offset": ("poisson", {"mean": "t + offset(dose)"}),
    "link": ("binomial", {"link": "probit"}),
    "cloglog": ("ordinal", {"link": "cloglog"}),
    "dispersion": ("negative_binomial", {"variance": "arm"}),
    "schedule": ("poisson", {"schedule": [0, 1, 2]}),
    "slope": ("poisson", {"effects": "(1 | centre) + (t | id)"}),
    "alone": ("ordinal", {"effects": "(1 | centre)"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CROSSINGS)
def test_it_combines_with_other_features(name, tmp_path):
    family, options = CROSSINGS[name]
    data = trial(5, 20)
    fit = model_of(family, data=data, **options).fit()
    relabelled = data.assign(id=500 - data.id, centre=(7 * data.centre) % 20)
    other = model_of(family, data=relabelled[::-1], **options).fit()
    assert fit.converged
    assert_allclose(other.params, fit.params, atol=1e-4)
    assert_allclose(other.bse, fit.bse, rtol=5e-3)
    fit.save(tmp_path / "fit.jmcm")
    loaded, new, given = jmcm.load(tmp_path / "fit.jmcm"), data[:5], data[5:]
    assert_allclose(loaded.cluster_effects, fit.cluster_effects, atol=1e-6)
    assert_allclose(loaded.predict(new, given=given), fit.predict(new, given=given))
    assert fit.check().pvalue.dropna().between(0, 1).all()
    assert np.isfinite(fit.bootstrap(3, rng=0).bse).all()
    assert "cluster" in str(fit.table()).lower() or "centre" in str(fit.table())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"effects": "(t | centre) + (1 | id)"}, {}, "intercept only"),
        ({"effects": "(0 + t | centre)"}, {}, "intercept only"),
        ({"effects": "(1 | centre)", "structure": "ar1"}, {}, "independent given"),
        ({"data": DATA.assign(centre=DATA.id)}, {}, "has one subject"),
        ({"mean": "ps(dose, k=5)"}, {}, "independent subjects"),
        ({}, {"nodes": 5000}, "Use fewer"),
        ({}, {"method": "reml"}, "reml"),
    ],
)
def test_refusals_give_their_reason(changes, options, message):
    with pytest.raises(ValueError, match=message):
        model_of("poisson", **changes).fit(**options)


@pytest.mark.slow
def test_influence_is_that_of_leaving_each_cluster_out():
    data = trial(6, 25)
    fit = model_of("poisson", data=data).fit(cov_type="bias_reduced")
    changes = [
        fit.params - model_of("poisson", data=data[data.centre != centre]).fit().params
        for centre in range(5)
    ]
    found = fit.get_influence().summary_frame()["dfb_mean.t"][:5]
    assert_allclose(
        found, pd.DataFrame(changes)["mean.t"] / fit.bse["mean.t"], atol=0.1
    )


def test_imputation_is_refused(fit):
    with pytest.raises(ValueError, match="independent subjects"):
        fit.impute(n_draws=2)


def test_a_cluster_too_large_for_memory_is_refused(monkeypatch):
    model = model_of("poisson")
    monkeypatch.setattr(memory, "memory", lambda: 2**20)
    with pytest.raises(ValueError, match="memory or more for a cluster"):
        model.fit(nodes=100)

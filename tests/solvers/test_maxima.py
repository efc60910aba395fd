"""Likelihoods with several maxima. Each higher value is confirmed by a dense formula."""

import warnings
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import jmcm
from jmcm.model.fitting import fit_model
from jmcm.model.joint import compiled_form
from jmcm.solvers.likelihood.maxima import is_aliased
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.optimize import maximize
from jmcm.solvers.likelihood.other_starts import OtherStarts
from jmcm.solvers.likelihood.risk import effort
from jmcm.solvers.likelihood.start import Start
from jmcm.workflow.covariance_space import Covariance
from tests import dense
from tests.samples import balanced, build

quiet = pytest.mark.filterwarnings("ignore:The likelihood has another maximum")


def absorption(seed=0, n=12):
    """Concentrations that rise and decay, which no quadratic in time can follow."""
    rng = np.random.default_rng(seed)
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    rate = np.exp(rng.normal(0.4, 0.6, (n, 1)))
    curves = rng.normal(10, 1.3, (n, 1)) * (np.exp(-0.085 * t) - np.exp(-rate * t))
    y = curves + rng.normal(0, 0.5, curves.shape)
    return pd.DataFrame(
        {"id": np.repeat(range(n), len(t)), "t": np.tile(t, n), "y": y.ravel()}
    )


def model_of(data, **arguments):
    return jmcm.joint_model("y ~ poly(t, 2)", data, groups="id", time="t", **arguments)


def first_maximum(model, **options):
    return fit_model(compiled_form(model), explores=False, **options)


def panel(name):
    path = jmcm.datasets._cache() / "panels" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"panels/{name}.csv is not in JMCM_DATA.")
    return pd.read_csv(path)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("name", "arguments", "at_least"),
    [
        ("theoph", {}, -282.80),
        ("theoph", {"structure": "hpc", "variance": "first + t + I(t^2)"}, -169.61),
        (
            "theoph",
            {"structure": "ma", "variance": "first + t", "dependence": "lag + mid"},
            -186.75,
        ),
        ("theoph", {"structure": "acd", "variance": "first + t"}, -188.77),
        ("sitka", {"structure": "mcd", "random": "t"}, 60.64),
        (
            "sitka",
            {
                "structure": "ma",
                "variance": "first + t",
                "dependence": "lag + mid",
                "random": "t",
            },
            76.51,
        ),
    ],
)
def test_public_panels(name, arguments, at_least):
    data = panel(name)
    result = model_of(data, **arguments).fit(cov_type="naive")
    assert result.converged
    assert result.llf > at_least - 0.005
    assert_allclose(result.llf, dense.normal_llf(result, data))


def test_a_higher_maximum_is_found_reported_and_saved(tmp_path):
    data = absorption()
    model = model_of(data, structure="ma", variance="1", dependence="1")
    with pytest.warns(SpecificationWarning, match="another maximum.*too simple"):
        result = model.fit()
    gap = result.llf - first_maximum(model).llf
    assert gap > 10
    assert_allclose(result.llf, dense.normal_llf(result, data))
    assert "distinct maxima" in str(result.summary())
    result.save(tmp_path / "fit.jmcm")
    assert str(jmcm.load(tmp_path / "fit.jmcm").summary()) == str(result.summary())


def test_angles_that_turn_between_the_lags_are_aliased():
    data = absorption().query("t in (0, 1, 2, 5)")
    model = model_of(data, structure="hpc", variance="1", dependence="lag")
    compiled, result = compiled_form(model), first_maximum(model)
    # The lags are whole numbers, so a full turn for each unit of lag changes no correlation.
    turned = result.values + 2 * np.pi * np.eye(len(result.values))[-1]
    alias = fit_model(compiled, start_params=turned)
    assert_allclose(alias.llf, result.llf)
    assert is_aliased(compiled.problem, alias.solution.params)
    assert not is_aliased(compiled.problem, result.solution.params)


def test_no_step_of_an_optimization_is_longer_than_its_reach():
    information, visited = np.diag([4.0, 0.25]), []
    bowl = SimpleNamespace(
        large_gain=0.0,
        is_unbounded=False,
        evaluate=lambda x: (-x @ information @ x / 2, -information @ x),
        curvature=lambda x, is_last=False: information,
    )
    bound = np.full(2, np.inf)
    found = maximize(
        bowl,
        np.array([3.0, 32.0]),
        -bound,
        bound,
        maxiter=50,
        tol=1e-10,
        reach=9.0,
        should_prune=lambda x, value: visited.append(x),
    )
    steps = np.diff(visited, axis=0)
    assert_allclose(np.max(steps**2 @ information.diagonal()), 9.0, rtol=1e-6)
    assert_allclose(found.params, 0, atol=1e-5)


def test_scattered_correlations_are_positive_definite():
    data = absorption().query("t in (0, 0.5, 2, 5, 12, 24)")
    problem = compiled_form(model_of(data, structure="toeplitz")).problem
    likelihood = Likelihood(problem)
    starts = islice(OtherStarts(likelihood, Start.of(problem)).distant(), 30)
    assert np.isfinite([likelihood.value(start.point) for start in starts]).all()


@pytest.mark.parametrize(
    ("structure", "searches"), [("antedependence", True), ("unstructured", False)]
)
def test_many_correlations_of_few_subjects_call_for_a_search(structure, searches):
    first = first_maximum(build(balanced(20, size=4), "y ~ C(t)", structure))
    assert bool(effort(first.solution, Start.of(first.problem))) == searches


@pytest.mark.slow
@quiet
def test_reml_with_missed_visits_and_a_variance_for_each():
    data = absorption(1, n=30).query("t in (0, 0.5, 2, 5, 12, 24)")
    data = data[np.arange(len(data)) % 7 != 3]
    model = model_of(data, structure="antedependence", variance="C(t)")
    assert_allclose(model.fit("reml").llf, model.fit("reml", starts=20).llf, atol=1e-6)


@quiet
def test_a_wider_search_is_seeded_and_never_worse():
    model = model_of(absorption(), structure="mcd", variance="t", dependence="lag")
    wide = model.fit(starts=8)
    assert_array_equal(wide.params, model.fit(starts=8).params)
    assert wide.llf >= model.fit().llf - 1e-9


@pytest.mark.slow
@quiet
def test_the_summary_says_where_a_search_is_least_sure():
    data = balanced(200, size=4)
    data["y"] += np.random.default_rng(1).normal(0, 2, 200)[data.id]
    for structure, random, is_noted in (
        ("mcd", "x", True),
        ("mcd", "1", False),
        ("ar1", "x", False),
    ):
        result = build(data, "y ~ x", structure, random=random).fit()
        assert ("narrow maxima" in " ".join(str(result.summary()).split())) == is_noted


def test_a_well_behaved_fit_makes_no_search(cd4, cattle_a):
    for formula, data, time, degree in (
        ("sqrt(cd4) ~ poly(time, 8)", cd4, "time", 1),
        ("weight ~ poly(day, 8)", cattle_a, "day", 3),
    ):
        model = jmcm.joint_model(
            formula,
            data,
            groups="id",
            time=time,
            variance=f"poly({time}, {degree})",
            dependence="poly(lag, 3)",
        )
        first = first_maximum(model)
        assert effort(first.solution, Start.of(first.problem)) == 0


@pytest.mark.parametrize("starts", [0, -1, 2.5, "many", 10**7])
def test_bad_numbers_of_starts(starts):
    with pytest.raises(ValueError, match="starts"):
        model_of(absorption()).fit(starts=starts)


def test_starts_need_a_likelihood_over_fixed_parameters():
    model = jmcm.joint_model("y ~ ps(t)", absorption(), groups="id", time="t")
    with pytest.raises(ValueError, match="starts= would be ignored"):
        model.fit(starts=5)


@quiet
def test_a_fit_below_a_nested_one_is_named():
    data = absorption()
    small = model_of(data, structure="ma", variance="1", dependence="1").fit()
    larger = model_of(data, structure="ma", variance="1", dependence="mid")
    stuck = larger.fit(start_params=first_maximum(larger).values)
    assert stuck.llf < small.llf < larger.fit().llf
    with pytest.raises(ValueError, match="not at its highest maximum"):
        stuck.compare_lr_test(small)
    with pytest.warns(ConvergenceWarning, match="starts=50"):
        jmcm.compare([small, stuck])


def test_no_row_of_a_search_is_below_a_nested_one(monkeypatch):
    # Without the solver's own search, only the repair of the table can make this hold.
    monkeypatch.setattr("jmcm.solvers.likelihood.maxima.effort", lambda *_: 0)
    with warnings.catch_warnings(action="ignore"):
        table = jmcm.select(
            "y ~ 1",
            absorption(),
            groups="id",
            time="t",
            structure="ma",
            mean_degrees=range(3),
            variance_degrees=range(2),
            dependence_degrees=range(3),
        ).table.query("converged")
    degrees = table[["mean", "variance", "dependence"]].to_numpy(int)
    contains = (degrees[:, None] >= degrees).all(axis=2)
    assert (
        np.subtract.outer(table.llf.to_numpy(), table.llf.to_numpy())[contains] > -1e-5
    ).all()


@pytest.mark.parametrize(
    ("part", "larger", "smaller", "is_nested"),
    [
        ("trend", "poly(t, 3)", "t", True),
        ("trend", "t", "poly(t, 2)", False),
        ("trend", "C(t)", "poly(t, 2)", True),
        ("decay", "poly(log(lag), 2)", "log(lag)", True),
        ("decay", "poly(lag, 2)", "log(lag)", False),
        ("random", "t", "1", True),
        ("random", "1", "t", False),
    ],
)
def test_which_covariances_are_nested(part, larger, smaller, is_nested):
    first, second = (Covariance("mcd", **{part: term}) for term in (larger, smaller))
    assert first.contains(second) == is_nested

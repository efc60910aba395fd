"""Missing responses, imputed from their conditional distribution under an assumption."""

import ast
import zlib
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jmcm.arguments import check_count
from jmcm.core.memory import check_request
from jmcm.core.panel import Covariates, Panel
from jmcm.data.frames import get_column, plain_columns
from jmcm.data.model_frame import RESPONSE, WHICH
from jmcm.design.attendance import new_panel
from jmcm.design.multivariate.stacking import DISPLACED, VALUE
from jmcm.design.response import as_labels
from jmcm.dropout.assumptions import ASSUMPTIONS, Assumption, regression_on
from jmcm.dropout.discrete import DiscreteImputer, check_discrete
from jmcm.dropout.grid import CompletedGrid
from jmcm.dropout.plan import Plan
from jmcm.dropout.refitting import ImputationFit, estimable_means
from jmcm.dropout.scenario import Scenario
from jmcm.formula.expression import Expression
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature
from jmcm.resampling.replicates import WithReplacement, replicate
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Seed

_MATRICES_A_PATTERN = 12  # that are held at once, while the conditional means are found


class _Patterns(NamedTuple):
    """Incomplete subjects under one assumption, who share a regression matrix by pattern."""

    assumption: Assumption
    subjects: Array
    pattern: Array
    leaders: Array


class Imputer:
    """Imputes the grid of a scenario from refits of a model. It holds arrays alone.

    Attributes
    ----------
    units : ndarray
        Each of the grid's subjects' independent unit.
    """

    def __init__(self, estimates: Estimates, scenario: Scenario) -> None:
        grid = scenario.grid
        self.response, self.shifts = (
            grid.response,
            scenario.is_shifted * scenario.shift[:, None],
        )
        self.units = _units(grid)
        self.order = grid.order
        self.incomplete = np.flatnonzero(np.isnan(grid.response).any(axis=1))
        self.before = ~scenario.is_affected[self.incomplete]
        self.is_seen = ~np.isnan(grid.response[self.incomplete])
        self.means, self.covariances, self.source = _designs(scenario, self.incomplete)
        self.patterns = {
            name: self._patterns(each[self.incomplete])
            for name, each in scenario.assumptions.items()
        }
        n_patterns = max(
            (len(each.leaders) for found in self.patterns.values() for each in found),
            default=0,
        )
        check_request(
            _MATRICES_A_PATTERN * n_patterns * grid.n_visits**2,
            f"the covariances of {n_patterns:,} patterns of {grid.n_visits:,} visits",
            "Use fewer visits, or a covariance that depends on fewer covariates.",
        )
        # Assumptions that leave out the same rows share a fit.
        self.fits: list[ImputationFit] = []
        self.fit_of, known = {}, dict[bytes, int]()
        for name in scenario.assumptions:
            left_out = scenario.is_left_out(name)
            self.fit_of[name] = known.setdefault(left_out.tobytes(), len(known))
            if len(self.fits) < len(known):
                self.fits.append(
                    ImputationFit.of(estimates, grid, left_out, self.units)
                )

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    def __call__(
        self, units: Array | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        """Fit to some units, or to all, and complete every subject under each assumption.

        The values are conditional means or, with `rng`, random draws. They are returned as an
        (assumptions, subjects, visits) array.
        """
        predictors = [
            fit.predictor if units is None else fit.refit(units) for fit in self.fits
        ]
        completed = np.tile(self.response, (len(self.patterns), 1, 1))
        if not len(self.incomplete):
            return completed
        moments = [self._moments(predictor) for predictor in predictors]
        noise = None if rng is None else rng.standard_normal(self.is_seen.shape)
        for values, (name, each) in zip(completed, self.patterns.items(), strict=True):
            for patterns in each:
                rows = self.incomplete[patterns.subjects]
                values[rows] = self._conditional(
                    patterns, *moments[self.fit_of[name]], noise
                )
        return completed + self.shifts

    def _patterns(self, followed: Array) -> list[_Patterns]:
        keys, found = np.column_stack([*self.source, self.before, self.is_seen]), []
        for name in dict.fromkeys(followed):
            subjects = np.flatnonzero(followed == name)
            _, first, pattern = np.unique(
                keys[subjects], axis=0, return_index=True, return_inverse=True
            )
            found.append(
                _Patterns(ASSUMPTIONS[name], subjects, pattern.ravel(), subjects[first])
            )
        return found

    def _moments(self, predictor: Predictor) -> tuple[Array, Array]:
        """Return the means in the own and the reference arm, and the distinct covariances."""
        assert self.means is not None and self.covariances is not None
        means = predictor.at_linear(predictor.linear("mean", self.means))
        size = self.is_seen.shape[1]
        matrices = np.empty((len(self.covariances.sizes), size, size))
        for batch, cholesky in predictor.block_cholesky(self.covariances):
            matrices[batch.subjects] = cholesky.covariance[:, None]
        return means.reshape(2, -1, size), matrices[:, self.order[:, None], self.order]

    def _conditional(
        self, patterns: _Patterns, means: Array, matrices: Array, noise: Array | None
    ) -> Array:
        assumption, subjects, pattern, leaders = patterns
        mean = assumption.mean(
            means[0, subjects], means[1, subjects], self.before[subjects]
        )
        own, reference = matrices[self.source[:, leaders]]
        covariance = assumption.covariance(own, reference, self.before[leaders])
        regression = regression_on(covariance, self.is_seen[leaders])
        response, is_seen = (
            self.response[self.incomplete[subjects]],
            self.is_seen[subjects],
        )
        values = mean + np.einsum(
            "ijk,ik->ij", regression[pattern], np.where(is_seen, response - mean, 0.0)
        )
        if noise is not None:
            unseen = ~self.is_seen[leaders]
            left = np.where(
                unseen[:, :, None] & unseen[:, None, :],
                covariance - regression @ covariance,
                np.eye(mean.shape[1]),
            )
            values += np.einsum(
                "ijk,ik->ij", np.linalg.cholesky(left)[pattern], noise[subjects]
            )
        return np.where(is_seen, response, values)


def completed_grid(estimates: Estimates, purpose: str) -> CompletedGrid:
    """Return a fit's completed grid, refusing a fit that cannot be an imputation model."""
    if not (estimates.is_latent and purpose == "impute()"):
        estimates.problem.model.direct(purpose)
    if reason := _why_not(estimates):
        kind = "likelihood" if estimates.is_latent else "Gaussian likelihood"
        raise ValueError(f"{purpose} needs a {kind} fit, and {reason}.")
    plan = Plan.of(estimates.design, purpose)
    grid = CompletedGrid.of(estimates.design, plan, purpose)
    if not estimates.design.is_marginal:
        raise ValueError(
            f"{purpose} needs one covariance for the planned visits, and some subjects "
            f"{estimates.design.skipping_words}. Fit with schedule=True."
        )
    return grid


def _why_not(estimates: Estimates) -> str | None:
    if Feature.QUASI in estimates.problem.features:
        return (
            "this family has no joint distribution to impute from. Use dropout=, or fit a "
            "copula with method='ml'"
        )
    if not estimates.method.maximizes_likelihood:
        return f"method={estimates.procedure.method!r} is not one. Use 'reml' or 'ml'"
    if Feature.T in estimates.problem.features:
        return "its assumptions are not defined for dist='t'"
    if Feature.CLUSTER_EFFECTS in estimates.problem.features:
        return (
            "independent subjects, which random effects of the cluster rule out. Use "
            "clusters= alone"
        )
    return None if estimates.converged else "this one did not converge"


def impute(
    estimates: Estimates,
    scenario: Scenario,
    n_draws: int | None,
    rng: Seed,
    n_jobs: int | None,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Complete the grid with conditional means, or several times with random draws."""
    grid, units = scenario.grid, _units(scenario.grid)
    if "imputed" in grid.frame.columns:
        raise ValueError(
            "The data have a column 'imputed', which impute() would replace. Rename it."
        )

    def labelled(values: Array) -> pd.DataFrame:
        frame = _completed_frame(grid, values.ravel())
        frame.attrs["notes"] = scenario.notes()
        return frame

    imputer: Imputer | DiscreteImputer
    if estimates.is_latent:
        check_discrete(scenario, n_draws)
        fit = ImputationFit.of(
            estimates, grid, np.zeros(grid.response.shape, dtype=bool), units
        )
        imputer = DiscreteImputer(fit, grid)
    else:
        imputer = Imputer(estimates, scenario)
        if n_draws is None:
            return labelled(imputer())
    count = check_count("n_draws", n_draws, 1)
    check_request(
        count * (2 * grid.frame.size + 1000), f"n_draws={count:,}", "Draw fewer."
    )
    plan = Draws.of(int(units.max()) + 1, count, rng)
    draws = replicate(plan, partial(draw, imputer), n_jobs, "imputations")[0]
    return [labelled(values) for values in draws.values()]


def _completed_frame(grid: CompletedGrid, values: Array) -> pd.DataFrame:
    """Put the completed responses beside the user's columns, in wide or in long form."""
    description, is_imputed = grid.spec.description, np.isnan(grid.response).ravel()
    frame, responses = grid.frame.copy(), description.responses
    if responses is None:
        assert description.mean.response is not None
        frame[_column_of(description.mean.response)] = as_labels(grid.spec, values)
        return frame.assign(imputed=is_imputed)
    added = [VALUE, RESPONSE, WHICH]
    frame = frame.drop(columns=[name for name in added if name != responses.column])
    frame = frame.rename(columns={DISPLACED: RESPONSE})
    if not responses.is_wide:
        frame[_column_of(responses.expressions[0])] = values
        return frame.assign(imputed=is_imputed)
    size = len(responses.labels)
    frame = frame.iloc[::size].reset_index(drop=True)
    for k, expression in enumerate(responses.expressions):
        frame[_column_of(expression)] = values[k::size]
    frame["imputed"] = np.any(is_imputed.reshape(-1, size), axis=1)
    for k, label in enumerate(responses.labels):
        frame[f"imputed({label})"] = is_imputed[k::size]
    return frame


def _column_of(response: Expression) -> Hashable:
    is_column = isinstance(response.tree, ast.Name)
    return response.variables[0].name if is_column else response.name


@dataclass(frozen=True)
class Draws:
    """Bootstrap samples, each with a seed of its own for the random imputations."""

    samples: WithReplacement
    #: For each replicate, the number of earlier ones with the same sample.
    repeats: list[int]

    @classmethod
    def of(cls, n_units: int, count: int, rng: Seed) -> Self:
        samples, seen, repeats = (
            WithReplacement.of(n_units, count, rng),
            Counter[int](),
            [],
        )
        for number in range(count):
            key = zlib.crc32(samples.units(number).tobytes())
            repeats.append(seen[key])
            seen[key] += 1
        return cls(samples, repeats)

    def __len__(self) -> int:
        return len(self.samples)

    def units(self, number: int) -> tuple[Array, Array]:
        """Return the units of one replicate, and its seed."""
        units, repeat = self.samples.units(number), self.repeats[number]
        return units, np.append(units, repeat) if repeat else units


def draw(imputer: Imputer | DiscreteImputer, sample: tuple[Array, Array]) -> Array:
    """Impute at random from a fit to a bootstrap sample."""
    units, seed = sample
    return imputer(units, np.random.default_rng(seed))


def _units(grid: CompletedGrid) -> Array:
    clusters = grid.spec.description.clusters
    if clusters is None:
        return np.arange(len(grid.labels))
    return pd.factorize(
        get_column(grid.known(plain_columns([clusters])), clusters)[:: grid.n_visits]
    )[0]


def _designs(
    scenario: Scenario, subjects: Array
) -> tuple[Covariates | None, Panel | None, Array]:
    """Build some subjects' designs in their own arm, and then in the reference arm.

    Returns the mean's design, a panel of the distinct covariances, and each subject's place in
    that panel as a (2, subjects) array.
    """
    grid, spec = scenario.grid, scenario.grid.spec
    if not len(subjects):
        return None, None, np.zeros((2, 0), dtype=int)
    own = grid.known(spec.description.covariate_columns, grid.rows_of(subjects))
    moved = own.copy()
    for name, by_visit in scenario.in_reference.items():
        moved[name] = by_visit.array.take(
            np.tile(np.arange(grid.n_visits), len(subjects))
        )
    frame = pd.concat([own, moved], ignore_index=True)
    table = grid.visits(
        frame, np.repeat(np.arange(2 * len(subjects)), grid.n_visits)
    ).table
    means = estimable_means(spec, table)
    names = [
        *spec.description.covariance_columns,
        *(n for f in spec.description.effects for n in f.columns),
    ]
    names += [spec.description.weights] * (spec.description.weights is not None)
    codes = np.column_stack(
        [
            np.zeros(len(table)),
            *(pd.factorize(table.columns[name])[0] for name in names),
        ]
    )
    _, first, source = np.unique(
        codes.reshape(2 * len(subjects), -1),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    distinct = grid.visits(
        frame.iloc[grid.rows_of(first)], np.repeat(np.arange(len(first)), grid.n_visits)
    )
    return means, new_panel(spec, distinct), source.reshape(2, -1)

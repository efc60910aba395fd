"""The power of a planned trial, from simulated trials and their analyses."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jmcm.core.memory import check_limit, check_request
from jmcm.core.stacks import row_products
from jmcm.data.portable import PortableTables
from jmcm.exceptions import FitError
from jmcm.model.compiled import compile_formulas
from jmcm.model.fitting import fit_model
from jmcm.resampling.replicates import replicate
from jmcm.typing import Array, Seed
from jmcm.workflow.trial_design import TrialDesign


@dataclass(frozen=True)
class SimulatedPower(PortableTables):
    """The outcome of `TrialPlan.simulate_power`.

    Attributes
    ----------
    power, std_err : float
        The share of the trials that reject, and its Monte Carlo standard error.
    n_trials : int
        The number of trials whose analysis converged, which are those that count.
    failures : Series
        The reason for each of the others.
    """

    power: float
    std_err: float
    n_trials: int
    failures: pd.Series = field(repr=False)


@dataclass(frozen=True)
class _Trials:
    """Each trial has its own seed, so the order of work is immaterial."""

    design: TrialDesign
    effect: float
    sizes: Array
    seeds: Array

    def __len__(self) -> int:
        return len(self.seeds)

    def units(self, number: int) -> pd.DataFrame:
        design, rng = self.design, np.random.default_rng(int(self.seeds[number]))
        arm = np.repeat([0, 1], self.sizes)
        noise = rng.standard_normal((len(arm), len(design.labels), 1))
        responses = (np.linalg.cholesky(design.covariances)[arm] @ noise)[..., 0]
        responses[arm == 1] += (
            design.columns
            @ design.weights
            * self.effect
            / (design.weights @ design.weights)
        )
        patient, visit = np.nonzero(rng.random((len(arm), 1)) < design.retention[arm])
        columns = row_products(np.eye(2)[arm[patient]], design.columns[visit])
        frame = pd.DataFrame(columns).add_prefix("x")
        return frame.assign(
            y=responses[patient, visit], patient=patient, visit=visit, arm=arm[patient]
        )


def simulate_power(
    design: TrialDesign,
    effect: float,
    nobs1: float,
    n_trials: int,
    alpha: float,
    signs: tuple[int, ...],
    rng: Seed,
    n_jobs: int | None,
) -> SimulatedPower:
    """Count the trials whose statistic is significant with one of some signs."""
    sizes, n_visits = design.whole_sizes(nobs1), len(design.labels)
    check_limit(n_trials, 1_000_000, f"n_trials is {n_trials:,}", "Simulate fewer.")
    check_request(
        sizes.sum() * 8.0 * n_visits**2, f"nobs1={nobs1:,}", "Use solve_power()."
    )
    seeds = np.random.default_rng(rng).integers(2**63, size=n_trials)
    tails, failures = replicate(
        _Trials(design, effect, sizes, seeds),
        partial(_tail, design, signs),
        n_jobs,
        "trials",
    )
    power = float(np.mean(np.array(list(tails.values())) < alpha / len(signs)))
    return SimulatedPower(
        power, (power * (1 - power) / len(tails)) ** 0.5, len(tails), failures
    )


def _tail(design: TrialDesign, signs: tuple[int, ...], trial: pd.DataFrame) -> float:
    """Return the smallest one-sided p-value of the difference between the arms."""
    terms = " + ".join(f"x{k}" for k in range(2 * len(design.weights)))
    dependence = None if design.has_one_covariance else "C(arm)"
    model = compile_formulas(
        f"y ~ 0 + {terms}",
        trial,
        {},
        groups="patient",
        time="visit",
        structure="unstructured",
        dependence=dependence,
    )
    fit = fit_model(model, method="reml", cov_type="kenward_roger")
    if not fit.converged:
        raise FitError(f"The fit did not converge: {fit.solution.failure}")
    difference = np.zeros((1, len(fit.values)))
    difference[0, : 2 * len(design.weights)] = np.append(
        -design.weights, design.weights
    )
    contrast = difference @ fit.jacobian
    statistic = fit.combine(difference) / fit.uncertainty.sd(contrast)
    return special.stdtr(
        fit.uncertainty.degrees(contrast), -np.multiply(signs, statistic)
    ).min()

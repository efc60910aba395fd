"""The arms' differences under several assumptions about dropout, and their tipping points.

Every estimate is linear in the imputed values. So the indicator of each arm's imputed values
is analysed as one more outcome, and any shift of those values then needs no refit.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jmcm.arguments import check_alpha, check_count, listing, unknown
from jmcm.core.memory import check_request
from jmcm.data.encodings import as_text
from jmcm.data.portable import PortableTables
from jmcm.dropout.analysis import Ancova, Pooled, rubins_rules
from jmcm.dropout.imputation import Draws, Imputer, draw
from jmcm.dropout.scenario import Scenario
from jmcm.formula.parsing import Formula
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.estimate_set import EstimateSet
from jmcm.resampling.replicates import Folds, replicate
from jmcm.typing import Array, Seed

_N_SHIFTS = 600  # on each side of zero, among which a tipping point is first bracketed


@dataclass(frozen=True)
class Sensitivity(PortableTables):
    """The analyses of every replicate.

    Attributes
    ----------
    replicates : (replicates, visits, contrasts, outcomes) ndarray
        The outcomes are the assumptions, followed by the arms' indicators.
    full : ndarray or None
        For the jackknife, the same for the whole sample.
    covariances : ndarray or None
        For random draws, each replicate's covariances between the outcomes' estimates.
    complete_df : ndarray
        By visit.
    """

    assumptions: list[str]
    visits: pd.Index
    arms: pd.Index
    reference: Hashable
    replicates: Array
    full: Array | None
    covariances: Array | None
    complete_df: Array
    n_units: int
    failures: pd.Series
    response_name: str
    notes: list[str]

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        scenario: Scenario,
        covariates: Formula | None,
        n_draws: int | None,
        rng: Seed,
        n_jobs: int | None,
    ) -> Self:
        imputer = Imputer(estimates, scenario)
        ancova = Ancova.of(scenario, covariates, imputer.units)
        in_arm = scenario.arm == np.arange(len(scenario.arms))[:, None]
        indicators = 1.0 * (in_arm[..., None] & scenario.is_shifted)
        full = covariances = None
        if n_draws is None:
            statistic = partial(_leave_out, imputer, ancova, indicators)
            found, failures = replicate(
                Folds.of(imputer.n_units, imputer.n_units),
                statistic,
                n_jobs,
                "jackknife refits",
            )
            replicates, full = np.array(list(found.values())), statistic(None)
            units = f"{imputer.n_units} {estimates.design.unit}s"
            method = f"Conditional mean imputation, with a jackknife over {units}."
        else:
            count = check_count("n_draws", n_draws, 2)
            check_request(
                count * 100 * ancova.n_contrasts * len(ancova.design),
                f"n_draws={count:,}",
                "Draw fewer.",
            )
            plan = Draws.of(imputer.n_units, count, rng)
            drawn, failures = replicate(
                plan,
                partial(_of_draw, imputer, ancova, indicators),
                n_jobs,
                "imputations",
            )
            replicates, covariances = map(np.array, zip(*drawn.values(), strict=True))
            method = f"{len(drawn)} random imputations, combined by Rubin's rules."
        notes = [
            method + (f" Adjusted for {covariates.text}." if covariates else ""),
            *scenario.notes(),
        ]
        shifts = dict(zip(scenario.arms[scenario.arm], scenario.shift, strict=True))
        notes += [
            f"{shift:g} is added to the imputed values of {arm}."
            for arm, shift in shifts.items()
            if shift
        ]
        if len(failures):
            notes.append(
                f"Warning: {len(failures)} refits failed and are left out. {failures.iloc[0]}"
            )
        return cls(
            list(scenario.assumptions),
            scenario.grid.plan.labels,
            scenario.arms,
            scenario.reference,
            replicates,
            full,
            covariances,
            ancova.df,
            imputer.n_units,
            failures,
            estimates.response_name,
            notes,
        )

    @property
    def others(self) -> pd.Index:
        """The arms that are compared with the reference."""
        return self.arms[self.arms != self.reference]

    @property
    def index(self) -> pd.MultiIndex:
        contrasts = [f"{arm} - {self.reference}" for arm in self.others]
        names = ["assumption", self.visits.name, "contrast"]
        return pd.MultiIndex.from_product(
            [self.assumptions, self.visits, contrasts], names=names
        )

    def table(self) -> EstimateSet:
        """Return every comparison, in the order of `index`."""
        pooled = self._pooled(
            np.eye(self.replicates.shape[-1])[: len(self.assumptions)]
        )
        return Pooled(
            *(np.moveaxis(each, -1, 0).ravel() for each in pooled)
        ).estimate_set(self.index)

    def shifted(
        self, assumption: str, arm: Hashable, visit: Hashable, shifts: Array
    ) -> EstimateSet:
        """Return one comparison, with each of some shifts added to an arm's imputed values."""
        weights = np.zeros((len(shifts), self.replicates.shape[-1]))
        weights[:, self.assumptions.index(assumption)] = 1.0
        weights[:, len(self.assumptions) + list(self.arms).index(arm)] = shifts
        contrast = 0 if arm == self.reference else list(self.others).index(arm)
        return self._pooled(
            weights, (list(self.visits).index(visit), contrast)
        ).estimate_set()

    def settle(self, arm: Hashable, visit: Hashable) -> tuple[Hashable, Hashable]:
        """Check the arm and the visit of a tipping point, or choose their defaults."""
        arm, visit = as_text(arm), self.visits[-1] if visit is None else as_text(visit)
        if len(self.others) > 1 and (arm is None or arm == self.reference):
            raise ValueError(
                f"Say which arm to shift: arm= is one of {listing(self.others)}."
            )
        arm = self.others[0] if arm is None else arm
        for kind, value, choices in (
            ("arm", arm, self.arms),
            ("visit", visit, self.visits),
        ):
            if value not in list(choices):
                raise unknown(kind, value, choices)
        return arm, visit

    def tipping_point(
        self, assumption: str, arm: Hashable, visit: Hashable, alpha: float
    ) -> float:
        """Find the shift nearest to zero at which the p-value is `alpha`, or NaN."""
        check_alpha(alpha)

        def excess(shifts: ArrayLike) -> Array:
            return (
                self.shifted(assumption, arm, visit, np.atleast_1d(shifts)).pvalues
                - alpha
            )

        unit = self.natural_shift(assumption, arm, visit)
        sizes = unit * np.append(0, np.geomspace(1e-2, 1e4, _N_SHIFTS))
        roots = []
        for shifts in (sizes, -sizes) if np.isfinite(unit) else ():
            signs = np.sign(excess(shifts))
            for k in np.flatnonzero(signs[1:] * signs[:-1] <= 0)[:1]:
                roots.append(
                    scipy.optimize.brentq(
                        lambda x: excess(x)[0], *shifts[k : k + 2], xtol=1e-10 * unit
                    )
                )
        return min(roots, key=abs, default=np.nan)

    def natural_shift(self, assumption: str, arm: Hashable, visit: Hashable) -> float:
        """Return the shift that moves the estimate by one standard error."""
        at = self.shifted(assumption, arm, visit, np.array([0.0, 1.0]))
        slope = abs(at.values[1] - at.values[0])
        return float(at.sd[0] / slope) if slope > 1e-10 else np.inf

    def _pooled(self, weights: Array, where: tuple[int, ...] = ()) -> Pooled:
        """Combine the outcomes by each row of weights, at some visits and contrasts."""
        chosen: tuple[slice | int, ...] = (slice(None), *where)
        values = self.replicates[chosen] @ weights.T
        if self.full is not None:
            sd = np.sqrt((self.n_units - 1) * values.var(axis=0))
            return Pooled(
                self.full[where] @ weights.T, sd, np.full(sd.shape, np.inf), np.nan * sd
            )
        assert self.covariances is not None
        variances = np.sum(
            self.covariances[chosen].mean(axis=0) @ weights.T * weights.T, axis=-2
        )
        df = np.broadcast_to(self.complete_df[:, None], self.replicates.shape[1:3])[
            where
        ]
        return rubins_rules(values, variances[None], df[..., None])


def _leave_out(
    imputer: Imputer, ancova: Ancova, indicators: Array, units: Array | None
) -> Array:
    return ancova.estimates(np.concatenate([imputer(units), indicators]), units)


def _of_draw(
    imputer: Imputer, ancova: Ancova, indicators: Array, sample: tuple[Array, Array]
) -> tuple[Array, Array]:
    outcomes = np.concatenate([draw(imputer, sample), indicators])
    return ancova.estimates(outcomes), ancova.covariances(outcomes)

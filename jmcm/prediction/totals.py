"""The total standard deviation of a response, and the total correlation of two.

They include any random effects, cluster effects, t tails and random scale, and so they mean the
same under every structure. Each describes a subject who is seen as often as the fitted ones.
"""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import EstimationWarning

from jmcm.arguments import caller_level
from jmcm.core.memory import check_request
from jmcm.core.panel import Covariates, Panel
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import frame_for_totals
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import ALL, combination_errors, linearized
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.by_response import with_response
from jmcm.inference.means.estimation import Combinations, shown_variables
from jmcm.inference.means.grid import ReferenceGrid
from jmcm.inference.means.scales import CORRELATION, SD, total_scale
from jmcm.inference.means.total_grid import total_grid
from jmcm.prediction.components import PredictionResults, Targets
from jmcm.prediction.covariances import inflation
from jmcm.prediction.donors import (
    N_NEAREST,
    Histories,
    earlier_visits,
    needs_earlier_visits,
    visits_about_pairs,
)
from jmcm.prediction.latent_noise import LatentNoise
from jmcm.prediction.total_rows import TotalRows, warn_of_distant_donors
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data

_NEARLY_ONE = 1 - 1e-15
# Standard errors of the donors' average: of a correlation, and of a variance over its value.
_UNSTEADY = {CORRELATION: 0.05, SD: 0.1}
UNSTEADY_WORDS = (
    "The values depend on a subject's other visits, and the fitted subjects who were seen "
    "near these times differ widely in those."
)


@dataclass(frozen=True)
class Totals:
    """Log standard deviations, or Fisher's z of correlations, at any parameters.

    Attributes
    ----------
    panel : Panel
        A made-up subject for each set of other visits of each row that was asked for.
    marks : (1 or 2, rows) ndarray
        In that panel, the visits whose covariance is wanted.
    averages : sparse array
        Each row's weights on those subjects.
    noise : LatentNoise, optional
    is_linear : bool
        Whether the values are reported on that scale, and not as they are.
    warning : str
        What was said of the donors: that they are far from the times, or disagree.
    """

    estimates: Estimates
    component: str
    rows: TotalRows
    index: pd.Index
    panel: Panel
    marks: Array
    averages: sparse.csr_array
    noise: LatentNoise | None
    is_linear: bool = False
    warning: str = ""

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        data: Data | None,
        component: str,
        linear: bool = False,
    ) -> Self:
        design = estimates.design
        _check_model(estimates, component)
        if data is None:
            rows = TotalRows.of_fit(design, component)
            index = rows.table.index
        else:
            is_pair = component == CORRELATION
            frame = frame_for_totals(design.spec, data, is_pair=is_pair)
            has_innovations = estimates.structure.has_innovations
            rows = TotalRows.read(design, frame, component, has_innovations)
            index = frame.index
        if not len(rows.table):
            raise ValueError(
                "None of the rows has a value in every column that is needed."
            )
        weights, history, others, distances = _histories(estimates, rows.times)
        warning = warn_of_distant_donors(design, rows.times, distances)

        # Each set of other visits that has any weight becomes a subject.
        (used,) = np.nonzero(weights.ravel())
        request, n_marked = used // weights.shape[1], rows.times.shape[1]
        is_used = weights.ravel()[history] > 0
        own = np.arange(len(used))
        subject = np.append(
            own.repeat(n_marked), np.searchsorted(used, history[is_used])
        )
        times = np.append(rows.times[request], others[is_used])
        role = np.append(
            np.tile(np.arange(n_marked), len(used)), np.full(is_used.sum(), -1)
        )
        # A response that is paired with itself at its own visit is one row with both marks.
        is_single = rows.is_single[request[subject]]
        is_marked = np.where(is_single, role == 0, role == np.arange(n_marked)[:, None])
        is_needed = ~(is_single & (role == 1))
        subject, times, role = subject[is_needed], times[is_needed], role[is_needed]
        visits = rows.as_subjects(request[subject], subject, times, role)
        totals = cls(
            estimates,
            component,
            rows,
            index,
            new_panel(design.spec, visits),
            1.0 * is_marked[:, is_needed][:, visits.order],
            sparse.csr_array((weights.ravel()[used], (request, own))),
            LatentNoise.at_rows(
                estimates, rows.table, request[visits.subject], visits.time
            ),
            linear,
            warning,
        )
        if design.grid is None and weights.shape[1] > 1:
            both = f"{warning} {totals._warn_if_unsteady()}"
            return replace(totals, warning=both.strip())
        return totals

    def _warn_if_unsteady(self) -> str:
        """Warn if the donors disagree so much that others would give another answer."""
        covariances = self._covariances(self.estimates.predictor)
        shares = self.averages.tocoo()
        means = covariances @ self.averages.T
        scale = np.sqrt(means[0] * means[-1])[shares.row]
        # The middle row is the covariance of a pair, or else the one variance.
        middle = len(means) // 2
        deviations = (
            covariances[middle, shares.col] - means[middle, shares.row]
        ) / scale
        errors = np.sqrt(np.bincount(shares.row, (shares.data * deviations) ** 2))
        is_unsteady = errors > _UNSTEADY[self.component]
        if not is_unsteady.any():
            return ""
        text = (
            f"{UNSTEADY_WORDS} The intervals do not allow for that ({is_unsteady.sum()} such "
            "rows)."
        )
        warnings.warn(text, EstimationWarning, stacklevel=caller_level())
        return text

    @property
    def scale(self) -> Scale:
        return (
            Scale()
            if self.is_linear
            else total_scale(self.estimates, self.component)[0]
        )

    @property
    def targets(self) -> Targets:
        return Targets(self.panel.mean, self.index, self.rows.table.kept)

    def _covariances(self, predictor: Predictor) -> Array:
        """Return each made-up subject's variance, or its two with their covariance between."""
        panel = self.noise.attach(predictor, self.panel) if self.noise else self.panel
        roots = predictor.block_cholesky(panel).apply(
            lambda cholesky, values: cholesky.colour_transposed(values), self.marks
        )
        products = [a * b for a, b in combinations_with_replacement(roots, 2)]
        return np.add.reduceat(products, panel.starts, axis=1)

    def linear(self, predictor: Predictor) -> Array:
        """Average the made-up subjects' covariances, and transform them."""
        means = self._covariances(predictor) @ self.averages.T
        if self.component == SD:
            return np.log(means[0] * predictor.inflation) / 2
        correlation = means[1] / np.sqrt(means[0] * means[2])
        return np.arctanh(np.clip(correlation, -_NEARLY_ONE, _NEARLY_ONE))

    def values(self, predictor: Predictor) -> Array:
        return self.scale.values(self.linear(predictor))

    def labelled(self) -> pd.Series:
        values = self.targets.fill(self.values(self.estimates.predictor))
        return pd.Series(values, self.index, name=self.component)

    def with_errors(self) -> PredictionResults:
        estimates = self.estimates
        rows = estimates, *self.expansion()
        name = total_scale(estimates, self.component)[1]
        if self.is_linear:
            name = (
                f"log {name}" if self.component == SD else f"Fisher's z of the {name}"
            )
        return PredictionResults(
            self.targets,
            self.linear(estimates.predictor),
            combination_errors(*rows),
            self.scale,
            root=partial(band_inputs, *rows),
            quantity=name,
        )

    def expansion(self) -> tuple[str, Covariates, sparse.csr_array]:
        """Write `linear` as a combination of a design's rows, for its standard errors."""
        estimates = self.estimates
        each = sparse.eye_array(self.averages.shape[0], format="csr")
        if "variance" not in estimates.solution.curves:
            uses_mean = self.noise is not None and bool(self.noise.source)
            return ALL, linearized(estimates, self.linear, uses_mean=uses_mean), each
        if (
            len(self.panel.time) > self.marks.sum()
            and estimates.structure.has_innovations
        ):
            raise ValueError(
                "A total has no standard error when a kernel gives the innovation variance. "
                "Use the bootstrap's band(), or ps() in place of kernel()."
            )
        if self.component == CORRELATION:  # in which the variances cancel
            return ALL, linearized(estimates, self.linear, uses_mean=False), each
        marked = self.panel.variance.take(np.flatnonzero(self.marks[0]))
        return "variance", marked, self.averages / 2


def total_means(
    estimates: Estimates,
    factor: Hashable | list[Hashable],
    by: Hashable | list[Hashable],
    at: Mapping[Hashable, object] | None,
    weights: str,
    component: str,
    slope: Hashable,
) -> Combinations:
    """Average a total over a reference grid, on the log scale or on Fisher's z."""
    if slope is not None:
        raise ValueError(
            f"component={component!r} takes no slope=. Contrast its values at two times, or "
            "at two values of the variable."
        )
    shown, n_by, at = with_response(
        estimates.spec, component, *shown_variables(factor, by, at), at or {}
    )
    uses_mean = bool((noise := LatentNoise.of_rows(estimates)) and noise.source)
    frame, averages, index, held = total_grid(
        estimates.design, component, shown, at, weights, uses_mean
    )
    totals = Totals.of(estimates, frame, component)
    _, covariates, rows = totals.expansion()
    averages = sparse.csr_array(averages @ rows)
    grid = ReferenceGrid(
        covariates, None, averages, index, held=held, warning=totals.warning
    )
    return Combinations(
        estimates, component, grid, averages, index, n_by, is_transformed=True
    )


def _check_model(estimates: Estimates, component: str) -> None:
    if component == SD and estimates.observation.has_unit_variances:
        raise ValueError(
            "A copula's latent vector has a standard deviation of 1 by definition. The "
            "response's variance follows from its mean and any dispersion."
        )
    if component == SD:
        inflation(estimates)


def _histories(estimates: Estimates, times: Array) -> Histories:
    """Find the other visits on which each row's covariance depends."""
    design, structure = estimates.design, estimates.structure
    is_pair, schedule = times.shape[1] == 2, design.spec.schedule
    if is_pair and (is_one_visit := times[:, 0] == times[:, 1]).any():
        kinds = (np.flatnonzero(is_one_visit), 1), (np.flatnonzero(~is_one_visit), 2)
        return Histories.merge(
            [
                (requests, _histories(estimates, times[requests, :n_visits]))
                for requests, n_visits in kinds
                if len(requests)
            ]
        )
    if schedule is not None and structure.has_formula:
        last = np.inf if structure.allows_ties else times[:, -1:]
        is_other = ~(schedule.times == times[..., None]).any(axis=1) & (
            schedule.times < last
        )
        request, place = np.nonzero(is_other)
        return Histories.none(len(times))._replace(
            history=request, times=schedule.times[place]
        )
    if not (needs_earlier_visits(estimates) or (is_pair and structure.has_formula)):
        return Histories.none(len(times))
    check_request(
        len(times) * N_NEAREST * (design.stats.most_rows + 4) ** 2,
        f"the other visits of {len(times):,} rows",
        "Ask for fewer rows at a time.",
    )
    if is_pair:
        # A structure that takes ties has no order, so that the later visits matter too.
        return visits_about_pairs(
            design, times, structure.has_formula and structure.allows_ties
        )
    return earlier_visits(design, times[:, 0])

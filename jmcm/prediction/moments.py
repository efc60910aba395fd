"""The standard deviations and correlations of the response, fitted beside observed.

Fitted values are averaged over the same rows and pairs as the observed ones, so the two are
comparable under any structure, and with random effects.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.memory import check_request
from jmcm.core.panel import Panel
from jmcm.core.ragged import count_pairs
from jmcm.core.triangular import diagonal
from jmcm.inference.diagnostics.sample_covariance import bin_values
from jmcm.inference.estimates import Estimates
from jmcm.prediction.latent_noise import with_latent_noise
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

_MOST_DISTINCT, _N_BINS = 30, 15
_MOST_PAIRS = 3_000_000  # beyond which an evenly spread sample of the subjects is used
_MOST_VISITS = 60  # in a matrix


@dataclass(frozen=True)
class ResidualPairs:
    """Residuals with their fitted variances, and each subject's pairs of them.

    Attributes
    ----------
    rows : ndarray
        The places of the rows among all the sorted rows of the fit.
    time, resid, variance : ndarray
    later, earlier, correlation : ndarray
        Each pair's two places in `rows`, and its fitted correlation.
    """

    rows: Array
    time: Array
    resid: Array
    variance: Array
    later: Array
    earlier: Array
    correlation: Array

    @classmethod
    def of(
        cls, estimates: Estimates, purpose: str, *, every_subject: bool = False
    ) -> Self:
        panel, predictor = estimates.rows(purpose)[1], estimates.predictor
        n_pairs = int(count_pairs(panel.sizes).sum())
        step = 1 if every_subject else max(-(-n_pairs // _MOST_PAIRS), 1)
        subjects = np.arange(0, len(panel.sizes), step)
        rows = panel.rows_of(subjects)
        panel = panel.take(subjects).each_alone()
        check_request(
            12 * max(int(panel.sizes.max()) ** 2, n_pairs // step),
            purpose.lower(),
            "Thin the visits.",
        )
        variance, *pairs = _fitted(predictor, with_latent_noise(estimates, panel))
        variance *= predictor.sd(panel) ** 2 * np.nan_to_num(
            predictor.inflation, posinf=1
        )
        resid = (
            predictor.residuals if estimates.is_latent else predictor.raw_residuals
        )(panel)
        return cls(rows, panel.time, resid, variance, *pairs)


@dataclass(frozen=True)
class Moments:
    """Observed and fitted values, each as a (2, ...) array with the observed ones first.

    Attributes
    ----------
    times, sd : ndarray
        The times or the centres of their bins, and the standard deviation at each.
    lags, correlation : ndarray
    matrices : ndarray or None
        The correlations between the visits of the schedule, if there is one.
    """

    times: Array
    sd: Array
    lags: Array
    correlation: Array
    matrices: Array | None

    @classmethod
    def of(cls, estimates: Estimates, is_used: Array | None = None) -> Self:
        """Average over all the sorted rows, or over those that `is_used` marks."""
        fit = ResidualPairs.of(estimates, "A plot")
        time, resid, variance = fit.time, fit.resid, fit.variance
        is_used = (
            np.ones(len(time), dtype=bool) if is_used is None else is_used[fit.rows]
        )
        is_pair = is_used[fit.later] & is_used[fit.earlier]
        later, earlier = fit.later[is_pair], fit.earlier[is_pair]
        fitted = fit.correlation[is_pair]
        times, cell = _binned(time[is_used])
        sd = np.sqrt(
            [
                np.bincount(cell, each[is_used]) / np.bincount(cell)
                for each in (resid**2, variance)
            ]
        )
        standardized = resid / np.sqrt(variance)
        pairs = standardized[later], standardized[earlier], fitted
        lags, cell = _binned(np.round(time[later] - time[earlier], 9))
        grid, matrices = estimates.design.grid, None
        if grid is not None and 1 < (size := len(grid.times)) <= _MOST_VISITS:
            place = grid.places(time)
            lower = _correlations(
                place[later] * size + place[earlier], size**2, *pairs
            ).reshape(2, size, size)
            matrices = np.where(np.eye(size, dtype=bool), 1.0, np.fmax(lower, lower.mT))
        return cls(times, sd, lags, _correlations(cell, len(lags), *pairs), matrices)


def _fitted(predictor: Predictor, panel: Panel) -> tuple[Array, Array, Array, Array]:
    """Return each row's variance, and the two rows and the correlation of each pair."""
    variance, listed = np.empty(len(panel.time)), []
    for batch, cholesky in predictor.block_cholesky(panel):
        covariance = cholesky.covariance
        own = diagonal(covariance)
        batch.scatter(np.broadcast_to(own[..., None], batch.rows.shape), variance)
        pattern, j, k = np.nonzero(
            batch.is_row & np.tri(own.shape[1], k=-1, dtype=bool)
        )
        correlation = covariance[pattern, j, k] / np.sqrt(
            own[pattern, j] * own[pattern, k]
        )
        rows = batch.rows[pattern, j].ravel(), batch.rows[pattern, k].ravel()
        listed.append((*rows, correlation.repeat(batch.n_sharing)))
    later, earlier, correlations = map(np.concatenate, zip(*listed, strict=True))
    return variance, later, earlier, correlations


def _binned(values: Array) -> tuple[Array, Array]:
    return bin_values(
        values, _MOST_DISTINCT if len(np.unique(values)) <= _MOST_DISTINCT else _N_BINS
    )


def _correlations(
    cell: Array, size: int, later: Array, earlier: Array, fitted: Array
) -> Array:
    counts, products, *squares, totals = (
        np.bincount(cell, each, size)
        for each in (None, later * earlier, later**2, earlier**2, fitted)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        observed = np.where(
            counts > 2, products / np.sqrt(squares[0] * squares[1]), np.nan
        )
        return np.array([observed, totals / counts])

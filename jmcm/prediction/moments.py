"""The standard deviations and correlations of the response, fitted beside observed.

Fitted values are averaged over the same rows and pairs as the observed ones, so the two are
comparable under any structure, and with random effects. The observed ones are taken about the
residuals' mean at each time, so that a bias of the fitted mean does not enter them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jmcm.core.memory import check_request
from jmcm.core.panel import Panel
from jmcm.core.ragged import count_pairs, list_pairs
from jmcm.core.triangular import diagonal
from jmcm.data.schedule import merge_lags
from jmcm.design.design import Design
from jmcm.inference.diagnostics.sample_covariance import bin_values, centred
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
        predictor = estimates.predictor
        rows, panel = _thinned(estimates.rows(purpose)[1], purpose, every_subject)
        panel = panel.each_alone()
        variance, *pairs = _fitted(predictor, with_latent_noise(estimates, panel))
        variance *= predictor.sd(panel) ** 2 * np.nan_to_num(
            predictor.inflation, posinf=1
        )
        residuals = (
            predictor.residuals if estimates.is_latent else predictor.raw_residuals
        )
        return cls(rows, panel.time, residuals(panel), variance, *pairs)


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
        is_used = np.ones(len(fit.time), bool) if is_used is None else is_used[fit.rows]
        is_pair = is_used[fit.later] & is_used[fit.earlier]
        later, earlier = fit.later[is_pair], fit.earlier[is_pair]
        by_time = _time_cells(fit.time, is_used)
        standardized = centred(fit.resid / np.sqrt(fit.variance), by_time)
        # A misfit of the variance must not give some times more weight than others.
        spread = np.sqrt(np.nan_to_num(_variances(standardized, by_time)))[by_time]
        standardized = np.divide(
            standardized, spread, out=standardized, where=spread > 0
        )

        def correlations(cell: Array, size: int, kind: Array) -> Array:
            observed = _pooled(
                cell, size, kind, standardized[later], standardized[earlier]
            )
            with np.errstate(invalid="ignore"):
                totals = np.bincount(cell, fit.correlation[is_pair], size)
                return np.array([observed, totals / np.bincount(cell, None, size)])

        def variances(cell: Array) -> Array:
            fitted = np.bincount(cell, fit.variance[is_used]) / np.bincount(cell)
            return np.array([_variances(fit.resid[is_used], cell), fitted])

        pairs = fit.time[later], fit.time[earlier]
        return cls._in_cells(
            estimates.design, fit.time[is_used], variances, pairs, correlations
        )

    @classmethod
    def of_discrete(
        cls, estimates: Estimates, drawn: tuple[Array, Array], is_used: Array
    ) -> Self:
        """Compare a discrete response's own moments with the medians of samples from the fit.

        Its latent vector would not do: that is drawn under the fit, and so agrees with any fit.
        `drawn` comes from `simulated_residuals`.
        """
        rows, panel = _thinned(
            estimates.rows("A plot")[1], "A plot", every_subject=False
        )
        is_used = is_used[rows]
        by_time = _time_cells(panel.time, is_used)
        samples = [[centred(each, by_time) for each in kind[:, rows]] for kind in drawn]
        later, earlier = list_pairs(panel.starts, panel.sizes)
        is_pair = is_used[later] & is_used[earlier]
        later, earlier = later[is_pair], earlier[is_pair]

        def correlations(cell: Array, size: int, kind: Array) -> Array:
            found = _medians(
                samples, lambda s: _pooled(cell, size, kind, s[later], s[earlier])
            )
            # Where the response is constant, its residuals vary only by their fitted means.
            for side in later, earlier:
                cells = pd.Series(panel.response[side]).groupby(cell).nunique()
                found[:, cells.index[cells == 1]] = np.nan
            return found

        def variances(cell: Array) -> Array:
            return _medians(samples, lambda each: _variances(each[is_used], cell))

        pairs = panel.time[later], panel.time[earlier]
        return cls._in_cells(
            estimates.design, panel.time[is_used], variances, pairs, correlations
        )

    @classmethod
    def _in_cells(
        cls,
        design: Design,
        time: Array,
        variances: Callable[[Array], Array],
        pairs: tuple[Array, Array],
        correlations: Callable[[Array, int, Array], Array],
    ) -> Self:
        """Pool the rows by time, and the pairs by their lag and by their two times.

        `variances` takes each row's cell, and `correlations` each pair's cell, the
        number of cells, and the kind within which each pair is centred.
        """
        times, cell = _binned(time)
        sd = np.sqrt(variances(cell))
        later, earlier = pairs
        lags, cell = _binned(merge_lags(later - earlier))
        grid, kind, matrices = design.grid, cell, None
        if grid is not None and 1 < (size := len(grid.times)) <= _MOST_VISITS:
            kind = grid.places(later) * size + grid.places(earlier)
            lower = correlations(kind, size**2, kind).reshape(2, size, size)
            matrices = np.where(np.eye(size, dtype=bool), 1.0, np.fmax(lower, lower.mT))
        return cls(times, sd, lags, correlations(cell, len(lags), kind), matrices)


def _thinned(panel: Panel, purpose: str, every_subject: bool) -> tuple[Array, Panel]:
    """Keep as many evenly spread subjects as have few enough pairs, with their rows' places."""
    n_pairs = int(count_pairs(panel.sizes).sum())
    step = 1 if every_subject else max(-(-n_pairs // _MOST_PAIRS), 1)
    subjects = np.arange(0, len(panel.sizes), step)
    check_request(
        12 * max(int(panel.sizes[subjects].max()) ** 2, n_pairs // step),
        purpose.lower(),
        "Thin the visits.",
    )
    return panel.rows_of(subjects), panel.take(subjects)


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


def _time_cells(time: Array, is_used: Array) -> Array:
    """Number the bins of the used rows' times from 1, and put the other rows in cell 0."""
    cell = np.zeros(len(time), dtype=int)
    cell[is_used] = 1 + _binned(time[is_used])[1]
    return cell


def _medians(samples: list[list[Array]], statistic: Callable[[Array], Array]) -> Array:
    """Take the median of a statistic over each kind of sample, where it is defined.

    A mean would be ruled by a few samples of skewed counts.
    """
    return np.array([pd.DataFrame(map(statistic, kind)).median() for kind in samples])


def _variances(values: Array, cell: Array) -> Array:
    """Return the sample variance in each cell, which is NaN for a single value."""
    counts = np.bincount(cell)
    squares = np.bincount(cell, centred(values, cell) ** 2)
    return squares / np.where(counts > 1, counts - 1, np.nan)


def _pooled(cell: Array, size: int, kind: Array, later: Array, earlier: Array) -> Array:
    """Correlate the two residuals of the pairs in each cell.

    Those of a kind are centred on their own, since subjects who stay may differ from the rest.
    """
    later, earlier = centred(later, kind), centred(earlier, kind)
    products, *squares = (
        np.bincount(cell, each, size)
        for each in (later * earlier, later**2, earlier**2)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = products / np.sqrt(squares[0] * squares[1])
    return np.where(np.bincount(cell, None, size) > 2, correlations, np.nan)

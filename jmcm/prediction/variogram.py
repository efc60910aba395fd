"""The variogram of the residuals, fitted beside observed."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jmcm.arguments import check_count
from jmcm.data.model_frame import RESPONSE
from jmcm.data.schedule import merge_lags
from jmcm.data.subject_levels import subject_levels
from jmcm.design.timing import warn_without_time
from jmcm.inference.diagnostics.sample_covariance import bin_values
from jmcm.inference.estimates import Estimates
from jmcm.inference.means.by_response import response_keys
from jmcm.prediction.covariances import inflation
from jmcm.prediction.moments import ResidualPairs
from jmcm.typing import Array

_MOST_DISTINCT = 20
_N_BINS = 15

Bins = int | Sequence[float] | Array | None


def variogram(estimates: Estimates, bins: Bins, by: Hashable) -> pd.DataFrame:
    """Average half the squared differences of residuals, and their expectations, by lag."""
    _check_has_variogram(estimates)
    if estimates.spec.labels and by in response_keys(estimates.spec):
        by = None  # as the table is by response in any case
    levels, codes = subject_levels(estimates.rows("A variogram")[0], by)
    pairs = ResidualPairs.of(estimates, "A variogram", every_subject=True)
    which = estimates.rows("A variogram")[1].which
    if which is not None:  # a difference of two responses would mix their units
        which = which[pairs.rows]
        is_own = which[pairs.later] == which[pairs.earlier]
        pairs = replace(
            pairs,
            later=pairs.later[is_own],
            earlier=pairs.earlier[is_own],
            correlation=pairs.correlation[is_own],
        )
    if not len(pairs.later):
        raise ValueError("A variogram needs a subject who has two rows.")
    later, earlier, variance = pairs.later, pairs.earlier, pairs.variance
    covariance = pairs.correlation * np.sqrt(variance[later] * variance[earlier])
    table = pd.DataFrame(
        {
            "lag": pairs.time[later] - pairs.time[earlier],
            "observed": (pairs.resid[later] - pairs.resid[earlier]) ** 2 / 2,
            "fitted": (variance[later] + variance[earlier]) / 2 - covariance,
        }
    )
    cell = _bin_of(table["lag"].to_numpy(), bins)
    factors: list[tuple[Hashable, Array, Iterable[Hashable]]] = []
    if which is not None:
        factors.append((RESPONSE, which[later], estimates.spec.labels))
    if by is not None:
        factors.append((by, codes[pairs.rows[later]], levels))
    keys = [*(key for _, key, _ in factors), cell]
    grouped = table[cell >= 0].groupby([key[cell >= 0] for key in keys])
    means = grouped.mean()
    means.insert(1, "pairs", grouped.size())
    for place, (_, _, labels) in enumerate(factors):
        means = means.rename(index=dict(enumerate(labels)), level=place)
    return means.rename_axis([*(name for name, _, _ in factors), "bin"])


def _check_has_variogram(estimates: Estimates) -> None:
    if estimates.is_latent:
        raise ValueError(
            "A variogram compares the residuals y - mu with the model's covariance, and this "
            "model's is that of a latent normal vector. Use plot_covariance(), which is on "
            "that scale, or fit by GEE."
        )
    if estimates.is_censored:
        raise ValueError(
            "A variogram needs the residuals y - mu, and those of censored responses are "
            "unknown. Use plot_covariance(), which draws them from beyond their limits."
        )
    if estimates.spec.scale.is_nominal and not estimates.spec.scale.is_ordered:
        raise ValueError(
            f"A variogram needs lags, and the order of {estimates.spec.scale.name!r} is not "
            "plain. Make the column an ordered categorical."
        )
    inflation(estimates)  # which refuses a t that has no variance
    warn_without_time(estimates.spec.scale.name, "A variogram")


def _bin_of(lags: Array, bins: Bins) -> Array:
    """Return the bin of each lag, or −1 if it is outside the edges."""
    longest = lags.max() or 1.0
    shares = np.round(merge_lags(lags) / longest, 9)  # so that a lag can equal an edge
    if bins is None:
        is_few = len(np.unique(shares)) <= _MOST_DISTINCT
        return bin_values(shares, _MOST_DISTINCT if is_few else _N_BINS)[1]
    if not pd.api.types.is_list_like(bins):
        return bin_values(shares, check_count("bins", bins, 1))[1]
    edges = np.asarray(bins)
    if not (
        edges.dtype.kind in "iuf"
        and edges.ndim == 1
        and len(edges) > 1
        and (edges[1:] > edges[:-1]).all()
    ):
        raise ValueError(
            f"bins must be a count, or a list of two or more increasing lags; got {bins!r}."
        )
    edges = np.round(edges / longest, 9)
    is_inside = (shares >= edges[0]) & (shares <= edges[-1])
    if not is_inside.any():
        raise ValueError(
            f"No lag lies within the edges in bins. The lags run from {lags.min():.4g} to "
            f"{lags.max():.4g}."
        )
    return np.where(is_inside, np.searchsorted(edges[1:-1], shares), -1)

"""The points of the diagnostic plots, against sums over pairs of visits."""

import numpy as np
from numpy.testing import assert_allclose

from tests.samples import fit, with_gaps


def points(ax):
    """Return the markers of a panel, which its lines of reference do not have."""
    return next(line for line in ax.lines if line.get_marker() != "None").get_xydata()


def test_correlations_and_covariances_are_those_of_the_pairs():
    data = with_gaps()
    result = fit(data, "y ~ t + x", "ar1")
    centred = result.resid - result.resid.groupby(data.t).transform("mean")
    rows = data.assign(raw=centred, white=result.resid_normalized)
    pairs = rows.merge(rows, on="id", suffixes=("", "_before")).query("t >= t_before")
    axes = result.plot_diagnostics().axes

    correlations = [
        (
            lag,
            x.white
            @ x.white_before
            / np.linalg.norm(x.white)
            / np.linalg.norm(x.white_before),
        )
        for lag, x in pairs.groupby(pairs.t - pairs.t_before)
        if lag
    ]
    assert_allclose(points(axes[3]), correlations)

    fitted = result.covariance()
    covariances = [
        (np.mean(x.raw * x.raw_before), fitted.loc[times])
        for times, x in pairs.groupby(["t", "t_before"])
    ]
    assert_allclose(points(axes[4]), covariances)

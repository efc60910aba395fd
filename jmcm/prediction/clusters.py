"""The conditional distribution of the clusters' random effects, given some responses."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class ClusterPosterior:
    """Each cluster's effects in the basis of the fit, given a panel's residuals.

    Attributes
    ----------
    mean : (clusters, r) ndarray
    covariance : (clusters, r, r) ndarray
    gain : (rows, r) ndarray
        The weight of each residual in its own cluster's mean.
    of_rows : (rows,) ndarray
        Each row's cluster.
    """

    mean: Array
    covariance: Array
    gain: Array
    of_rows: Array

    @classmethod
    def of(cls, predictor: Predictor, panel: Panel, resid: Array) -> Self:
        effects, design = predictor.model.cluster, panel.cluster_random
        assert effects is not None and design is not None
        weighted = predictor.block_cholesky(panel.given_clusters()).solve(design.T)
        information = np.moveaxis(
            panel.sum_by_unit(weighted[:, None] * design.T), -1, 0
        )
        root = effects.root(predictor.block("cluster"))
        inner = np.eye(effects.size) + root.T @ information @ root
        covariance = root @ np.linalg.inv(inner) @ root.T
        of_rows = np.repeat(panel.units, panel.sizes)
        gain = np.einsum("jrs,sj->jr", covariance[of_rows], weighted)
        return cls(panel.sum_by_unit(gain.T * resid).T, covariance, gain, of_rows)

    def on_rows(self, design: Array) -> Array:
        """Return the predicted effects' share of each of the panel's rows."""
        return np.sum(design * self.mean[self.of_rows], axis=1)

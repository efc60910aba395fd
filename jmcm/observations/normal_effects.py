"""The random effects of a normal response, given its residuals (BLUP, or empirical Bayes)."""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import gram
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.wrappers.cluster_effects import WithClusterEffects
from jmcm.typing import Array


def subject_posterior(
    batch: Batch, cholesky: Cholesky, covariance: Array, resid: Array
) -> tuple[Array, Array]:
    """Return the (n, q) means and (n, q, q) covariances of effects, given their prior one."""
    if isinstance(cholesky, WithClusterEffects):
        return _within_clusters(cholesky, covariance, resid)
    loadings = _loadings(batch, cholesky, covariance)
    means = (loadings.mT @ cholesky.whiten(resid)).mT.reshape(-1, len(covariance))
    return means, (covariance - loadings.mT @ loadings).repeat(batch.n_sharing, axis=0)


def cluster_posterior(
    cholesky: WithClusterEffects, resid: Array
) -> tuple[Array, Array]:
    """Return the means and the covariances of the clusters' effects."""
    root, design = cholesky.effects.root(cholesky.params), cholesky.design
    inner = np.eye(len(root)) + root.T @ design.mT @ design @ root
    covariances = root @ np.linalg.inv(inner) @ root.T
    means = gram(root) @ cholesky.undo(design).mT @ cholesky.whiten(resid)
    return means[..., 0], covariances


def _loadings(batch: Batch, cholesky: Cholesky, covariance: Array) -> Array:
    """Return C⁻¹ZG, the covariance of the whitened residuals and the effects."""
    assert batch.random is not None
    return cholesky.whiten(batch.random @ covariance)


def _within_clusters(
    cholesky: WithClusterEffects, covariance: Array, resid: Array
) -> tuple[Array, Array]:
    """Condition on the cluster's effects, and then allow for their own uncertainty."""
    clusters = cholesky.batch
    assert clusters.random is not None
    centres, spreads = cluster_posterior(cholesky, resid)
    own_resid = clusters.split(resid - clusters.random @ centres[..., None])
    means, covariances = [], []
    for (part, cells), factor, left, design in zip(
        clusters.parts,
        cholesky.factors,
        own_resid,
        clusters.split(cholesky.design),
        strict=True,
    ):
        mean, given = subject_posterior(part, factor, covariance, left)
        slopes = _loadings(part, factor, covariance).mT @ design
        slopes = slopes.reshape(len(cells), len(covariance), part.n_sharing, -1)
        slopes = slopes.swapaxes(1, 2).reshape(len(mean), len(covariance), -1)
        cluster = cells[:, 0].ravel() // clusters.rows.shape[1]
        means.append(mean)
        covariances.append(given + slopes @ spreads[cluster] @ slopes.mT)
    return np.concatenate(means), np.concatenate(covariances)

"""Satterthwaite and Kenward-Roger degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from jmcm.typing import Array


@dataclass(frozen=True)
class Satterthwaite:
    """Degrees of freedom from the sampling variance of a contrast's estimated variance.

    Attributes
    ----------
    mean_root : ndarray
        F, with FF' the covariance of the mean's parameters.
    slopes : ndarray
        The derivatives of F⁻¹ Cov(β) F'⁻¹ in uncorrelated covariance parameters of
        unit variance.
    """

    mean_root: Array
    slopes: Array

    def degrees(self, contrasts: Array) -> Array:
        n_mean = len(self.mean_root)
        unit = contrasts[:, :n_mean] @ self.mean_root
        changes = np.sum(unit @ self.slopes * unit, axis=2)
        spread = np.sum(changes**2, axis=0)
        applies = ~contrasts[:, n_mean:].any(axis=1) & (spread > 0)
        degrees = np.full(len(contrasts), np.inf)
        return np.divide(
            2 * np.sum(unit**2, axis=1) ** 2, spread, out=degrees, where=applies
        )

    def f_test(self, contrasts: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom and scale of F, for uncorrelated contrasts.

        They match the mean of F to the mean of the squared t statistics (Fai and Cornelius,
        1996).
        """
        degrees = self.degrees(contrasts)
        if np.isinf(degrees).all() or degrees.min() <= 2:
            return float(degrees.min()), 1.0
        mean = np.sum(1 / (1 - 2 / degrees))
        return float(2 * mean / (mean - len(degrees))), 1.0


class KenwardRoger(Satterthwaite):
    """Satterthwaite's value for one contrast, and Kenward and Roger's (1997) for several."""

    def f_test(self, contrasts: Array) -> tuple[float, float]:
        n_mean, q = len(self.mean_root), len(contrasts)
        if q == 1 or contrasts[:, n_mean:].any():
            return super().f_test(contrasts)
        unit = contrasts[:, :n_mean] @ self.mean_root
        changes = unit @ self.slopes @ unit.T
        a1, a2 = np.sum(np.trace(changes, axis1=1, axis2=2) ** 2), np.sum(changes**2)
        if a2 == 0:
            return np.inf, 1.0
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - a2 / q)
        variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        factor = df / (mean * (df - 2))
        return (float(df), float(factor)) if df > 0 and factor > 0 else (np.nan, np.nan)

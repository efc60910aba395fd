"""Analyses of several imputed data sets, combined by Rubin's rules."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.arguments import listing
from jmcm.dropout.pooling import Pooled, rubins_rules
from jmcm.inference.scale import Scale
from jmcm.reporting.tables.effects import effects_frame, effects_table
from jmcm.reporting.tables.layout import Report, TextTable, fixed
from jmcm.results.joint_results import JointResults
from jmcm.results.marginal_means import MarginalMeans, combinations_of
from jmcm.results.parameters import estimates_of
from jmcm.typing import Array


class PooledResults:
    """Estimates pooled over imputations. Made by `pool`."""

    def __init__(
        self,
        pooled: Pooled,
        index: pd.Index,
        scale: Scale,
        has_test: Array,
        title: str,
        count: int,
    ) -> None:
        self._pooled, self._index, self._scale = pooled, index, scale
        self._has_test, self._title, self._count = has_test, title, count

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the pooled estimates, their tests and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The columns of `MarginalMeans.summary_frame`, and ``fmi``, the fraction of missing
            information.
        """
        pooled, scale, tested = (
            self._pooled,
            self._scale,
            np.where(self._has_test, 1.0, np.nan),
        )
        frame = effects_frame(
            self._index,
            scale.values(pooled.estimate),
            np.abs(scale.derivative(pooled.estimate)) * pooled.sd,
            pooled.df,
            tested * pooled.statistics,
            tested * pooled.pvalues,
            scale.interval(pooled.estimate, pooled.intervals(alpha)),
        )
        return frame.assign(fmi=pooled.fmi)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Lay out a table for a paper.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = effects_table(
            self.summary_frame(alpha), alpha, self._title if title is None else title
        )
        rows = [
            [*row, fixed(fmi, 2)]
            for row, fmi in zip(table.rows, self._pooled.fmi, strict=True)
        ]
        table = TextTable(
            rows, table.aligns + "r", [*table.headers, "FMI"], table.title
        )
        note = (
            f"{self._count} imputations, combined by Rubin's rules. FMI is the fraction of "
            "missing information."
        )
        return Report([table], [note])


def pool(results: Iterable[JointResults] | Iterable[MarginalMeans]) -> PooledResults:
    """Combine the analyses of imputed data sets by Rubin's rules.

    The degrees of freedom are those of Barnard and Rubin (1999).

    Parameters
    ----------
    results : list of JointResults, or of MarginalMeans
        The same analysis of each imputed data set. Means on the response's scale are pooled on
        the linear scale, and transformed afterwards.

    Returns
    -------
    PooledResults
    """
    listed: list[Any] = list(results) if isinstance(results, Iterable) else []
    kinds = set(map(type, listed))
    if len(listed) < 2 or kinds not in ({JointResults}, {MarginalMeans}):
        raise ValueError(
            "pool takes a list of two or more fits, or of two or more marginal means."
        )
    if isinstance(listed[0], JointResults):
        fits = [estimates_of(each) for each in listed]
        labels = [(fit.parametrization.names, fit.response_name) for fit in fits]
        numbers = [(fit.values, fit.sd, fit.degrees) for fit in fits]
        index, scale, has_test = listed[0].params.index, Scale(), fits[0].has_z_test
        title = f"Pooled estimates: {fits[0].response_name}"
    else:
        means = [combinations_of(each) for each in listed]
        if any(each.adjust for each in means):
            raise ValueError(
                "Adjusted tests cannot be pooled. Pool the contrasts without adjust=."
            )
        fits, labels = (
            [each.estimates for each in means],
            [(list(each.index), each.title) for each in means],
        )
        numbers = [(each.linear, each.errors.sd, each.errors.degrees) for each in means]
        index, scale, title = means[0].index, means[0].scale, means[0].title
        has_test = ~np.isnan(means[0].statistics)
    if any(each != labels[0] for each in labels):
        raise ValueError(
            "pool needs the same analysis of each data set, and these have different "
            "rows or scales."
        )
    if failed := [k for k, fit in enumerate(fits) if not fit.converged]:
        raise ValueError(
            f"The fits at positions {listing(failed)} did not converge, and cannot be pooled."
        )
    values, sd, df = np.swapaxes(numbers, 0, 1)
    pooled = rubins_rules(values, sd**2, df.mean(axis=0))
    return PooledResults(pooled, index, scale, has_test, title, len(listed))

"""Analyses of several imputed data sets, combined by Rubin's rules."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.arguments import listing
from jmcm.data.portable import PortableTables
from jmcm.dropout.analysis import Pooled, rubins_rules
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.estimation import Combinations
from jmcm.reporting.tables.estimates import estimates_table
from jmcm.reporting.tables.layout import Report, TextTable, fixed
from jmcm.results.joint_results import JointResults
from jmcm.results.marginal_means import MarginalMeans, combinations_of
from jmcm.results.parameters import estimates_of
from jmcm.structures.parameters import IntervalScale
from jmcm.typing import Array
from jmcm.workflow.same_analysis import check_one_analysis, different_analyses


class PooledResults(PortableTables):
    """Estimates pooled over imputations. Made by `pool`."""

    # Pickles of earlier releases have neither of these.
    _printed_index: pd.Index | None = None
    _held = ""

    def __init__(
        self,
        pooled: Pooled,
        index: pd.Index,
        scale: Scale,
        has_test: Array,
        title: str,
        count: int,
        printed_index: pd.Index | None = None,
        held: str = "",
    ) -> None:
        self._printed_index, self._held = printed_index, held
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
        effects = self._pooled.estimate_set(self._index)
        frame = replace(effects, scale=self._scale, has_test=self._has_test).frame(
            alpha
        )
        return frame.assign(fmi=self._pooled.fmi)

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
        frame = self.summary_frame(alpha)
        if self._printed_index is not None:
            frame = frame.set_axis(self._printed_index)
        table = estimates_table(frame, alpha, self._title if title is None else title)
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
        held = [f"The values are for {self._held}."] if self._held else []
        return Report([table], [note, *held])


def pool(results: Iterable[JointResults] | Iterable[MarginalMeans]) -> PooledResults:
    """Combine the analyses of imputed data sets by Rubin's rules.

    The degrees of freedom are those of Barnard and Rubin (1999).

    Parameters
    ----------
    results : list of JointResults, or of MarginalMeans
        The same analysis of each imputed data set. Every value is pooled on the scale of its
        own interval, such as the log of a standard deviation, and transformed afterwards.

    Returns
    -------
    PooledResults

    Notes
    -----
    The pooled estimate is the mean of the m estimates. Its variance is W + (1 + 1/m)B,
    where W is the mean of their variances, and B is the variance between them.

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika.

    Examples
    --------
    >>> import jmcm
    >>> trial = jmcm.datasets.load_milk().query("week in [4, 10, 16]")
    >>> result = jmcm.joint_model(
    ...     "protein ~ diet * C(week)", trial, groups="cow", time="week", structure="un"
    ... ).fit("reml")
    >>> keys = {"groups": "cow", "time": "week", "structure": "exchangeable"}
    >>> fits = [
    ...     jmcm.joint_model("protein ~ week", frame, **keys).fit()
    ...     for frame in result.impute(n_draws=5, rng=0)
    ... ]
    >>> jmcm.pool(fits).summary_frame().loc["mean.week", "estimate"].round(2).item()
    0.02
    """
    listed: list = list(results) if isinstance(results, Iterable) else []
    kinds = set(map(type, listed))
    if len(listed) < 2 or kinds not in ({JointResults}, {MarginalMeans}):
        raise ValueError(
            "pool takes a list of two or more fits, or of two or more marginal means."
        )
    are_fits = isinstance(listed[0], JointResults)
    means = [] if are_fits else [combinations_of(each) for each in listed]
    fits = (
        [estimates_of(each) for each in listed]
        if are_fits
        else [m.estimates for m in means]
    )
    check_one_analysis(fits, with_bases=are_fits)
    if failed := [k for k, fit in enumerate(fits) if not fit.converged]:
        raise ValueError(
            f"The fits at positions {listing(failed)} did not converge, and cannot be pooled."
        )
    return _pool_parameters(fits) if are_fits else _pool_means(means)


def _pool_parameters(fits: list[Estimates]) -> PooledResults:
    first = fits[0]
    values, sd, df = np.swapaxes(
        [(fit.values, fit.sd, fit.degrees) for fit in fits], 0, 1
    )
    # A parameter that is on its boundary in some fit has only a mean, with no interval.
    scales = [
        IntervalScale() if is_undefined else scale
        for scale, is_undefined in zip(
            first.interval_scales, np.isnan(sd).any(axis=0), strict=True
        )
    ]
    mapped = _by_parameter(scales, "forward", values.T).T
    slopes = _by_parameter(scales, "slope", values.T).T
    return PooledResults(
        rubins_rules(mapped, (slopes * sd) ** 2, df.mean(axis=0)),
        pd.Index(first.parametrization.names),
        Scale(
            partial(_by_parameter, scales, "inverse"), partial(_inverse_slopes, scales)
        ),
        first.has_z_test & (sd > 0).all(axis=0),
        f"Pooled estimates: {first.outcome_name}",
        len(fits),
    )


def _by_parameter(scales: list[IntervalScale], method: str, values: Array) -> Array:
    return np.array(
        [getattr(s, method)(v) for s, v in zip(scales, values, strict=True)]
    )


def _inverse_slopes(scales: list[IntervalScale], mapped: Array) -> Array:
    return 1 / _by_parameter(scales, "slope", _by_parameter(scales, "inverse", mapped))


def _pool_means(means: list[Combinations]) -> PooledResults:
    first = means[0]
    if any(each.adjust for each in means):
        raise ValueError(
            "Adjusted tests cannot be pooled. Pool the contrasts without adjust=."
        )
    if any((list(m.index), m.title) != (list(first.index), first.title) for m in means):
        raise different_analyses("rows or scales")
    numbers = [(each.linear, each.errors.sd, each.errors.degrees) for each in means]
    values, sd, df = np.swapaxes(numbers, 0, 1)
    is_same = all(each.held == first.held for each in means)
    return PooledResults(
        rubins_rules(values, sd**2, df.mean(axis=0)),
        first.index,
        first.scale,
        ~np.isnan(first.estimate_set.statistics),
        first.heading + f", for {first.exposure}" * bool(first.exposure),
        len(means),
        first.printed_index,
        first.held if is_same else "the covariates' means in each imputed data set",
    )

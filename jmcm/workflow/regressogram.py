"""The sample values that the variance and dependence formulas model."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.data.frames import as_frame, column_names, get_column
from jmcm.data.portable import PortableTables
from jmcm.data.subject_levels import subject_levels
from jmcm.design.multivariate.stacking import is_mvbind, several_responses_error
from jmcm.design.timing import warn_without_time
from jmcm.formula.namespace import caller_names
from jmcm.formula.parsing import as_code
from jmcm.inference.diagnostics.sample_covariance import SampleCovariance, sample_values
from jmcm.model.compiled import compile_formulas
from jmcm.reporting.plots.axes import (
    add_legend,
    dependence_label,
    draw_sample,
    get_axes,
    lag_label,
    plain,
    tick_like,
    time_label,
)
from jmcm.structures.base import Structure
from jmcm.structures.registry import get_structure
from jmcm.typing import AxesLike, Data, Key

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Regressogram(PortableTables):
    """A decomposed sample covariance. Made by `regressogram`.

    Attributes
    ----------
    variance : DataFrame
        For each ``time``, the ``log_variance`` and the number ``n`` of subjects. After k
        earlier times, an innovation variance is too small by about the share k / n.
    dependence : DataFrame
        For each pair of times ``later`` and ``earlier``, its ``lag``, ``mid``, ``value``
        and ``n``. A pair that fewer than three subjects have is left out.
    covariance : DataFrame
        The matrix that was decomposed.
    is_exact : bool
        Whether the data are balanced, so that this is their sample covariance.
    """

    variance: pd.DataFrame
    dependence: pd.DataFrame
    covariance: pd.DataFrame = field(repr=False)
    is_exact: bool
    _labels: tuple[tuple[str, str], tuple[str, str]] = field(repr=False)

    def plot(self, axes: AxesLike = None) -> "Figure":
        """Draw the dependence values against lag, and the log variances against time.

        Parameters
        ----------
        axes : sequence of two Axes, optional

        Returns
        -------
        Figure
        """
        figure, axes = get_axes(axes, 2)
        panels = (
            (self.dependence, "lag", "value"),
            (self.variance, "time", "log_variance"),
        )
        for ax, (table, x, y), (xlabel, ylabel) in zip(
            axes, panels, self._labels, strict=False
        ):
            ax.set(xlabel=xlabel, ylabel=ylabel)
            if table.index.nlevels == 1:
                draw_sample(ax, table[x], table[y])
            else:
                lines = []
                for place, level in enumerate(self.variance.index.unique(0)):
                    own = table[table.index.get_level_values(0) == level]
                    lines.append(draw_sample(ax, own[x], own[y], f"C{place}"))
                    lines[-1].set_label(plain(level))
                add_legend(ax, lines, table.index.names[0])
            tick_like(ax, table[x])
        return figure


def regressogram(
    data: Data,
    response: str,
    *,
    groups: Key,
    time: Key,
    structure: str | Structure = "mcd",
    bins: int | None = None,
    by: Hashable = None,
) -> Regressogram:
    """Decompose the sample covariance, to see what formulas might suit it.

    Balanced data give the exact decomposition, of the covariance with divisor n − 1.
    For other data the covariance is estimated by EM, at the distinct times if they are
    few and otherwise in bins of time. It is shrunk by one imaginary subject, who keeps it
    positive definite.

    Parameters
    ----------
    data : DataFrame
    response : str
        A column, or an expression such as ``"sqrt(cd4)"``.
    groups, time : str
        As in `joint_model`.
    structure : str or Structure, default "mcd"
        A parametric correlation gives the variances and the correlations.
    bins : int, optional
        The number of bins, which hold equal shares of the rows. The default is up to 8. Of a
        subject's visits in a bin only the nearest to its centre is used, so few subjects give
        rough values, however many rows they have.
    by : str, optional
        A column that is constant within subjects. Each of its levels has its own sample
        covariance, comes first in the index of each table, and gets a colour in the plot.

    Returns
    -------
    Regressogram

    References
    ----------
    Pourahmadi (1999). Joint mean-covariance models with applications to longitudinal data:
    unconstrained parameterisation. Biometrika 86, 677–690.

    Examples
    --------
    >>> import jmcm
    >>> children = jmcm.datasets.load_orthodont()
    >>> sample = jmcm.regressogram(children, "distance", groups="child", time="age")
    >>> sample.variance["log_variance"].round(2).tolist()
    [1.78, 1.04, 1.24, 0.67]
    """
    if is_mvbind(response):
        raise several_responses_error(
            "regressogram()",
            "it decomposes the covariance of one response. Call it for each in turn.",
        )
    structure, frame = get_structure(structure), as_frame(data)
    code = f"Q({response!r})" if response in column_names(frame) else f"I({response})"
    if by is not None:
        get_column(frame, by)  # which refuses an unknown name
    # This structure asks only that some subject has two rows.
    design = compile_formulas(
        f"{code} ~ 1" if by is None else f"{code} ~ C({as_code(by)})",
        frame,
        caller_names(),
        structure="exchangeable",
        groups=groups,
        time=time,
    ).design
    visits, panel = (
        design.visits.only("A regressogram"),
        design.panels.only("A regressogram"),
    )
    time = design.spec.scale.name
    warn_without_time(time, "A regressogram")
    if not design.spec.scale.is_ordered:
        raise ValueError(
            f"The order of the visits in {time!r} is not plain. Make the column an ordered "
            "categorical."
        )
    if structure.has_formula or not structure.allows_ties:
        visits.check_no_ties(time)
    labels = (
        (lag_label(design), dependence_label(structure.sample_meaning, False)),
        (time_label(design), structure.variance_meaning),
    )
    levels, codes = subject_levels(visits, by)
    parts, is_exact = [], True
    for place, level in enumerate(levels):
        rows = codes == place
        subject = np.unique(visits.subject[rows], return_inverse=True)[1]
        try:
            sample = SampleCovariance.of(
                subject, panel.time[rows], panel.response[rows], bins
            )
        except ValueError as error:
            if by is None:
                raise
            raise ValueError(f"For {by} = {level}: {error}") from error
        times = pd.Index(sample.times, name=time)
        matrix = pd.DataFrame(sample.matrix, times, times)
        parts.append((*sample_values(sample, structure), matrix))
        is_exact &= sample.is_exact
    variance, dependence, covariance = (
        tables[0]
        if by is None
        else pd.concat(tables, keys=levels, names=[by], sort=False)
        for tables in zip(*parts, strict=True)
    )
    return Regressogram(variance, dependence, covariance, is_exact, labels)

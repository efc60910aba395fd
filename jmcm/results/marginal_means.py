"""Marginal means and their contrasts, as labelled values, a table and a figure."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod.families.links import Log
from statsmodels.iolib.summary import Summary

from jmcm.arguments import check_alpha
from jmcm.inference.combinations import Errors, combination_errors, combination_root
from jmcm.inference.estimates import Estimates
from jmcm.inference.means.contrasts import contrast_matrix
from jmcm.inference.means.estimation import Combinations
from jmcm.inference.means.grid import reference_grid
from jmcm.inference.means.multiplicity import (
    adjusted_pvalues,
    adjusted_quantiles,
    check_adjustment,
)
from jmcm.inference.scale import Scale
from jmcm.reporting.plots.axes import add_legend, get_axes, plain
from jmcm.reporting.tables.layout import Report, TextTable, fixed, number, pvalue
from jmcm.typing import Array, Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPREAD = 0.25  # of the distance between ticks, over which a tick's points are spread


class MarginalMeans:
    """Marginal means, or contrasts of them. Made by `JointResults.marginal_means`.

    Attributes
    ----------
    estimate, bse, df, tvalues, pvalues : Series
        On the scale of the linear predictor, unless from `response_scale`. `df` is
        infinite for a z test. What the data cannot estimate is NaN.
    """

    def __init__(self, combinations: Combinations) -> None:
        self._source = source = combinations
        estimates, component, grid = source.estimates, source.component, source.grid
        values = estimates.solution.predictor.linear(component, grid.covariates)
        self._linear = source.matrix @ values
        if grid.unconditioned is not None:
            aliases = estimates.spec.components[component].aliases
            self._linear[~aliases.are_estimable(source.matrix @ grid.unconditioned)] = (
                np.nan
            )
        errors = combination_errors(
            estimates, component, grid.covariates, source.matrix
        )
        self._root = combination_root(
            estimates, component, grid.covariates, source.matrix
        )
        self._is_known = ~np.isnan(self._linear) & (errors.sd > 0)
        self._errors = Errors(*np.where(self._is_known, errors, np.nan))

        self._scale = Scale.of(
            estimates.problem.model, component, not source.is_transformed
        )
        statistics = self._linear / self._errors.sd
        if source.is_contrast:
            self._scale = replace(self._scale, limits=(-np.inf, np.inf))
        elif self._scale.limits[0] == 0:  # a correlation whose range ends at zero
            statistics = np.full(len(statistics), np.nan)
        pvalues = np.full(len(statistics), np.nan)
        for rows in self._families():
            df, root = self._errors.degrees[rows], self._root[rows]
            pvalues[rows] = adjusted_pvalues(source.adjust, statistics[rows], df, root)

        index, slopes = source.index, np.abs(self._scale.derivative(self._linear))
        self.estimate = pd.Series(
            self._scale.function(self._linear), index, name="estimate"
        )
        self.bse = pd.Series(slopes * self._errors.sd, index, name="std_err")
        self.df = pd.Series(self._errors.degrees, index, name="df")
        self.tvalues = pd.Series(statistics, index, name="statistic")
        self.pvalues = pd.Series(pvalues, index, name="pvalue")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals; simultaneous ones after an adjustment.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        check_alpha(alpha)
        quantiles = np.full(len(self._linear), np.nan)
        for rows in self._families():
            df, root = self._errors.degrees[rows], self._root[rows]
            quantiles[rows] = adjusted_quantiles(self._source.adjust, alpha, df, root)
        ends = self._linear[:, None] + self._errors.reach(quantiles)
        return pd.DataFrame(
            self._scale.interval(self._linear, ends), self._source.index
        )

    def contrast(
        self,
        kind: str | Matrix = "control",
        adjust: str | None = None,
        *,
        reference: Hashable = None,
    ) -> "MarginalMeans":
        """Compare the factor's levels, within each level of ``by``.

        Parameters
        ----------
        kind : {"control", "pairwise", "consecutive"} or array_like, default "control"
            Each level less the first; each later level less each earlier; each less the
            one before; or a matrix with a column for each level.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, or ``"mvt"`` for the multivariate
            t, which gives Tukey's and Dunnett's tests. The contrasts within one level of
            ``by`` are a family.
        reference : hashable, optional
            For ``"control"``: the level to subtract.

        Returns
        -------
        MarginalMeans
        """
        source, index = self._source, self._source.index
        check_adjustment(adjust)
        if source.is_transformed:
            raise ValueError("Take contrasts first, and then their response_scale().")
        by = list(range(source.n_by))
        levels = (index.droplevel(by) if by else index)[: self._family_size]
        weights = contrast_matrix(kind, levels, reference)
        n_families = len(index) // len(levels)
        within = sparse.kron(sparse.eye_array(n_families), weights.to_numpy(), "csr")
        columns = [
            index.get_level_values(k)[:: len(levels)].repeat(len(weights)) for k in by
        ]
        labels = pd.Index(np.tile(weights.index, n_families), name="contrast")
        matrix = within @ source.matrix
        matrix.eliminate_zeros()
        index = pd.MultiIndex.from_arrays([*columns, labels]) if by else labels
        return MarginalMeans(
            replace(source, matrix=matrix, index=index, is_contrast=True, adjust=adjust)
        )

    def response_scale(self) -> "MarginalMeans":
        """Undo the link, or the variance's logarithm. Differences of logs become ratios.

        Returns
        -------
        MarginalMeans
            Its tests, and the ends of its intervals, are from the linear scale.
        """
        source = self._source
        link = source.estimates.problem.model.link
        if (
            source.is_contrast
            and source.component == "mean"
            and type(link) not in (Log, type(None))
        ):
            raise ValueError(
                f"A difference on the scale of the {type(link).__name__} link has no "
                "counterpart on the response's. Only the log link's does, as a ratio."
            )
        return MarginalMeans(replace(source, is_transformed=True))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, their tests and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``df``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``.
        """
        columns = self.estimate, self.bse, self.df, self.tvalues, self.pvalues
        frame = pd.DataFrame(
            {c.name: c.to_numpy() for c in columns}, self._source.index
        )
        frame["ci_lower"], frame["ci_upper"] = self.conf_int(alpha).to_numpy().T
        return frame

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Lay out a table for a paper.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        source, frame = self._source, self.summary_frame(alpha)
        has_df, labels = bool(np.isfinite(frame["df"]).any()), source.index.to_frame()
        rows = []
        for names, row in zip(
            labels.itertuples(False), frame.itertuples(), strict=True
        ):
            cells = [number(row.estimate, row.std_err) or "NaN", number(row.std_err)]
            cells += [fixed(row.df, 1)] * has_df
            cells += [fixed(row.statistic, 2), pvalue(row.pvalue)] * source.is_contrast
            ends = [number(end, row.std_err) for end in (row.ci_lower, row.ci_upper)]
            rows.append([*map(str, names), *cells, *ends])
        letter = "t" if has_df else "z"
        headers = ["estimate", "std err", *["df"] * has_df]
        headers += [letter, f"P>|{letter}|"] * source.is_contrast
        headers += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        aligns = "l" * labels.shape[1] + "r" * len(headers)
        headers = [*map(str, source.index.names), *headers]
        table = TextTable(
            rows, aligns, headers, self._title if title is None else title
        )
        notes = [
            f"Warning: The fit did not converge: {source.estimates.solution.failure}"
        ]
        notes *= bool(source.estimates.solution.failure)
        notes.append(f"Standard errors: {source.estimates.cov_type}.")
        if source.adjust and self._family_size > 1:
            notes[-1] += (
                f" Adjusted for families of {self._family_size}: {source.adjust}."
            )
        return Report([table], notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Draw the estimates and their intervals, along the visits if they are a variable.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Figure
        """
        figure, (ax, *_) = get_axes(None if ax is None else [ax], 1)
        source, frame = self._source, self.summary_frame(alpha)
        time = source.estimates.spec.scale.name
        labels = source.index.to_frame(index=False)
        along = time if time in labels else labels.columns[0]
        codes, ticks = pd.factorize(labels.pop(along))
        is_numeric = ticks.dtype.kind in "fiu"
        places = ticks.to_numpy(float) if is_numeric else np.arange(len(ticks))
        curves, names = pd.factorize(
            np.array([", ".join(map(str, r)) for r in labels.to_numpy()])
        )
        step = (
            _SPREAD
            * np.diff(np.sort(places)).min(initial=np.ptp(places) or 1)
            / len(names)
        )
        for code, name in enumerate(names):
            rows = frame[curves == code]
            x = places[codes[curves == code]] + step * (code - (len(names) - 1) / 2)
            style = "o-" if along == time or is_numeric else "o"
            (line,) = ax.plot(x, rows["estimate"], style)
            ax.vlines(x, rows["ci_lower"], rows["ci_upper"], color=line.get_color())
            line.set_label(plain(name))
        if labels.shape[1]:
            add_legend(ax, ax.lines[-len(names) :])
        if source.is_contrast:
            ax.axhline(self._scale.function(np.zeros(1))[0], color="0.6", linewidth=0.8)
        if not is_numeric or len(ticks) <= 12:
            ax.set_xticks(places, list(map(plain, ticks)))
        ax.set(xlabel=plain(along), title=plain(self._title))
        return figure

    @property
    def _family_size(self) -> int:
        index = self._source.index
        by = index.to_frame(index=False).iloc[:, : self._source.n_by]
        return len(index) // (len(by.drop_duplicates()) if by.shape[1] else 1)

    @property
    def _title(self) -> str:
        source, estimates = self._source, self._source.estimates
        structure, link = estimates.structure, estimates.problem.model.link
        what = {
            "mean": estimates.response_name,
            "variance": structure.variance_meaning,
            "dependence": structure.sample_meaning,
        }[source.component]
        is_bent = source.component == "variance" or (
            source.component == "mean" and link
        )
        if source.is_transformed and is_bent:
            what = what.removeprefix("log ") if source.component == "variance" else what
            return f"{'Ratios' if source.is_contrast else 'Marginal means'}: {what}"
        if source.component == "mean" and link:
            what += f", {type(link).__name__.lower()} link"
        return f"{'Contrasts' if source.is_contrast else 'Marginal means'}: {what}"

    def _families(self) -> list[Array]:
        """List the estimable rows of each level of ``by``."""
        rows = np.arange(len(self._linear)).reshape(-1, self._family_size)
        return [family[self._is_known[family]] for family in rows]


def marginal_means(
    estimates: Estimates,
    factor: Hashable | list[Hashable],
    by: Hashable | list[Hashable],
    at: Mapping[Hashable, object] | None,
    weights: str,
    component: str,
) -> MarginalMeans:
    """Average a component over the reference grid."""
    outer = [] if by is None else by if isinstance(by, list) else [by]
    shown = [*outer, *(factor if isinstance(factor, list) else [factor])]
    if at is not None and not isinstance(at, Mapping):
        raise ValueError("at must be a dict, such as {'age': [8, 14]}.")
    grid = reference_grid(estimates.design, component, shown, at or {}, weights)
    return MarginalMeans(
        Combinations(estimates, component, grid, grid.averages, grid.index, len(outer))
    )

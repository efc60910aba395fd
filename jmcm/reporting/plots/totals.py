"""The total standard deviation and correlation of a model with random effects."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from jmcm.arguments import held_number
from jmcm.data.frames import RowOrder
from jmcm.data.model_frame import RESPONSE
from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Estimates
from jmcm.inference.means.scales import CORRELATION, SD, total_scale
from jmcm.prediction.latent_noise import LatentNoise
from jmcm.prediction.moments import Moments, ResidualPairs
from jmcm.prediction.total_rows import DISTANT_WORDS, covariates_of_totals
from jmcm.prediction.totals import UNSTEADY_WORDS, Totals
from jmcm.reporting.plots.axes import (
    ON_UNSTEADY_TOTALS,
    add_remark,
    draw_sample,
    lag_label,
    name_held,
    plain,
    set_categories,
    set_time_axis,
    tick_like,
    wrapped,
)
from jmcm.reporting.plots.companions import course_in_time
from jmcm.reporting.plots.curves import Style, draw_curves, finish_curves
from jmcm.reporting.plots.grids import MOST_CURVES
from jmcm.reporting.plots.observed import (
    fitted_moments,
    level_codes,
    levels_of,
    qualify_totals,
)
from jmcm.reporting.plots.unordered import is_unordered
from jmcm.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_N_POINTS = 40
_REACHED = 0.1  # the share of the subjects who are followed as long as the curve


def total_components(estimates: Estimates) -> list[str]:
    """List the totals that the panels of the variance and the dependence do not show."""
    if not estimates.spec.description.has_effects:
        return []
    has_sd = not estimates.observation.has_unit_variances and np.isfinite(
        estimates.predictor.inflation
    )
    return [SD, CORRELATION] if has_sd else [CORRELATION]


class TotalPanels:
    """Totals for each level of a factor, with the other covariates at typical values."""

    def __init__(self, estimates: Estimates, style: Style) -> None:
        self.estimates, self.style = estimates, style
        self.visits, self.panel = estimates.rows("A plot")
        design, description = estimates.design, estimates.spec.description
        names = covariates_of_totals(design)
        self.course = None
        noise = LatentNoise.of_rows(estimates)
        if noise is not None and noise.source:  # which depends on the mean
            mean = design.spec.components["mean"]
            self.course = course_in_time(mean, self.visits, description.time, style.by)
            names = names + description.mean.columns
        self.columns: dict[Hashable, pd.Series] = {
            name: pd.Series(self.visits.table.columns[name])
            for name in names
            if name != description.time and name not in design.time_courses
        }
        if style.by is not None:
            self.factor = style.by if style.by in self.columns else None
        else:
            grouping = description.random.by if description.random else ()
            factors = [
                name
                for name in covariates_of_totals(design)
                if name in self.columns
                and self._is_category(name)
                and not len(self.visits.changes_in(name))
                and 1 < self.columns[name].nunique() <= MOST_CURVES
            ]
            self.factor = max(factors, key=grouping.__contains__, default=None)
        self.levels = (
            [""] if self.factor is None else level_codes(self.visits, self.factor)[0]
        )

    def draw(self, ax: "Axes", component: str) -> None:
        """Draw one total, with a band wherever it has a standard error."""
        name = total_scale(self.estimates, component)[1]
        try:
            lines, detail = (self._sd if component == SD else self._correlation)(ax)
        except ValueError:
            # Where no one value stands for a time or a lag, the fitted rows still have theirs.
            ax.clear()
            lines, detail = self._averages(ax, component), "(averaged)"
        ax.set(
            ylabel=f"{wrapped(plain(name))}\n{wrapped(plain(detail))}".strip(),
            title=f"Total {'standard deviation' if component == SD else component}",
        )
        low, high = ax.get_ylim()
        if component == SD:
            ax.set_ylim(0, 1.05 * high)
        else:
            ax.set_ylim(min(low, 0), 1)
        qualify_totals(ax, self.estimates)
        finish_curves(ax, self.factor, lines, self.style)

    def draw_cross_correlation(self, ax: "Axes", a: Hashable, b: Hashable) -> None:
        """Draw two responses' correlation against the time by which b follows a.

        Whichever is the earlier is at the usual first visit.
        """
        start, lags = self._from_first_visit()
        if self.estimates.design.grid is None and len(lags):
            # The correlation may jump at a lag of 0, and that must not look like a decay.
            shortest = max(lags[0] / 100, self.estimates.design.stats.shortest_lag)
            lags = np.append(shortest, lags[lags > shortest])
        signed = np.concatenate([-lags[::-1], [0.0], lags])
        signed = signed[self._are_seen_together(a, b, start, signed)]
        pairs = np.where(signed < 0, f"{b} -> {a}", f"{a} -> {b}")
        moving: dict[Hashable, Array] = {"lag": np.abs(signed), RESPONSE: pairs}
        is_apart = (signed == 0) & (self.estimates.design.grid is None)
        lines = self._draw(
            ax, CORRELATION, signed, moving, np.full(len(signed), start), is_apart
        )
        if self.estimates.design.grid is not None:
            # The lines only join the visits, between which the correlation may jump.
            for line in lines:
                line.set(marker="o", markersize=3)
        for draw_axis in ax.axhline, ax.axvline:
            draw_axis(0, color="0.6", linewidth=0.8, zorder=0)
        tick_like(ax, signed)
        ax.set(
            xlabel=f"{lag_label(self.estimates.design)},\npositive if {plain(a)} is earlier",
            ylabel=plain(f"correlation\n(the earlier at {self._name_of(start)})"),
            title=plain(f"Cross-correlation of\n{a} and {b}"),
        )
        qualify_totals(ax, self.estimates)
        finish_curves(ax, self.factor, lines, self.style)

    def _are_seen_together(
        self, a: Hashable, b: Hashable, start: float, signed: Array
    ) -> Array:
        """Mark the lags at which an unstructured covariance of two responses is known."""
        design, labels = self.estimates.design, self.estimates.spec.labels
        if design.spec.requirements.pair_variable != "stacked cell":
            return np.ones(len(signed), dtype=bool)
        assert design.grid is not None
        of_a, of_b = (
            design.grid.places(start + np.maximum(lags, 0)) * len(labels)
            + labels.index(label)
            for label, lags in ((a, -signed), (b, signed))
        )
        counts = design.responses_together.min(axis=0)
        return counts[np.maximum(of_a, of_b), np.minimum(of_a, of_b)] > 0

    def _sd(self, ax: "Axes") -> tuple[list["Line2D"], str]:
        design = self.estimates.design
        if design.spec.scale.name == RowOrder():
            if not is_unordered(self.estimates):
                raise ValueError("The rows have an order, but no times.")
            return self._sd_without_time(ax), ""
        times = self._times(self.panel.time.min(), self.panel.time.max())
        lines = self._draw(ax, SD, times, {}, times)
        for line, moments in self._observed(lines):
            draw_sample(ax, moments.times, moments.sd[0], line.get_color())
        set_time_axis(ax, design, self.panel.time)
        return lines, ""

    def _sd_without_time(self, ax: "Axes") -> list["Line2D"]:
        for name in covariates_of_totals(self.estimates.design):
            if name in self.columns and not self._is_category(name):
                column = self.columns[name]
                x = np.linspace(column.min(), column.max(), _N_POINTS)
                ax.set_xlabel(plain(name))
                return self._draw(ax, SD, x, {name: x})
        set_categories(ax, ["any row"], "")
        return self._draw(ax, SD, np.zeros(1), {})

    def _correlation(self, ax: "Axes") -> tuple[list["Line2D"], str]:
        """Draw the correlation of the usual first visit with the later ones."""
        design = self.estimates.design
        scale = design.spec.scale
        if scale.name == RowOrder():
            if not is_unordered(self.estimates):
                raise ValueError("The rows have an order, but no times.")
            self._name_pairs(ax)
            return self._draw(ax, CORRELATION, np.zeros(1), {}), ""
        start, lags = self._from_first_visit()
        if not len(lags):
            raise ValueError("No visit follows the usual first one.")
        lines = self._draw(
            ax, CORRELATION, lags, {"lag": lags}, np.full(len(lags), start)
        )
        for line, moments in self._observed(lines):
            if moments.matrices is not None and design.grid is not None:
                places = design.grid.places(np.append(start, start + lags))
                observed = moments.matrices[0][places[0], places[1:]]
                draw_sample(ax, lags, observed, line.get_color())
        ax.set_xlabel(lag_label(design))
        tick_like(ax, lags)
        return lines, f"(with {self._name_of(start)})"

    def _from_first_visit(self) -> tuple[float, Array]:
        """Return the time of the usual first visit, and lags that many subjects reach."""
        panel = self.panel
        first, last = (panel.time[panel.starts + k] for k in (0, panel.sizes - 1))
        start = np.quantile(first, 0.5, method="lower")
        span = np.quantile(last - first, 1 - _REACHED, method="higher")
        times = self._times(start, min(start + span, last.max()))
        return float(start), times[times > start] - start

    def _name_of(self, time: float) -> str:
        scale = self.estimates.spec.scale
        shown = scale.labels[int(time) - 1] if scale.labels else held_number(time)
        return f"{'day' if scale.origin else scale.name} = {shown}"

    def _averages(self, ax: "Axes", component: str) -> list["Line2D"]:
        """Draw the totals of the fitted rows or pairs, averaged by time or lag."""
        estimates, lines = self.estimates, []
        codes = np.zeros(len(self.panel.time), dtype=int)
        if self.factor is not None:
            codes = level_codes(self.visits, self.factor)[1]
        fit = ResidualPairs.of(estimates, "A plot") if is_unordered(estimates) else None
        for code, level in enumerate(self.levels):
            is_own = codes == code
            if fit is None:
                moments = Moments.of(estimates, is_own)
                x, y = (
                    (moments.times, moments.sd[1])
                    if component == SD
                    else (moments.lags, moments.correlation[1])
                )
            elif component == SD:
                x, y = np.zeros(1), np.sqrt([fit.variance[is_own[fit.rows]].mean()])
            else:
                own = fit.correlation[is_own[fit.rows][fit.later]]
                x, y = np.zeros(1), own.mean(keepdims=True)
            if fit is not None:
                x = x + 0.25 * (code - (len(self.levels) - 1) / 2) / len(self.levels)
            lines += ax.plot(x, y, "o-", markersize=4, label=plain(level))
        if fit is not None and component == SD:
            set_categories(ax, ["all rows"], "")
        elif fit is not None:
            self._name_pairs(ax)
        elif component == SD:
            set_time_axis(ax, estimates.design, self.panel.time)
        else:
            ax.set_xlabel(lag_label(estimates.design))
            tick_like(ax, x)
        return lines

    def _name_pairs(self, ax: "Axes") -> None:
        label = f"pairs within {self.visits.table.labels.name}"
        set_categories(ax, ["any two rows"], label)

    def _draw(
        self,
        ax: "Axes",
        component: str,
        x: Array,
        moving: dict[Hashable, Array],
        times: Array | None = None,
        is_apart: Array | bool = False,
    ) -> list["Line2D"]:
        """Draw a total along x. Any values that are apart from the curve are points."""
        moving = moving if times is None else moving | self._at(times)
        held = {
            name: column.value_counts().index[0]
            if self._is_category(name)
            else float(column.mean())
            for name, column in self.columns.items()
        }
        curves, is_unsteady = {}, False
        for level in self.levels:
            own = {} if self.factor is None else {self.factor: level}
            rows = pd.DataFrame(held | moving | own, index=range(len(x)))
            for name, course in self.estimates.design.time_courses.items():
                if course.has_offsets and times is not None:
                    columns = {key: rows[key].to_numpy() for key in rows}
                    rows[name] = course.at(times, columns)
            with warnings.catch_warnings():
                # These times were not the user's choice, and lie among the fitted ones.
                warnings.filterwarnings("ignore", DISTANT_WORDS, EstimationWarning)
                warnings.filterwarnings("ignore", UNSTEADY_WORDS, EstimationWarning)
                totals = Totals.of(self.estimates, rows, component)
            curves[str(level)] = self.style.values(totals.with_errors())
            is_unsteady |= UNSTEADY_WORDS in totals.warning
        if is_unsteady:
            add_remark(ax, ON_UNSTEADY_TOTALS)
        drawn = {self.factor, *moving, *self.estimates.design.time_courses}
        has_data = not (self.estimates.is_latent or self.estimates.spec.labels)
        name_held(
            ax, {name: held[name] for name in held if name not in drawn}, has_data
        )
        is_point = len(x) == 1 or self.estimates.spec.scale.is_nominal
        return draw_curves(ax, x, curves, np.full(len(x), is_point) | is_apart)

    def _times(self, low: float, high: float) -> Array:
        """Return the shared visits between two times, or else evenly spaced times."""
        grid = self.estimates.design.grid
        if grid is None:
            return np.linspace(low, high, _N_POINTS)
        times = grid.times[(grid.times >= low) & (grid.times <= high)]
        return times[:: max(-(-len(times) // _N_POINTS), 1)]

    def _at(self, times: Array) -> dict[Hashable, Array]:
        """Return the time, and the columns that move with it."""
        design = self.estimates.design
        moving = {design.spec.scale.name: design.spec.scale.to_column(times)}
        if self.course:
            nearest = np.abs(times[:, None] - self.course.times).argmin(axis=1)
            moving |= {
                name: values[nearest]
                for name, values in self.course.columns.items()
                if name in self.columns
            }
        return moving

    def _is_category(self, name: Hashable) -> bool:
        spec = self.estimates.spec
        return self.columns[name].dtype.kind != "f" or any(
            component.categorical_terms(Variable(name))
            for component in (*spec.components.values(), spec.random)
            if component is not None
        )

    def _observed(self, lines: list["Line2D"]) -> list[tuple["Line2D", Moments]]:
        """Pair each curve with its sample values, if they estimate the same thing."""
        if self.estimates.is_latent or self.panel.weights is not None:
            return []
        strata = levels_of(self.visits, self.factor, lines)
        moments = (fitted_moments(self.estimates, level) for level in strata)
        return [pair for pair in zip(lines, moments, strict=True) if pair[1]]  # type: ignore[misc]

"""Marginal means and their contrasts, as numbers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, folded, listing
from jmcm.core.memory import check_request
from jmcm.core.panel import Covariates
from jmcm.data.labels import with_classes
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.true_size import few_for_a_variance, size_warning
from jmcm.inference.intervals.band_degrees import band_degrees
from jmcm.inference.intervals.combinations import (
    ALL,
    combination_errors,
    combination_root,
    value_contrasts,
)
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.inference.intervals.multiplicity import (
    check_adjustment,
)
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.by_response import (
    alone,
    by_row,
    joined_title,
    response_level,
    shared_scale,
    with_response,
)
from jmcm.inference.means.contrasts import contrast_matrix, ratio_labels
from jmcm.inference.means.expected import expected_rows, less_mean_threshold
from jmcm.inference.means.grid import ReferenceGrid, reference_grid
from jmcm.inference.means.scales import (
    MEASURES,
    SD,
    TOTALS,
    is_curved,
    linear_scale,
    measure_scale,
    ratio_scale,
    response_scale,
)
from jmcm.typing import Array, Matrix

_MOST_ASSESSED = 24  # the rows of a table whose tests' sizes are estimated


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of a grid's fitted values, with their tests and intervals.

    Attributes
    ----------
    matrix : sparse array
        A row of weights for each combination.
    index : Index
        The labels. Its first `n_by` levels divide the rows into families.
    is_transformed : bool
        Whether the values are reported on the response's scale.
    differences : ndarray, optional
        Contrasts of back-transformed means. `matrix` is then their first-order expansion.
    slope : hashable, optional
        The variable in which the means are differentiated.
    origin : tuple, optional
        For contrasts: the `matrix` of the means, and each contrast's weights on those means.
    measure : str
        What `differences` holds: differences, or logarithms of ratios or of odds ratios.
    expected : Covariates, optional
        From `expected_rows`. The combinations are then of its rows, and not of the grid's.
    is_population : bool
        Whether those rows are averaged over the random effects.
    as_ratios : dict, optional
        For contrasts of two levels: how each label is printed once the contrast is a ratio.
    """

    estimates: Estimates
    component: str
    grid: ReferenceGrid
    matrix: sparse.csr_array
    index: pd.Index
    n_by: int
    is_contrast: bool = False
    adjust: str | None = None
    is_transformed: bool = False
    differences: Array | None = None
    slope: Hashable = None
    origin: tuple[sparse.csr_array, sparse.csr_array] | None = None
    measure: str = "difference"
    expected: Covariates | None = None
    is_population: bool = False
    as_ratios: dict[str, str] | None = None

    @classmethod
    def of_means(
        cls,
        estimates: Estimates,
        factor: Hashable | list[Hashable],
        by: Hashable | list[Hashable],
        at: Mapping[Hashable, object] | None,
        weights: str,
        component: str,
        slope: Hashable,
    ) -> Self:
        """Average a component, or its slope, over the reference grid."""
        shown, n_by, at = with_response(
            estimates.spec, component, *shown_variables(factor, by, at), at or {}
        )
        grid = reference_grid(estimates.design, component, shown, at, weights, slope)
        return cls(
            estimates,
            component,
            grid,
            grid.averages,
            grid.index,
            n_by,
            slope=slope,
        )

    def contrast(
        self, kind: str | Matrix, adjust: str | None, reference: Hashable
    ) -> Self:
        """Compare the rows within each family."""
        if (self.is_transformed and self.is_contrast) or self.measure != "difference":
            raise ValueError(
                "Take all the contrasts first, and then their response_scale()."
            )
        if (
            self.expected is not None
            and self.estimates.observation.is_ordinal
            and not self.is_contrast
            and self.index.names[-1] == "class"
        ):
            return self._by_class().contrast(kind, adjust, reference)
        by, size = list(range(self.n_by)), self.family_size
        levels, n_families = (
            (self.index.droplevel(by) if by else self.index)[:size],  # type: ignore[arg-type]
            len(self.index) // size,
        )
        weights, names = contrast_matrix(kind, levels, reference, n_families)
        check_adjustment(adjust, len(names))
        check_request(
            4 * n_families * len(names) * len(self.estimates.values),
            f"{n_families * len(names):,} contrasts",
            "Ask contrast() for fewer.",
        )
        within = sparse.kron(sparse.eye_array(n_families), weights, "csr")
        matrix, differences = self.matrix, None
        means, so_far = self.origin or (self.matrix, sparse.eye_array(len(self.index)))
        if self.is_transformed and self.slope is not None and self.scale != Scale():
            raise ValueError(
                "Contrast the slopes first, and then take their response_scale()."
            )
        if self.is_transformed or self.differences is not None:
            slopes = np.nan_to_num(self.scale.derivative(self.linear))
            matrix, differences = (
                sparse.diags_array(slopes) @ matrix,
                within @ self.values,
            )
        matrix = sparse.csr_array(within @ matrix)
        matrix.eliminate_zeros()
        columns = [
            self.index.get_level_values(k)[::size].repeat(len(names)) for k in by
        ]
        as_ratios = None
        if isinstance(kind, str) and names.is_unique:
            ratios = ratio_labels(weights, self._with_ratio_labels(levels))
            as_ratios = dict(zip(names, ratios, strict=True))
        labels = pd.Index(np.tile(names, n_families), name="contrast")
        return replace(
            self,
            matrix=matrix,
            index=pd.MultiIndex.from_arrays([*columns, labels]) if by else labels,
            is_contrast=True,
            adjust=adjust,
            is_transformed=False,
            differences=differences,
            origin=(means, sparse.csr_array(within @ so_far)),
            as_ratios=as_ratios,
        )

    def on_response_scale(
        self, measure: str | None = None, population: bool = False
    ) -> Self:
        """Report the same rows on the response's scale, or contrasts as a chosen measure."""
        if population and self.component != "mean":
            raise ValueError(
                "population=True averages the mean, and no other component."
            )
        population = (
            population and self.estimates.is_subject_specific and not self.is_population
        )
        has_classes = (
            self.estimates.observation.is_ordinal
            and self.component == "mean"
            and (measure is not None or not self.has_tests)
        )
        if population or (has_classes and self.expected is None):
            return self._as_expected(population, has_classes).on_response_scale(measure)
        if measure is not None:
            return self._as_measure(folded(measure))
        return (
            self if self.differences is not None else replace(self, is_transformed=True)
        )

    def _as_expected(self, population: bool, has_classes: bool) -> Self:
        """Form the same combinations of `expected_rows`."""
        classes = self.estimates.observation.classes
        if (
            self.slope is not None
            or self.differences is not None
            or self.expected is not None
        ):
            raise ValueError(
                "Probabilities of classes and population=True belong to means and their "
                "contrasts, in the first call of response_scale(). For a slope, contrast "
                "the means at two values of the variable."
            )
        if classes and not has_classes:
            raise ValueError(
                "Averaged over the population, the odds are no longer proportional. Give a "
                "measure=, which compares the probabilities of each class."
            )
        means, weights = self.origin or (
            self.matrix,
            sparse.eye_array(len(self.index), format="csr"),
        )
        rows, each = (
            expected_rows(self.estimates, self.grid, means, population),
            sparse.eye_array(len(classes) or 1),
        )
        assert rows.offset is not None
        rows.offset[np.isnan(self._combine(means)).repeat(each.shape[0])] = np.nan
        matrix = sparse.kron(weights, each, "csr")
        return replace(
            self,
            matrix=matrix,
            index=with_classes(self.index, classes) if classes else self.index,
            origin=self.origin
            and (sparse.eye_array(matrix.shape[1], format="csr"), matrix),
            expected=rows,
            is_population=population,
        )

    def _by_class(self) -> Self:
        """Make the class the outermost label, so that contrasts are within classes."""
        order = (
            np.arange(len(self.index))
            .reshape(-1, len(self.estimates.observation.classes))
            .T.ravel()
        )
        index = self.index[order].reorder_levels(  # type: ignore[attr-defined]
            np.roll(np.arange(self.index.nlevels), 1).tolist()
        )
        return replace(self, matrix=self.matrix[order], index=index, n_by=self.n_by + 1)

    @cached_property
    def _rows(self) -> tuple[Estimates, str, Covariates]:
        if self.expected is not None:
            return self.estimates, ALL, self.expected
        if self.component in TOTALS:  # whose rows are those of `Totals.expansion`
            is_curve = (
                self.component == SD and "variance" in self.estimates.solution.curves
            )
            return self.estimates, "variance" if is_curve else ALL, self.grid.covariates
        if self._is_on_latent_scale:
            return self.estimates, ALL, less_mean_threshold(self.estimates, self.grid)
        return self.estimates, self.component, self.grid.covariates

    @property
    def _is_on_latent_scale(self) -> bool:
        return self.component == "mean" and self.estimates.observation.is_ordinal

    def _as_measure(self, measure: str) -> Self:
        """Compare the back-transformed means, by the delta method."""
        check_choice("measure", measure, MEASURES)
        if self.origin is None or self.slope is not None:
            raise ValueError(
                "measure= says how to compare means, so it needs a contrast of means, as in "
                "marginal_means(...).contrast().response_scale(measure=...)."
            )
        means, weights = self.origin
        linear = self._combine(means)
        if (labels := self._labels_in(self.grid.index)) is None:
            scale = measure_scale(self.estimates, self.component, measure, linear)
        else:
            scales = {
                label: measure_scale(
                    alone(self.estimates, label),
                    "mean",
                    measure,
                    linear[labels == label],
                )
                for label in labels.unique()
            }
            scale = by_row(scales, labels)
        slopes = sparse.diags_array(np.nan_to_num(scale.derivative(linear)))
        return replace(
            self,
            matrix=sparse.csr_array(weights @ slopes @ means),
            differences=weights @ scale.function(linear),
            is_transformed=False,
            measure=measure,
        )

    @property
    def has_tests(self) -> bool:
        """Whether zero is a null hypothesis that a table should test."""
        return self.is_contrast or self.slope is not None

    @property
    def scale(self) -> Scale:
        return self._described[0]

    @property
    def title(self) -> str:
        return self._described[1]

    @property
    def heading(self) -> str:
        """The title for a table, which names a standard deviation or a correlation once."""
        kind, _, name = self.title.partition(": ")
        noun = "standard deviation" if self.component == SD else "correlation"
        if self.component not in TOTALS or not kind.lower().endswith(f"{noun}s"):
            return self.title
        heading = kind[: -len(noun) - 1] + name.replace(noun, f"{noun}s", 1)
        return heading[0].upper() + heading[1:]

    @property
    def printed_index(self) -> pd.Index:
        """The labels for a table or a plot, where a ratio of two levels reads "a / b"."""
        is_ratio = self.is_contrast and self.scale != Scale()
        index = self._with_ratio_labels(self.index) if is_ratio else self.index
        labels, responses = (
            self._labels_in(self.index),
            self.estimates.spec.description.responses,
        )
        if labels is None or responses is None or not responses.is_wide:
            return index
        # A back-transformed row is named for what it now measures: "y", and not "log(y)".
        rows = []
        for label, plain, as_ratio in zip(labels, self.index, index, strict=True):
            scale, title = self.by_response[label]
            row = plain if scale == Scale() else as_ratio
            parts = list(row) if index.nlevels > 1 else [row]
            if self.is_transformed or self.differences is not None:
                parts[index.names.index(labels.name)] = title.partition(": ")[2]
            rows.append(tuple(parts))
        printed = pd.MultiIndex.from_tuples(rows, names=index.names)
        return printed if index.nlevels > 1 else printed.get_level_values(0)

    def _with_ratio_labels(self, index: pd.Index) -> pd.Index:
        if self.as_ratios is None:
            return index
        # A variable of `by` may be called "contrast" too, and it comes first.
        place = max(k for k, name in enumerate(index.names) if name == "contrast")
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        levels[place] = levels[place].map(self.as_ratios)
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]

    @property
    def exposure(self) -> str:
        """The values of an offset's variables, if they matter."""
        cancels = self.has_tests and (
            self.differences is None or self.measure != "difference"
        )
        return "" if cancels else self.grid.exposure

    @property
    def held(self) -> str:
        """What is done with the other variables that are not shown, if it matters."""
        is_linear = (
            self.differences is None
            and self.expected is None
            and self.component not in TOTALS
        )
        return (
            self.grid.held_in_tests if self.has_tests and is_linear else self.grid.held
        )

    @property
    def averages_before_transforming(self) -> bool:
        """Whether the values are transformed averages, which differ from averages of values."""
        if self.component in TOTALS or self.slope is not None:
            return False
        n_means, n_rows = self.grid.averages.shape
        is_mapped = (
            self.differences is not None
            or self.expected is not None
            or (self.is_transformed and not self.is_contrast)
        )
        return (
            is_mapped and n_rows > n_means and is_curved(self.estimates, self.component)
        )

    @cached_property
    def linear(self) -> Array:
        """The combinations before any back-transformation; NaN if not estimable."""
        return (
            self._combine(self.matrix) if self.differences is None else self.differences
        )

    def _combine(self, matrix: sparse.csr_array) -> Array:
        estimates, component, rows = self._rows
        if component == ALL:
            values = matrix @ rows.predict(estimates.solution.params)
        else:
            values = matrix @ estimates.predictor.linear(component, rows)
        if self.expected is None and self.grid.unconditioned is not None:
            aliases = self.estimates.spec.components[self.component].aliases
            values[~aliases.are_estimable(matrix @ self.grid.unconditioned)] = np.nan
        return values

    @property
    def values(self) -> Array:
        return self.scale.values(self.linear)

    @cached_property
    def errors(self) -> Errors:
        """The standard errors of `linear`."""
        found = combination_errors(*self._rows, self.matrix)
        return Errors(*np.where(~np.isnan(self.linear) & (found.sd > 0), found, np.nan))

    @cached_property
    def estimate_set(self) -> EstimateSet:
        """The rows with their tests and intervals."""
        rows = *self._rows, self.matrix
        # A quantity whose range ends at zero has no z test.
        is_bounded = self.component == "dependence" and self.scale.limits[0] == 0
        is_bounded |= self.component == SD and not self.is_contrast
        return EstimateSet(
            self.index,
            self.linear,
            self.errors,
            self.scale,
            not is_bounded,
            self.adjust,
            self.family_size,
            partial(combination_root, *rows),
            partial(band_degrees, *rows),
        )

    @cached_property
    def family_size(self) -> int:
        by = self.index.to_frame(index=False).iloc[:, : self.n_by]
        return len(self.index) // (len(by.drop_duplicates()) if by.shape[1] else 1)

    @cached_property
    def size_warning(self) -> str | None:
        """A warning if the table's tests reject too often, and its intervals are too short."""
        rows = np.flatnonzero(~np.isnan(self.errors.sd))
        if self._rows[1] in self.estimates.solution.curves or not len(rows):
            return None
        rows = rows[
            np.unique(np.linspace(0, len(rows) - 1, _MOST_ASSESSED).astype(int))
        ]
        of_values = value_contrasts(*self._rows)
        contrasts = self.matrix[rows] @ of_values
        if self.origin is not None and not self.estimates.solution.failure:
            # Two small groups make a contrast seem to have twice as many subjects as each has.
            means, weights = self.origin
            compared = np.nan_to_num(
                means[np.unique(weights[rows].indices)] @ of_values
            )
            tests = {"a value that this table compares": list(compared[:, None])}
            if text := few_for_a_variance(self.estimates, tests):
                return text
        label = (
            "this table's tests" if self.has_tests else "tests of this table's values"
        )
        return size_warning(self.estimates, {label: list(contrasts[:, None])})

    @cached_property
    def by_response(self) -> dict[Hashable, tuple[Scale, str]]:
        """The scale and the title of each response, for the means of several."""
        labels = self._labels_in(self.grid.index)
        return {
            label: self._describe(alone(self.estimates, label))
            for label in ([] if labels is None else labels.unique())
        }

    def _labels_in(self, index: pd.Index) -> pd.Index | None:
        """Return each row's response, if the rows are means of several."""
        level = response_level(self.estimates.spec, index)
        if level is None or self.component != "mean":
            return None
        return index.get_level_values(index.names.index(level))

    @cached_property
    def _described(self) -> tuple[Scale, str]:
        if not self.by_response:
            return self._describe(self.estimates)
        scales = {label: scale for label, (scale, _) in self.by_response.items()}
        labels = self._labels_in(self.index)
        return (
            shared_scale(scales) if labels is None else by_row(scales, labels),
            joined_title([title for _, title in self.by_response.values()]),
        )

    def _describe(self, estimates: Estimates) -> tuple[Scale, str]:
        given = estimates, self.component
        if self.differences is not None:
            _, kind, name = response_scale(*given)
            if self.measure == "difference":
                return Scale(), f"Differences of {kind.lower()}: {name}"
            kind = (
                f"Ratios of {kind.lower()}"
                if self.measure == "ratio"
                else "Odds ratios"
            )
            return Scale(np.exp, np.exp), f"{kind}: {name}"
        if self.is_transformed and self.slope is not None:
            scale, kind, name = ratio_scale(*given, of_slopes=True)
            if kind != "Contrasts":
                kind = f"Ratios of {kind.lower()}" if self.is_contrast else kind
                return scale, f"{kind} per unit of {self.slope}: {name}"
        if self.is_transformed and self.slope is None:
            scale, kind, name = (ratio_scale if self.is_contrast else response_scale)(
                *given
            )
            return scale, f"{kind}: {name}"
        scale, name = linear_scale(*given)
        if self.slope is not None:
            kind = "Contrasts of slopes" if self.is_contrast else "Slopes"
            return Scale(), f"{kind} in {self.slope}: {name}"
        if self.is_contrast:
            return Scale(), f"Contrasts: {name}"
        if self._is_on_latent_scale:
            name += ", less the mean threshold"
        return scale, f"Marginal means: {name}"


def shown_variables(
    factor: Hashable | list[Hashable], by: Hashable | list[Hashable], at: object
) -> tuple[list[Hashable], int]:
    """List the variables that label the means, and count those of `by`, which come first."""
    outer = [] if by is None else by if isinstance(by, list) else [by]
    shown = [*outer, *(factor if isinstance(factor, list) else [factor])]
    if at is not None and not isinstance(at, Mapping):
        raise ValueError("at must be a dict, such as {'age': [8, 14]}.")
    if not shown:
        raise ValueError(
            "Marginal means need a variable to go by. For one value, use get_prediction()."
        )
    if len(set(shown)) < len(shown):
        raise ValueError(
            f"factor and by must be different variables; got {listing(shown)}."
        )
    return shown, len(outer)

"""Fits side by side."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import cast

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import check_choice, joined
from jmcm.core.batch import COMPONENTS
from jmcm.data.portable import PortableTables
from jmcm.inference.diagnostics.error_notes import has_rare_events
from jmcm.inference.diagnostics.rules import RULES, list_remarks
from jmcm.inference.hypotheses.likelihood_ratio import (
    below_nested,
    check_comparable,
    is_below_nested,
)
from jmcm.reporting.tables.coefficients import BLOCKS, Coefficient, gather_rows
from jmcm.reporting.tables.layout import Report, TextTable, fixed, number
from jmcm.results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.results.table import named_results

_CRITERIA = {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_WITHOUT_LIKELIHOOD = {
    "qic": "QIC",
    "pseudo_aic": "Pseudo-AIC",
    "pseudo_bic": "Pseudo-BIC",
}

# A fit that did not converge has a note of its own.
_CAVEATS = [
    rule
    for rule in RULES
    if rule.is_for_readers and rule.category not in (None, ConvergenceWarning)
]


class Comparison(PortableTables, Report):
    """A table of several fits. Made by `compare`.

    It prints as text, shows as HTML in a notebook, and has ``as_latex``, ``as_html``
    and ``as_csv``.

    Attributes
    ----------
    table : DataFrame
        A row for each fit: its structure, method, ``edf``, ``llf``, ``aic``, ``bic``
        and whether it converged. Fits without a likelihood also have ``qic``,
        ``pseudo_aic`` and ``pseudo_bic``.
    params, bse : DataFrame
        A column for each fit.
    """

    def __init__(
        self, results: Mapping[str, JointResults], components: Sequence[str]
    ) -> None:
        self.params = pd.DataFrame({name: fit.params for name, fit in results.items()})
        self.bse = pd.DataFrame({name: fit.bse for name, fit in results.items()})
        fits = list(results.values())
        has_likelihood = estimates_of(fits[0]).problem.has_likelihood
        criteria = _CRITERIA if has_likelihood else _WITHOUT_LIKELIHOOD
        columns = ["method", "edf", *(_CRITERIA | criteria), "converged"]
        self.table = pd.DataFrame(
            [
                [
                    fit.model.structure.name,
                    *(getattr(fit, column) for column in columns),
                ]
                for fit in results.values()
            ],
            index=list(results),
            columns=["structure", *columns],
        )
        blocks = [
            *(["threshold"] if "mean" in components else []),
            *components,
            *(BLOCKS["dependence"][1:] if "dependence" in components else []),
        ]
        rows = [row for block in blocks for row in _coefficient_rows(fits, block)]
        rows.append(["Structure", *self.table["structure"]])
        rows.append(["Method", *self.table["method"]])
        rows.append(["Parameters", *(f"{edf:.4g}" for edf in self.table["edf"])])
        for column, label in criteria.items():
            if self.table[column].notna().any():
                rows.append([label, *(fixed(v, 2) for v in self.table[column])])
        counted = "values" if estimates_of(fits[0]).spec.labels else "rows"
        notes = [f"{fits[0].nobs} {counted} of {fits[0].n_subjects} subjects."]
        if components:
            notes[0] += " Standard errors are in parentheses."
        if len({estimates_of(fit).is_subject_specific for fit in fits}) > 1:
            notes.append(
                "The coefficients of a mixed model are subject-specific, and the others "
                "are population-averaged."
            )
        has_covariance = {"variance", "dependence"} & set(components)
        if has_covariance and self.table["structure"].nunique() > 1:
            notes.append(
                "The variance and the dependence mean what each structure defines."
            )
        mixed = [
            name
            for name, fit in results.items()
            if estimates_of(fit).describes_residuals("variance")
        ]
        if has_covariance and 0 < len(mixed) < len(fits):
            notes.append(
                f"In {joined(mixed)}, the variance and the dependence are those of the "
                "residuals, without the random effects."
            )
        if not has_likelihood:
            notes.append(
                "There is no likelihood. The fit with the least pseudo-BIC is preferred."
            )
            if any(has_rare_events(estimates_of(fit)) for fit in fits):
                notes.append(
                    "With events this rare, it cannot compare different means."
                )
        elif any(estimates_of(fit).method.has_working_likelihood for fit in fits):
            notes.append("For GEE the log-likelihood, AIC and BIC are working values.")
        notes += [
            f"Warning: {n} did not converge."
            for n, f in results.items()
            if not f.converged
        ]
        notes += [
            f"Warning for {name}: {remark.statement}"
            for name, fit in results.items()
            for remark in list_remarks(estimates_of(fit), _CAVEATS)
        ]
        notes += [f"Warning: {text}" for text in _below_nested(results)]
        table = TextTable(
            rows, "l" + "r" * len(fits), ["", *results], "Model comparison"
        )
        super().__init__([table], notes)


def compare(
    results: Sequence[JointResults] | Mapping[str, JointResults],
    *,
    components: Sequence[str] = COMPONENTS,
) -> Comparison:
    """Set fits side by side, with their log-likelihood, AIC and BIC.

    Parameters
    ----------
    results : sequence or dict of JointResults
        A dict's keys head the columns.
    components : sequence of str, optional
        Those whose estimates are shown; by default all three. Random effects and ν go with
        the dependence. The coefficients of
        splines are never shown.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        If the fits used other rows or another response, or are REML fits with
        different means.

    Examples
    --------
    >>> import jmcm
    >>> milk = jmcm.datasets.load_milk()
    >>> keys = {"groups": "cow", "time": "week"}
    >>> fits = {
    ...     name: jmcm.joint_model("protein ~ diet", milk, structure=name, **keys).fit()
    ...     for name in ("exchangeable", "ar1")
    ... }
    >>> comparison = jmcm.compare(fits)
    """
    if isinstance(results, JointResults):
        raise ValueError("compare takes a list or a dict of results from fit().")
    named = cast(dict[str, JointResults], named_results(results, "compare"))
    components = [components] if isinstance(components, str) else components
    for component in components:
        check_choice("component", component, COMPONENTS)
    check_comparable([estimates_of(fit) for fit in named.values()])
    for text in _below_nested(named):
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return Comparison(named, components)


def _below_nested(results: Mapping[str, JointResults]) -> list[str]:
    return [
        below_nested(f"Fit {larger}", f"fit {smaller}")
        for larger, smaller in permutations(results, 2)
        if is_below_nested(
            estimates_of(results[larger]), estimates_of(results[smaller])
        )
    ]


def _coefficient_rows(fits: Sequence[JointResults], block: str) -> list[list[str]]:
    """Give each parameter a row of estimates, and under it a row of standard errors."""
    estimates = list(map(estimates_of, fits))
    frames = [fit.summary_frame() for fit in fits]
    rows = []
    for name, entries in gather_rows(estimates, frames, block, None):
        values, errors = [""] * len(fits), [""] * len(fits)
        for column, entry in entries.items():
            assert isinstance(entry, Coefficient)
            values[column] = number(entry.estimate, entry.std_err)
            errors[column] = f"({number(entry.std_err) or 'boundary'})"
        label = f"{name} of innovations" if block == "innovations" else name
        rows += [[label, *values], ["", *errors]]
    return rows

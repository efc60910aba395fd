"""The rules that give a fit its warnings and notes, in the order in which users see them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

from jmcm.inference.diagnostics import error_notes, fit_notes, fit_warnings
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.estimates import Estimates, Findings


class Rule(NamedTuple):
    """A function that looks for one thing in a fit, and what its remarks are.

    A rule with a `category` gives warnings, and any other gives notes. It `is_for_readers` if
    its statements bear on how the estimates are read, and not only on how the call was written.
    """

    find: Callable[[Estimates], Iterable[Remark]]
    category: type[Warning] | None
    is_for_readers: bool

    @property
    def name(self) -> str:
        """The name under which a fit without rows saves this rule's remarks.

        It is part of the saved format, so a test lists the names that must stay.
        """
        return self.find.__name__


RULES = (
    Rule(fit_warnings.no_convergence, ConvergenceWarning, is_for_readers=True),
    Rule(fit_warnings.degenerate_data, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.ambiguous_operators, SpecificationWarning, is_for_readers=False),
    Rule(fit_warnings.unsound_errors, EstimationWarning, is_for_readers=True),
    Rule(fit_warnings.binary_response, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.lost_dropout_terms, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.separated_dropout, EstimationWarning, is_for_readers=True),
    Rule(fit_warnings.dominant_weights, EstimationWarning, is_for_readers=True),
    Rule(fit_warnings.close_maximum, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.held_mean, EstimationWarning, is_for_readers=True),
    Rule(fit_warnings.rough_integration, EstimationWarning, is_for_readers=True),
    Rule(
        fit_warnings.separated_within_subjects, EstimationWarning, is_for_readers=True
    ),
    Rule(fit_warnings.wholly_censored, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.absorbed_variance, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.bare_labels, SpecificationWarning, is_for_readers=False),
    Rule(fit_warnings.lost_digits, EstimationWarning, is_for_readers=False),
    Rule(fit_warnings.not_a_covariance, EstimationWarning, is_for_readers=True),
    Rule(fit_warnings.pairs_with_gaps, SpecificationWarning, is_for_readers=True),
    Rule(fit_warnings.dependence_out_of_range, EstimationWarning, is_for_readers=True),
    Rule(fit_notes.after_selection, None, is_for_readers=True),
    Rule(fit_notes.on_boundary, None, is_for_readers=True),
    Rule(error_notes.not_estimable, None, is_for_readers=True),
    Rule(error_notes.fixed_exactly, None, is_for_readers=True),
    Rule(fit_notes.rho_at_zero, None, is_for_readers=False),
    Rule(fit_notes.aliased_columns, None, is_for_readers=True),
    Rule(fit_notes.shared_by_responses, None, is_for_readers=True),
    Rule(fit_notes.shared_with_second_visit, None, is_for_readers=True),
    Rule(fit_notes.other_maxima, None, is_for_readers=False),
    Rule(fit_notes.strays_from_data, None, is_for_readers=True),
    Rule(fit_notes.strays_in_spread, None, is_for_readers=True),
    Rule(fit_notes.skewed_counts, None, is_for_readers=True),
    Rule(fit_notes.missed_visits, None, is_for_readers=True),
    Rule(fit_notes.unseen_responses, None, is_for_readers=True),
    Rule(fit_notes.before_censoring, None, is_for_readers=True),
    Rule(fit_notes.working_criteria, None, is_for_readers=True),
    Rule(fit_notes.estimating_equations, None, is_for_readers=True),
    Rule(fit_notes.penalized_terms, None, is_for_readers=True),
    Rule(fit_notes.centred_curves, None, is_for_readers=True),
    Rule(fit_notes.beside_splines, None, is_for_readers=True),
    Rule(fit_notes.kernels, None, is_for_readers=True),
    Rule(error_notes.degrees_of_freedom, None, is_for_readers=True),
    Rule(error_notes.few_units, None, is_for_readers=True),
    Rule(error_notes.carried_by_few, None, is_for_readers=True),
    Rule(error_notes.small_groups, None, is_for_readers=True),
    Rule(error_notes.rare_events, None, is_for_readers=True),
    Rule(fit_notes.failed_checks, None, is_for_readers=True),
)


def find_warnings(estimates: Estimates) -> list[Warning]:
    """List the warnings that a fit issues. The summary repeats them."""
    # The notes are not looked for here, since their checks can take longer than the fit.
    rules = [rule for rule in RULES if rule.category is not None]
    return [
        remark.category(remark.text)
        for remark in list_remarks(estimates, rules)
        if remark.category is not None
    ]


def list_remarks(estimates: Estimates, rules: Iterable[Rule] = RULES) -> list[Remark]:
    """Apply some rules to a fit, by default all of them."""
    if estimates.findings is not None:
        return _saved(estimates.findings, list(rules))
    return [
        remark._replace(
            category=rule.category, is_for_readers=rule.is_for_readers, rule=rule.name
        )
        for rule in rules
        for remark in rule.find(estimates)
    ]


def notes_of(
    estimates: Estimates, *finders: Callable[[Estimates], Iterable[Remark]]
) -> list[Remark]:
    """Repeat beside other values what some of the rules say under the summary."""
    rules = [rule for rule in RULES if rule.find in finders]
    return [remark.as_note for remark in list_remarks(estimates, rules)]


def to_findings(
    estimates: Estimates, term_tests: dict[str, tuple[float, float, float, float, str]]
) -> Findings:
    """Gather what a fit must keep when it is saved without its rows."""
    remarks = list_remarks(estimates)
    return Findings(
        term_tests,
        [(r.category.__name__, r.text) for r in remarks if r.category is not None],
        [r.text for r in remarks if r.category is None],
        estimates.qic if estimates.is_by_equations else math.nan,
        {r.text: (r.statement, r.advice, r.joint, r.rule) for r in remarks},
    )


def _saved(findings: Findings, rules: list[Rule]) -> list[Remark]:
    """Recall what some rules found in a fit that was saved without its rows.

    Before format 4 a remark is one whole text, and only the class of its rule is known.
    """
    by_name = {rule.name: rule for rule in rules}
    classes = {r.category.__name__ if r.category else "": r.category for r in rules}
    parts, remarks = findings.remark_parts or {}, []
    for kind, text in [*findings.warning_texts, *(("", n) for n in findings.notes)]:
        if text in parts:
            statement, advice, joint, name = parts[text]
            if rule := by_name.get(name):
                remark = Remark(statement, advice, joint, rule.category)
                remarks.append(
                    remark._replace(is_for_readers=rule.is_for_readers, rule=name)
                )
        elif kind in classes:
            remarks.append(Remark(text, category=classes[kind]))
    return remarks

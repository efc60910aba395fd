"""The formulas of several responses, with their columns repeated for each response."""

from collections.abc import Hashable
from dataclasses import replace

from jmcm.data.model_frame import RESPONSE
from jmcm.design.description import ModelDescription
from jmcm.design.multivariate.stacking import Responses
from jmcm.exceptions import FitError
from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula, Term
from jmcm.formula.random_terms import RandomTerms, argument_terms, at_the_bar
from jmcm.formula.scope import FIRST, RESPONSE_PAIR, Scope
from jmcm.formula.transforms.kernel import Kernel


def expand(
    description: ModelDescription,
    scope: Scope,
    *,
    has_formula: bool,
    has_variance: bool,
) -> ModelDescription:
    """Repeat the columns of each formula that does not name the response.

    `has_formula` describes the structure, and `has_variance` says if the user gave one.
    """
    responses = description.responses
    assert responses is not None
    _check_features(description)
    variance, dependence = description.variance, description.dependence
    if has_formula and not has_variance:
        if FIRST.name in scope.columns:
            raise FitError(
                "By default, several responses have variance='first', for a subject's first "
                "visit, and the data's column 'first' would hide that. Rename the column, or "
                "give variance=."
            )
        variance = Formula.parse("first", scope, "variance")
    if has_formula:
        given = dependence or Formula.parse("1", scope, "dependence")
        dependence = _repeated(given, responses, scope, "dependence")
    elif dependence is not None and _names_response(dependence, responses):
        raise FitError(
            "A parametric structure gives all the responses one correlation of the visits, so "
            "its dependence cannot differ by response. Use structure='mcd', in which each pair "
            "of responses has its own coefficients."
        )
    return replace(
        description,
        mean=_repeated(description.mean, responses, scope, "mean"),
        variance=_repeated(variance, responses, scope, "variance"),
        dependence=dependence,
        most_steps=1 if has_formula and description.dependence is None else None,
        random=_repeated_effects(
            description.random, responses, scope, description.groups
        ),
        cluster_random=_repeated_effects(
            description.cluster_random, responses, scope, description.clusters
        ),
    )


def check_not_ambiguous(description: ModelDescription) -> None:
    """Refuse any use of a user's own column ``response`` that the built-in one would hide."""
    assert description.responses is not None
    if description.responses.column == RESPONSE:
        return
    keys = [
        description.groups,
        description.time,
        description.clusters,
        description.weights,
    ]
    used = [v.name for formula in description.formulas for v in formula.variables]
    if RESPONSE in [*keys, *used]:
        raise ValueError(
            "'response' is ambiguous here. The data have a column of that name, and in a model "
            "of several responses it also stands for the factor of their labels. Rename the "
            "column."
        )


def _check_features(description: ModelDescription) -> None:
    kinds = [
        e.kind for formula in description.formulas for e in formula.expressions.values()
    ]
    refusals = [
        (
            description.random_scale is not None,
            "a random effect in the variance, which would give all of them one scale",
        ),
        (
            Kernel in kinds,
            "kernel(), whose smoothers take one response. Use ps() instead",
        ),
        (
            description.dropout is not None,
            "dropout=, whose weights follow one response. A likelihood fit needs no weights "
            "if responses are missing at random",
        ),
        (
            bool(description.subject_means),
            "between() or within(), whose means would count a visit once for each response. "
            "Compute the subject's mean as a column beforehand",
        ),
    ]
    for is_present, what in refusals:
        if is_present:
            raise FitError(f"A model of several responses cannot take {what}.")


def _names_response(formula: Formula, responses: Responses) -> bool:
    return any(
        v == RESPONSE_PAIR or v.name in responses.keys for v in formula.variables
    )


def _repeated(
    formula: Formula, responses: Responses, scope: Scope, component: str
) -> Formula:
    if _names_response(formula, responses):
        return formula
    repeated = Formula.parse(_repeated_text(formula), scope, component)
    if formula.response is None:
        return repeated
    text = f"{formula.response.name} ~ {repeated.text}"
    return replace(repeated, text=text, response=formula.response)


def _repeated_effects(
    terms: RandomTerms | None, responses: Responses, scope: Scope, groups: Hashable
) -> RandomTerms | None:
    if terms is None or _names_response(terms.formula, responses):
        return terms
    texts = [
        f"{_repeated_text(Formula.parse(effects, scope, 'random'))} {bar}{grouping}"
        for effects, bar, grouping in map(
            at_the_bar, argument_terms("random", terms.formula.text)
        )
    ]
    return RandomTerms.parse(texts, scope, groups)


def _repeated_text(formula: Formula) -> str:
    terms = [_repeated_term(term, formula) for term in formula.terms]
    return " + ".join(["0", *terms, *formula.offsets])


def _repeated_term(term: Term, formula: Formula) -> str:
    if len(term) == 1 and _stands_alone(smooth := formula.expressions[term[0]]):
        if smooth.has_keyword("by"):
            raise FitError(
                f"{smooth.name} cannot be repeated for each response, as it already has a by=. "
                "Write the formula out with 'response', as in "
                "0 + response + ps(time, by=interaction(response, arm))."
            )
        return f"{smooth.code.removesuffix(')').rstrip(', ')}, by={RESPONSE})"
    return ":".join([RESPONSE, *term])


def _stands_alone(expression: Expression) -> bool:
    return expression.kind is not None and expression.kind.stands_alone

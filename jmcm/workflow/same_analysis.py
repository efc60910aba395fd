"""Whether some fits are one analysis of several data sets, so that they can be pooled."""

from collections.abc import Sequence

import numpy as np

from jmcm.formula.expression import Expression
from jmcm.formula.parsing import spelling
from jmcm.inference.estimates import Estimates
from jmcm.observations.margins.links import is_same_link
from jmcm.storage.records import RecordWriter
from jmcm.storage.values import stored_numbers
from jmcm.typing import Array


def check_one_analysis(fits: Sequence[Estimates], *, with_bases: bool) -> None:
    """Refuse fits that differ in their model or, `with_bases`, in what their terms learnt."""
    first, *others = fits
    for other in others:
        if not is_same_link(first.problem.model.link, other.problem.model.link):
            raise different_analyses("families or links")
        for (aspect, one), two in zip(
            _aspects(first).items(), _aspects(other).values(), strict=True
        ):
            if one != two:
                raise different_analyses(aspect)
        if not with_bases:
            continue
        if first.parametrization.names != other.parametrization.names:
            raise different_analyses("rows or scales")
        for one, two in zip(_expressions(first), _expressions(other), strict=True):
            if not _is_close(_numbers(one), _numbers(two)):
                raise ValueError(
                    f"pool needs the same analysis of each data set, and the term {one.name} "
                    "has another basis in each, because its knots or its centring come from "
                    "the imputed values. Its coefficients then mean different things. Fix the "
                    "basis, as in spline(x, knots=[...]) or I(x - 50), or pool marginal means."
                )


def different_analyses(aspect: str) -> ValueError:
    """Make the error for fits that differ in some aspect."""
    return ValueError(
        f"pool needs the same analysis of each data set, and these have different {aspect}."
    )


def _aspects(fit: Estimates) -> dict[str, object]:
    description = fit.spec.description
    return {
        "families or links": fit.observation.name,
        "random effects": fit.is_subject_specific,
        "responses or events": fit.outcome_name,
        "structures": fit.structure.name,
        "methods": fit.procedure.method,
        "kinds of standard error": fit.cov_type,
        "formulas, rows or scales": sorted(spelling(e.name) for e in _expressions(fit)),
        "weights": (description.weights is None, description.dropout is None),
        "clusters": description.clusters is None,
        "origins of time": fit.spec.scale.origin,
    }


def _expressions(fit: Estimates) -> list[Expression]:
    """List the factors of the formulas that have parameters, in a fixed order."""
    formulas = [learnt.formula for learnt in fit.spec.components.values()]
    formulas += fit.spec.description.effects
    found = [each for formula in formulas for each in formula.expressions.values()]
    return sorted(found, key=lambda each: (each.component, spelling(each.name)))


def _numbers(expression: Expression) -> Array:
    """List the numbers that a factor has learnt, or has taken from the caller."""
    writer = RecordWriter()
    return stored_numbers(writer.write(expression), writer.arrays)


def _is_close(one: Array, other: Array) -> bool:
    size = np.abs(one[np.isfinite(one)]).max(initial=0.0)
    return one.shape == other.shape and np.allclose(
        one, other, 1e-7, 1e-10 * size, equal_nan=True
    )

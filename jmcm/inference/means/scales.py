"""The scales on which marginal means and their contrasts are reported, and their names."""

import ast
from dataclasses import replace

import numpy as np
from scipy import special

from jmcm.formula.response import ResponseTransform, response_transform
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.scale import Scale
from jmcm.observations.margins.links import link_name
from jmcm.observations.traits import Feature
from jmcm.structures.correlation.base import DecayingCorrelation
from jmcm.structures.correlation.independence import Independence
from jmcm.typing import Array

#: The components that describe the covariance of the responses themselves.
TOTALS = SD, CORRELATION = "sd", "correlation"
#: The degrees of freedom up to which a t's sample variance is far from its true one.
HEAVY_TAILS = 4.0
MEASURES = ("difference", "ratio", "odds_ratio")


def check_no_term(component: str, term: str | None) -> None:
    """Refuse a term of a total, which is no formula."""
    if component in TOTALS and term is not None:
        raise ValueError(
            f"component={component!r} is not a formula, so it takes no term=."
        )


def total_scale(estimates: Estimates, component: str) -> tuple[Scale, str]:
    """Return the map from a total's logarithm or Fisher's z, and the name of that total."""
    name = "standard deviation" if component == SD else "correlation"
    if estimates.observation.has_response_covariance:
        name = f"{name} of {estimates.response_name}"
        name += " before censoring" * estimates.is_censored
    elif Feature.QUASI in estimates.problem.features:
        name = f"{name} of the Pearson residuals"
    else:
        name = f"latent {name}"
    if component == SD:
        return Scale(np.exp, np.exp), name
    least = 0.0 if _is_never_negative(estimates) else -1.0
    return Scale(np.tanh, tanh_slope, (least, 1.0)), name


def _is_never_negative(estimates: Estimates) -> bool:
    """Return True if the model allows no two responses a negative correlation."""
    description = estimates.spec.description
    levels = filter(None, [description.random, description.cluster_random])
    has_slopes = any(set(each.formula.columns) - set(each.by) for each in levels)
    is_decaying = isinstance(
        estimates.structure.plain, DecayingCorrelation | Independence
    )
    return is_decaying and not (has_slopes or estimates.spec.labels)


def linear_scale(estimates: Estimates, component: str) -> tuple[Scale, str]:
    """Return the scale of the linear predictor, and the name of what it measures."""
    scale = Scale.of(estimates.problem.model, component, linear=True)
    return scale, _quantity(estimates, component, estimates.variance_meaning)


def _quantity(estimates: Estimates, component: str, variance: str) -> str:
    """Name what a component measures, given the name to use for the variance."""
    link = estimates.problem.model.link
    name = {
        "mean": estimates.outcome_name,
        "variance": variance,
        "dependence": estimates.structure.sample_meaning,
    }[component]
    if component == "mean" and link is not None:
        name += f", {link_name(link)} link"
    if component == "dependence" and estimates.is_latent:
        name = f"latent {name}"
    if estimates.describes_residuals(component):
        name += " of the residuals"
    return name


def response_scale(estimates: Estimates, component: str) -> tuple[Scale, str, str]:
    """Return the map to the response's scale, what its values are, and what they are of."""
    if component in TOTALS:
        scale, name = total_scale(estimates, component)
        return scale, "Standard deviations" if component == SD else "Correlations", name
    scale = Scale.of(estimates.problem.model, component, False)
    if component != "mean":
        return (
            scale,
            "Marginal means",
            _quantity(estimates, component, estimates.variance_name),
        )
    transform = _transform(estimates)
    if transform is None:
        return scale, estimates.observation.means_name, estimates.outcome_name
    is_geometric = (
        transform.base and not transform.shift and estimates.problem.model.link is None
    )
    kind = "Geometric means" if is_geometric else "Back-transformed means"
    return scale.then(transform.inverse, transform.inverse_deriv), kind, transform.name


def is_curved(estimates: Estimates, component: str) -> bool:
    """Return True if a component's linear predictor is not on the response's scale."""
    if component != "mean":
        return component == "variance"
    responses = estimates.spec.description.responses
    expressions = (
        responses.expressions
        if responses
        else [estimates.spec.description.mean.response]
    )
    return estimates.problem.model.link is not None or any(
        each is not None and not isinstance(each.tree, ast.Name) for each in expressions
    )


def ratio_names(estimates: Estimates) -> dict[str, str]:
    """Name the exponential of a difference, under each link that makes it a ratio."""
    observation = estimates.observation
    # An ordinal model subtracts its predictor, so its ratio would be a hazard's reciprocal.
    hazards = {"cloglog": "Hazard ratios"} if observation.is_binomial else {}
    return {**hazards, **observation.ratio_names}


def ratio_scale(
    estimates: Estimates, component: str, *, of_slopes: bool = False
) -> tuple[Scale, str, str]:
    """Do the same for contrasts, which become ratios if they are differences of logarithms."""
    link = estimates.problem.model.link
    name = _quantity(estimates, component, estimates.variance_name)
    transform = _transform(estimates) if component == "mean" else None
    if component == "variance":
        return Scale(np.exp, np.exp), "Ratios", name
    if component == "dependence" or (link is None and transform is None):
        return Scale(), "Contrasts", name
    if transform is None and (kind := ratio_names(estimates).get(link_name(link))):
        return Scale(np.exp, np.exp), kind, estimates.outcome_name
    if transform is not None and transform.base and link is None:
        unshifted = replace(transform, shift=0.0)
        scale = Scale(unshifted.inverse, unshifted.inverse_deriv)
        return scale, "Ratios of geometric means", transform.shifted_name
    what = estimates.response_name if transform else f"the {type(link).__name__} link"
    if of_slopes:
        raise ValueError(
            f"Slopes on the scale of {what} have no one value on the response's scale. "
            "Contrast the means at two values of the variable instead."
        )
    raise ValueError(
        f"A difference on the scale of {what} has no counterpart on the response's. Only a "
        "difference of logarithms does, as a ratio. To compare the back-transformed "
        "means, use response_scale().contrast(), or response_scale(measure='ratio')."
    )


def measure_scale(
    estimates: Estimates, component: str, measure: str, linear: Array
) -> Scale:
    """Map the linear predictor to the scale on which a measure is a difference."""
    scale = response_scale(estimates, component)[0]
    if measure == "difference":
        return scale
    if component == CORRELATION:
        raise ValueError(
            "Correlations are compared by their differences, and not by ratios."
        )
    means, is_odds = scale.function(linear), measure == "odds_ratio"
    if (
        is_odds
        and scale.limits != (0, 1)
        and link_name(estimates.problem.model.link) != "logit"
    ):
        raise ValueError(
            "An odds ratio compares probabilities, so it needs family='binomial'."
        )
    if (means <= 0).any() or (is_odds and (means >= 1).any()):
        raise ValueError(
            f"measure={measure!r} needs means "
            f"{'between 0 and 1' if is_odds else 'above 0'}, and these run from "
            f"{np.nanmin(means):.4g} to {np.nanmax(means):.4g}. Use 'difference'."
        )
    if is_odds:
        return scale.then(special.logit, lambda share: 1 / (share * (1 - share)))
    return scale.then(np.log, np.reciprocal)


def _transform(estimates: Estimates) -> ResponseTransform | None:
    response = estimates.spec.description.mean.response
    return (
        response_transform(response)
        if response and not estimates.spec.outcomes
        else None
    )


def tanh_slope(values: Array) -> Array:
    """Return the derivative of tanh."""
    return np.cosh(values) ** -2.0

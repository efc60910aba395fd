"""From a compiled model and the arguments of ``fit`` to estimates.

`fit_model` checks the arguments, and `_estimate` makes one fit. A model that has difference
orders or an envelope to choose is fitted several times.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from numbers import Real
from typing import Any, cast

import numpy as np

from jmcm.arguments import check_choice, check_count, folded, listing
from jmcm.core.panel import Panel
from jmcm.data.visits import Visits
from jmcm.design.compiler import with_orders
from jmcm.design.design import Design
from jmcm.design.spec import Orders
from jmcm.exceptions import FitError, UnidentifiedError
from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import read_smoothing, tune_orders
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.registry import get_estimator
from jmcm.model.compiled import CompiledModel
from jmcm.model.decay import fit_with_decay
from jmcm.observations.random_scale import RandomScale
from jmcm.solvers.centring import Centring
from jmcm.solvers.independence import SeparationError
from jmcm.solvers.likelihood.identification import ON_ABSORBED_EFFECTS, absorbed_effects
from jmcm.solvers.methods import METHODS, Procedure, choose_method
from jmcm.solvers.solution import NO_HINTS, Controls, Hints
from jmcm.solvers.trace import show_ending, tracing
from jmcm.structures.registry import equivalent
from jmcm.typing import Array, Params

_MOST_STARTS = 10_000
_INSTEAD = {
    "re_formula": "Here it is called random=.",
    "exog_re": "Here it is called random=.",
    "vc_formula": "For a second level, write a term such as (1 | centre/id).",
    "reml": "It belongs to the fit: write fit(reml=True), or fit(method='reml').",
    "offset": "Write offset(x) as a term of the formula.",
    "exposure": "Write offset(log(x)) as a term of the formula.",
}


def fit_model(
    model: CompiledModel,
    method: str | None = None,
    cov_type: str = "robust",
    start_params: Params | None = None,
    maxiter: int = Controls.maxiter,
    tol: float = Controls.tol,
    information: str | None = None,
    starts: int | None = None,
    explores: bool = True,
    hints: Hints = NO_HINTS,
    disp: bool = False,
    **options: Any,
) -> Estimates:
    """Check the arguments and fit the model, without issuing the fit's warnings.

    Unless it `explores`, the solver does not look for a higher maximum than its first.
    """
    method = _with_reml(folded(method), options.pop("reml", None))
    model = model.for_method(method)
    refuse_foreign(options)
    options = {k: folded(v) for k, v in options.items() if v is not None}
    design, information = model.design, folded(information)
    if design.spec.description.mean.response is None:
        raise ValueError("The formula has no response to fit. Write it as 'y ~ ...'.")
    method = choose_method(model.problem, folded(method), options)
    if METHODS[method].is_restricted and (absorbed := absorbed_effects(model.problem)):
        raise UnidentifiedError(f"{absorbed} {ON_ABSORBED_EFFECTS}")
    estimator = get_estimator(folded(cov_type))
    if information is not None:
        check_choice("information", information, ("expected", "observed"))
    estimator.check(method, model.problem)
    is_observed = estimator.uses_observed(method, model.problem, information)
    if not isinstance(tol, Real) or not tol > 0:
        raise ValueError(f"tol must be a positive number; got {tol!r}.")
    if "orders" in options and start_params is not None:
        raise ValueError("start_params would be ignored: orders= changes the basis.")
    start = None
    if start_params is not None:
        start = model.parametrization.read(start_params, "start_params")
    if starts is not None:
        starts = _checked_starts(starts, method, model)
    explores &= not METHODS[method].is_smoother
    controls = Controls(
        start, check_count("maxiter", maxiter, 0), tol, starts if explores else 0, hints
    )
    orders = options.pop("orders", None)
    procedure = Procedure(method, controls, options)
    estimate = partial(_estimate, procedure, estimator, is_observed)
    with tracing(bool(disp)):
        if orders is not None:
            return _choose_orders(model, orders, estimate)
        if design.spec.envelopes:
            return fit_with_decay(model, estimate, keeps_orders=False)
        return estimate(model)


def _estimate(
    procedure: Procedure, estimator: Estimator, is_observed: bool, model: CompiledModel
) -> Estimates:
    """Make one fit: solve for the parameters, and then find their standard errors."""
    design = model.design
    if "smoothing" in procedure.options:
        procedure = _with_smoothing(procedure, design)

    centring = Centring.of(model.problem)
    try:
        centred = procedure.solve(centring)
    except SeparationError as error:
        raise _separation_error(design, centring.leave_mean(error.direction)) from None
    show_ending(centred.ending.n_iter, centred.failure)
    if centred.failure and isinstance(model.problem.model.observation, RandomScale):
        _check_subjects_vary(design)

    # The root of the covariance survives the change of basis with more digits than its inverse.
    uncertainty = estimator.uncertainty(
        centred, design, is_observed
    ).without_directions(centred.ending.flat)
    solution = centring.restore(centred)
    return Estimates(
        design,
        model.problem if solution.ending.resolution is None else solution.problem,
        model.parametrization,
        procedure,
        solution,
        replace(uncertainty, model_root=centring.leave(uncertainty.model_root)),
        estimator.name,
    )


def _choose_orders(
    model: CompiledModel, orders: Any, estimate: Callable[[CompiledModel], Estimates]
) -> Estimates:
    """Fit the model with each choice of difference orders, and keep the best."""

    def fit(chosen: Orders) -> Estimates:
        design = with_orders(model.design, chosen)
        candidate = CompiledModel.of(model.parts._replace(design=design))
        if design.spec.envelopes:
            return fit_with_decay(candidate, estimate, keeps_orders=True)
        return estimate(candidate)

    return tune_orders(model.design.spec.difference_orders, orders, fit)


def _with_reml(method: str | None, reml: object) -> str | None:
    """Read statsmodels' ``reml=``, which is another way to name the method."""
    if reml is None:
        return method
    if not isinstance(reml, bool | np.bool_):
        raise ValueError(f"reml must be True or False; got {reml!r}.")
    if method in METHODS and METHODS[method].is_restricted != reml:
        raise ValueError(
            f"reml={reml} contradicts method={method!r}. Give only one of them."
        )
    return method or ("reml" if reml else None)


def _checked_starts(starts: int, method: str, model: CompiledModel) -> int:
    if not METHODS[method].can_search(model.problem):
        raise FitError(
            "starts= would be ignored. It searches for the highest maximum of a likelihood, "
            "which is done only for a normal or t response without smooth terms or dropout=. "
            "Try start_params."
        )
    if check_count("starts", starts, 1) > _MOST_STARTS:
        raise ValueError(f"starts can be at most {_MOST_STARTS}; got {starts}.")
    return int(starts)


def _with_smoothing(procedure: Procedure, design: Design) -> Procedure:
    """Read ``smoothing=`` as one value for each penalty, NaN where it is to be chosen."""
    options = procedure.options
    smoothing = read_smoothing(cast(Params, options["smoothing"]), design)
    if "criterion" in options and not np.isnan(smoothing).any():
        raise FitError(
            "The option criterion would be ignored, as smoothing= fixes every "
            "smoothing parameter. Leave one of them out."
        )
    return replace(procedure, options={**options, "smoothing": smoothing})


def _check_subjects_vary(design: Design) -> None:
    """Name the subjects who left the likelihood of a random scale without a maximum.

    A few tied rows can leave a sound local maximum, so the fit is tried first.
    """
    found = chain(*design.visits.collect(_constant_subjects, design.panels))
    if labels := [label for _, label in sorted(found, key=lambda each: -each[0])]:
        raise FitError(
            f"The response never varies within {len(labels):,} of the subjects: "
            f"{listing(labels, 4)}. With a random effect in the variance, such a subject's "
            "variance tends to zero and the likelihood has no maximum. Leave those subjects "
            "out, or drop the random effect from the variance formula."
        )


def _constant_subjects(visits: Visits, panel: Panel) -> list[tuple[int, Hashable]]:
    """List the size and the label of each subject whose rows repeat one response."""
    (subjects,) = np.nonzero(~panel.varies(panel.response) & (panel.sizes > 1))
    return list(zip(panel.sizes[subjects], visits.table.labels[subjects], strict=True))


def _separation_error(design: Design, direction: Array) -> FitError:
    mean = design.spec.components["mean"]
    # Each column's share in the divergence, without the constant that the intercept takes.
    sizes = np.abs(mean.conditioner @ direction) * np.linalg.norm(mean.triangle, axis=0)
    sizes *= np.array(mean.terms) != "Intercept"
    terms = dict.fromkeys(compress(mean.terms, sizes > 0.1 * sizes.max()))
    return FitError(
        f"The responses are separated by {listing(terms)} in the mean: in some rows that "
        f"this picks out, {design.spec.description.mean.text.partition('~')[0].strip()} is "
        "always at one end of its range, so the coefficient has no finite estimate. Merge "
        "levels, drop the term, or leave those rows out."
    )


def refuse_foreign(arguments: Mapping[str, object]) -> None:
    """Refuse any of statsmodels' arguments, naming its counterpart."""
    for name, value in arguments.items():
        if name in _INSTEAD or name == "cov_struct":
            raise ValueError(
                f"There is no {name}=. {_INSTEAD.get(name) or equivalent(value)}"
            )

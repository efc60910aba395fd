"""The path of a selection of terms, and the choice of a point on it."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from jmcm.arguments import caller_level, check_choice, folded, listing
from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.exceptions import FIT_FAILURES, FitError
from jmcm.inference.criteria import Measures, criterion, measures
from jmcm.inference.diagnostics.error_notes import has_rare_events
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.registry import get_estimator
from jmcm.model.call import write_call
from jmcm.model.compiled import CompiledModel
from jmcm.model.fitting import fit_model
from jmcm.model.regularized.terms import (
    Candidate,
    has_interactions,
    list_candidates,
    with_main_effects,
    without_terms,
)
from jmcm.resampling.replicates import run_jobs
from jmcm.results.regularized import Path
from jmcm.solvers.methods import METHODS
from jmcm.solvers.regularized.maximum import Shrunken, penalized_maximum
from jmcm.solvers.regularized.penalties import PENALTIES, Lasso
from jmcm.solvers.regularized.quadratic import Quadratic, Sizes
from jmcm.solvers.solution import Hints
from jmcm.typing import Array

_REFIT_TOL = 1e-7  # ample for a criterion
# Attempts at a true maximum that selects the terms that its approximation did.
_MOST_ATTEMPTS = 8
# The quadratic approximation gives a start only if it loses less than this for each row.
_MOST_LOSS = 0.1
_GAUSSIAN_MEASURES = ["llf_no_constant", "bic_per_subject"]


def select_terms(
    model: CompiledModel,
    penalty: str,
    alpha: float | None,
    keep: str | Iterable[str],
    by: str,
    method: str | None,
    cov_type: str,
    n_jobs: int | None,
) -> tuple[Path, Estimates]:
    """Check the arguments of ``fit_regularized``. Return the path and the refit."""
    if model.design.spec.labels:
        raise several_responses_error(
            "fit_regularized()",
            "it would keep or drop a term for all of them at once. Use fit().test_terms(), or "
            "select the terms of each response on its own.",
        )
    check_choice("penalty", folded(penalty), PENALTIES)
    _check_request(model, alpha, folded(method))
    model = model.for_method(folded(method))
    by = criterion(by, model.problem)
    candidates = list_candidates(model, keep)
    estimator = get_estimator(folded(cov_type))
    search = _Search.of(model, candidates, method, PENALTIES[folded(penalty)])
    estimator.check(search.full.procedure.method, model.problem)
    has_mean_terms = any(each.name.startswith("mean.") for each in candidates)
    if (
        by.startswith("pseudo")
        and has_mean_terms
        and alpha is None
        and has_rare_events(search.full)
    ):
        warnings.warn(
            "With events this rare the pseudo-BIC keeps many false terms of the mean. Select "
            "them by a likelihood, with method='ml'.",
            EstimationWarning,
            stacklevel=caller_level(),
        )

    alphas = (
        search.quadratic.alphas(search.kind) if alpha is None else np.array([alpha])
    )
    approximate = list(map(search.approximate, alphas))
    points, rows, place, exact = _choose(search, alphas, approximate.copy(), by, n_jobs)
    chosen = points[place]
    selected = without_terms(model, search.removed(chosen))
    refit = fit_model(selected, method, cov_type)
    refit = replace(refit, solution=refit.solution.ended(selected_by=search.kind.title))

    names = [each.name for each in candidates]
    lists = [tuple(compress(names, point.sizes > 0)) for point in points]
    table = pd.DataFrame(
        {"alpha": alphas, "n_selected": map(len, lists), "selected": lists}
    )
    table = table.join(pd.DataFrame(rows).drop(columns=_GAUSSIAN_MEASURES))
    table["exact"] = table.index.isin(exact) | search.full.is_by_equations
    params = pd.Series(
        model.parametrization.report(chosen.params)[0], model.parametrization.names
    )
    for name in compress(names, chosen.sizes == 0):
        params.iloc[model.parametrization.terms[name]] = 0.0
    still_read = selected.design.spec.description.all_columns
    unread = [
        c for c in model.design.spec.description.all_columns if c not in still_read
    ]
    options = {"method": method} if method else {}
    options |= {"cov_type": cov_type} if cov_type != "robust" else {}
    path = Path(
        table=table,
        sizes=pd.DataFrame([point.sizes for point in approximate], columns=names),
        place=place,
        params=params,
        converged=chosen.converged,
        penalty=search.kind.title,
        criterion=by if alpha is None else None,
        terms={name: model.parametrization.terms[name] for name in names},
        has_interactions=has_interactions(model, candidates),
        call=write_call(selected, options, unread),
        held=tuple(compress(model.parametrization.names, search.full.on_boundary)),
    )
    return path, refit


def _check_request(model: CompiledModel, alpha: object, method: str | None) -> None:
    is_number = isinstance(alpha, Real) and not isinstance(alpha, bool)
    if alpha is not None and not (is_number and 0 <= float(alpha) < math.inf):  # type: ignore[arg-type]
        raise ValueError(
            f"alpha must be one finite number that is not negative; got {alpha!r}."
        )
    if method in METHODS and METHODS[method].is_restricted:
        raise ValueError(
            "Terms cannot be selected by REML, whose likelihoods cannot be compared between "
            "different means. Select by maximum likelihood, and then use "
            "refit().model.fit('reml')."
        )
    if model.problem.windows:
        raise ValueError(
            "Terms cannot be selected beside a kernel() term, whose curve has no parameters "
            "and so no information. Use ps() or spline() in place of kernel()."
        )


@dataclass(frozen=True)
class _Search:
    """The full model and its fit, from which the points of a path are found and scored."""

    model: CompiledModel
    candidates: Sequence[Candidate]
    kind: type[Lasso]
    full: Estimates
    quadratic: Quadratic

    @classmethod
    def of(
        cls,
        model: CompiledModel,
        candidates: Sequence[Candidate],
        method: str | None,
        kind: type[Lasso],
    ) -> Self:
        full = fit_model(model, method)
        places = [model.parametrization.terms[each.name] for each in candidates]
        root = _root_of_covariance(full, np.concatenate(places))
        contrasts = [full.jacobian[each] for each in places]
        sizes = Sizes.of(contrasts, root, model.design.stats.n_subjects)
        return cls(
            model, candidates, kind, full, Quadratic(sizes, full.solution.params, root)
        )

    def penalty(self, alpha: float) -> Lasso:
        return self.kind(
            alpha, self.quadratic.sizes.lengths(self.quadratic.unpenalized)
        )

    def approximate(self, alpha: float) -> Shrunken:
        quadratic = self.quadratic
        coordinates = quadratic.maximize(self.penalty(alpha), quadratic.unpenalized)
        return Shrunken(
            quadratic.params(coordinates), quadratic.sizes.lengths(coordinates)
        )

    def exact(self, alpha: float) -> Shrunken:
        if self.full.is_by_equations:  # which have nothing else to maximize
            return self.approximate(alpha)
        return penalized_maximum(
            self.full.solution, self.quadratic, self.penalty(alpha)
        )

    def removed(self, point: Shrunken) -> frozenset[Candidate]:
        """Return the terms that the refit of a point leaves out."""
        staying = with_main_effects(self.model, self.candidates, point.sizes > 0)
        return frozenset(self.candidates).difference(staying)

    def score(self, removed: frozenset[Candidate]) -> Measures:
        """Refit the model without some terms, from a warm start or else from the usual one."""
        if not removed:
            return measures(self.full)
        method = self.full.procedure.method
        row = dict.fromkeys(measures(self.full), math.nan) | {"converged": False}
        try:
            model = without_terms(self.model, removed)
            for options in (self._warm_start(model, removed), {}):
                try:
                    row = measures(fit_model(model, method, tol=_REFIT_TOL, **options))
                except FIT_FAILURES:
                    continue
                if row["converged"]:
                    break
        except FitError:  # such as a formula with nothing left in it
            pass
        return row

    def _warm_start(
        self, model: CompiledModel, removed: frozenset[Candidate]
    ) -> dict[str, Any]:
        """Start from the maximum of the quadratic approximation without some terms."""
        whole, own = self.model.parametrization, model.parametrization
        if self.full.method.is_smoother or not set(own.names) <= set(whole.names):
            return {}  # the columns that are left have changed
        is_removed = np.array([each in removed for each in self.candidates])
        places = pd.Index(whole.names).get_indexer(pd.Index(own.names))
        params, loss = self.quadratic.without(is_removed)
        if loss > _MOST_LOSS * model.design.stats.n_rows:
            return {}  # from so far off, a fit could end at a poor maximum
        start = whole.report(params)[0][places]
        # Outside the formulas, the approximation could overstep a bound.
        in_formula = np.array(
            [n.partition(".")[0] in own.spec.components for n in own.names]
        )
        start = np.where(in_formula, start, self.full.values[places])
        options = {"start_params": start, "explores": False}
        if not self.full.is_by_equations and model.problem.model.is_direct:
            options["hints"] = Hints(information=self._information_of(model, places))
        return options

    def _information_of(self, model: CompiledModel, places: Array) -> Array:
        """Carry the information for the covariance over to the basis of a smaller model."""
        whole, own = self.model.parametrization, model.parametrization
        change = np.eye(len(whole.names))[:, places]
        for name, learnt in own.spec.components.items():
            block = whole.slice_of(name), own.slice_of(name)
            conditioner = whole.spec.components[name].conditioner
            change[block] = np.linalg.solve(
                conditioner, change[block] @ learnt.conditioner
            )
        change = change[:, own.slice_of("mean").stop :]
        return change.T @ self.full.solution.score_sums.information @ change


def _root_of_covariance(full: Estimates, places: Array) -> Array:
    """Return a root of the covariance that measures the terms, refusing an unsound one."""
    advice = (
        "Selection starts from the fit of every term, so offer fewer or simpler terms."
    )
    if not full.converged:
        raise FitError(
            f"The full model cannot be fitted: {full.solution.failure.rstrip('.')}. {advice}"  # type: ignore[union-attr]
        )
    root = full.uncertainty.model_root
    if full.is_by_equations:
        root = root @ full.uncertainty.correction
    if unknown := [full.parametrization.names[k] for k in places if not full.sd[k] > 0]:
        raise FitError(
            f"The full model cannot be fitted: {listing(unknown)} have no finite estimate "
            f"and standard error. {advice}"
        )
    if full.is_by_equations and len(places) >= (n_units := full.design.stats.n_units):
        raise FitError(
            f"The robust covariance of {len(places)} penalized coefficients is singular with "
            f"{n_units} subjects or clusters. {advice}"
        )
    return root


def _choose(
    search: _Search, alphas: Array, points: list[Shrunken], by: str, n_jobs: int | None
) -> tuple[list[Shrunken], list[Measures], int, list[int]]:
    """Return each point of the path, the measures of its refit, and the place of the best.

    Only the best point is iterated to the true maximum. If that selects other terms, the
    choice is made again. The places of all such points are returned last. The largest of the
    `alphas` may be raised.
    """
    scores: dict[frozenset[Candidate], Measures] = {}
    exact: list[int] = []
    while True:
        sets = list(map(search.removed, points))
        fresh = [each for each in dict.fromkeys(sets) if each not in scores]
        found = run_jobs(
            partial(_Search.score, search), fresh, n_jobs, "fit_regularized"
        )
        scores.update(zip(fresh, found, strict=True))
        rows = [scores[each] for each in sets]
        allowed = exact if len(exact) == _MOST_ATTEMPTS else range(len(alphas))
        ranks = {k: rows[k][by] if rows[k]["converged"] else math.inf for k in allowed}
        best = [k for k, rank in ranks.items() if rank == min(ranks.values())]
        if settled := [k for k in best if k in exact]:
            return points, rows, settled[0], exact
        # The ends of a run of equal selections are where a term is about to enter or leave.
        place = best[len(best) // 2]
        points[place] = search.exact(alphas[place])
        # The largest α must remove every term, or the path would lose the model with none.
        for _ in range(_MOST_ATTEMPTS if place == 0 and len(alphas) > 1 else 0):
            if not points[0].sizes.any():
                break
            alphas[0] *= 2
            points[0] = search.exact(alphas[0])
        exact.append(place)

"""Whether the data can tell the random effects from the rest of the covariance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from jmcm.arguments import listing
from jmcm.core.panel import Panel
from jmcm.exceptions import UnidentifiedError
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem, add_up
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.grouped import ungrouped
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array

_UNIDENTIFIED = 1e-11  # the share of a direction's information that the others leave it

ON_ABSORBED_EFFECTS = "Keep either the fixed or the random effects."


def check_random_effects(problem: Problem) -> None:
    """Refuse random effects whose variances the other parameters can reproduce.

    The information is taken at an arbitrary point, since at a special one, such as a
    constant variance, it can be singular although the model is identified.
    """
    model, start = problem.model, Start.of(problem)
    box, rng = start.searches(problem)[-1], np.random.default_rng(0)
    params = box.starts[len(box.starts) // 3].copy()
    for name, size in (
        ("variance", 0.3),
        ("dependence", 0.3 / problem.stats.most_rows),
    ):
        shifts = (
            rng.uniform(0.5, 1, model.widths[name]) / max(model.widths[name], 1) ** 0.5
        )
        params[model.slices[name]] += size * shifts
    params = np.where(
        (box.lower < params) & (params < box.upper), params, box.starts[0]
    )
    try:
        with np.errstate(all="ignore"):
            information = objective_of(problem, start).curvature(params)
    except np.linalg.LinAlgError:
        return  # the fit itself reports a singular information
    if not np.isfinite(information).all():
        return

    scale = np.sqrt(np.maximum(information.diagonal(), np.finfo(float).tiny))
    unit = information / scale / scale[:, None]
    for block, effects in (("random", model.random), ("cluster", model.cluster)):
        if effects is not None:
            _check_block(problem, effects, model.slices[block], params, unit, scale)


def _check_block(
    problem: Problem,
    effects: RandomEffects,
    own: slice,
    params: Array,
    unit: Array,
    scale: Array,
) -> None:
    """Refuse one level's effects, given the information scaled to a unit diagonal."""
    model = problem.model
    others = np.arange(model.widths["mean"], own.start)
    others = others[~problem.penalties[:, others].any(axis=0)]
    explained = np.linalg.lstsq(unit[np.ix_(others, others)], unit[others, own], 1e-13)[
        0
    ]
    values, vectors = np.linalg.eigh(unit[own, own] - unit[own, others] @ explained)
    if values[0] > _UNIDENTIFIED:
        return
    lost = (vectors[:, values <= _UNIDENTIFIED] / scale[own, None]).T
    change = effects.conditioner
    changes = change @ np.tensordot(lost, effects.changes(params[own]), 1) @ change.T
    lengths = np.linalg.norm(change, axis=1)
    sizes = (np.abs(changes) / np.outer(lengths, lengths)).max(axis=(0, 1))
    names = compress(effects.names, sizes > 1e-4 * sizes.max())
    whose = "clusters' " * (effects is model.cluster)
    raise UnidentifiedError(
        f"The {whose}random effects {listing(names)} are not identified beside structure="
        f"{model.structure.name!r}: the other covariance parameters can reproduce theirs. "
        "Drop them, or simplify the structure or the variance."
    )


def absorbed_effects(problem: Problem) -> str | None:
    """Describe any variance whose effects the mean's own columns reproduce."""
    model, stats = problem.model, problem.stats
    is_free = problem.penalties[:, model.slices["mean"]].sum(axis=0) == 0
    levels: list[tuple[str, str | None, Sequence[str], int]] = [
        (
            "subject",
            "random",
            model.random.names if model.random else (),
            stats.n_subjects,
        ),
        (
            "cluster",
            "cluster_random",
            model.cluster.names if model.cluster else (),
            stats.n_clusters,
        ),
    ]
    if isinstance(ungrouped(model.structure), Exchangeable):
        levels.append(("subject", None, ["Intercept"], stats.n_subjects))
    for whose, design, names, n_groups in levels:
        if not names or n_groups > is_free.sum():
            continue
        effects = model.cluster if whose == "cluster" else model.random
        change = np.linalg.inv(effects.conditioner) if design and effects else np.eye(1)
        parts = problem.panels.collect(
            partial(_projections, whose, design, change, is_free)
        )
        explained, total = add_up(parts)
        is_absorbed = explained / stats.n_rows > (1 - 1e-8) * total
        if is_absorbed.any():
            what = (
                f"variance of the {whose}s' random {listing(compress(names, is_absorbed))}"
                if design
                else "exchangeable correlation"
            )
            return (
                f"The {what} cannot be estimated, because the terms of the mean already give "
                f"each {whose} its own effect."
            )
    return None


def _projections(
    whose: str, design: str | None, change: Array, is_free: Array, panel: Panel
) -> tuple[Array, Array]:
    """Sum the squares of each effect's columns, in the span of the mean and in all."""
    effects = (
        np.ones((len(panel.time), 1))
        if design is None
        else getattr(panel, design) @ change
    )
    grouped = panel if whose == "cluster" else replace(panel, cluster=None)
    mean = panel.mean.linear[
        :, is_free
    ].T  # whose columns are orthogonal, with a mean square of 1
    explained = [
        np.sum(grouped.sum_by_unit(mean * column) ** 2) for column in effects.T
    ]
    return np.array(explained), np.sum(effects**2, axis=0)

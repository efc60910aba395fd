"""Whether the data can tell the random effects from the rest of the covariance."""

from itertools import compress

import numpy as np

from jmcm.arguments import listing
from jmcm.exceptions import UnidentifiedError
from jmcm.solvers.equations import expected_information
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array

_UNIDENTIFIED = 1e-11  # the share of a direction's information that the others leave it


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
        information = expected_information(problem, params)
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

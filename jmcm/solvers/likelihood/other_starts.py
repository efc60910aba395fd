"""Signs that a likelihood may have several maxima, and starts from which to look for them.

Several maxima arise when two parts of a model can explain the same thing. A covariance can
absorb the bias of a mean that is too simple, and random effects compete with a formula for
the dependence.
"""

from collections.abc import Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.solvers.likelihood.moment_start import from_moments
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.response_model import ResponseModel
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

_LEAST_STARTS, _MOST_STARTS = 3, 16
# Random effects beside a formula have many maxima, in small basins.
_MOST_WITH_EFFECTS = 48
_BUDGET = 600  # the starts for a panel are this over the square root of its rows
_FEW_SUBJECTS, _MANY_SUBJECTS, _FEW_ROWS = 25, 100, 200
# The sizes that signal a risk, as shares of the residuals' standard deviation. They double
# with many subjects, whose likelihood has fewer accidents.
_FAR_MOVE, _POOR_FIT = 0.3, 0.25
_SHARE_WITH_LINK = 0.3
_SEED = 0

# How far a random start scatters the mean, in residual standard deviations; the log variance;
# and the other blocks, on a scale where 1 is wide.
_SCATTERS = (
    (0.0, 0.0, 0.25),
    (1.5, 0.0, 0.0),
    (0.0, 0.0, 1.0),
    (1.0, 0.7, 0.5),
    (0.0, 0.3, 0.5),
    (0.75, 0.5, 0.2),
)


class Candidate(NamedTuple):
    """A start, and the parameters that are held there while the others first adapt."""

    point: Array
    is_held: Array


def effort(first: Solution, start: Start) -> int:
    """Return the number of further starts that a fit calls for, which is 0 for most."""
    model, n_rows = first.problem.model, first.problem.stats.n_rows
    if model.random is not None and _has_free_dependence(model):
        most = _MOST_WITH_EFFECTS
    elif _is_at_risk(first, start):
        most = _MOST_STARTS
    else:
        return 0
    return int(np.clip(_BUDGET / np.sqrt(n_rows), _LEAST_STARTS, most))


def has_narrow_maxima(model: ResponseModel) -> bool:
    """Return True for the models whose highest maximum a search is most likely to miss."""
    has_slopes = model.random is not None and model.random.size > 1
    return has_slopes and _has_free_dependence(model)


def candidates(likelihood: Likelihood, start: Start) -> Iterator[Candidate]:
    """Yield starts without end: the nested models first, and then seeded random points."""
    box, rng = start.searches(likelihood.problem)[-1], np.random.default_rng(_SEED)
    yield from _nested(likelihood.problem.model, box.starts[0])
    for sizes in cycle(_SCATTERS):
        yield _scattered(likelihood, start, box.starts[0], sizes, rng)


def neighbours(
    likelihood: Likelihood, start: Start, maximum: Array
) -> Iterator[Candidate]:
    """Yield seeded random points about a maximum, without end."""
    rng = np.random.default_rng(_SEED)
    while True:
        yield _scattered(likelihood, start, maximum, _SCATTERS[-1], rng)


def _scattered(
    likelihood: Likelihood,
    start: Start,
    centre: Array,
    sizes: tuple[float, float, float],
    rng: np.random.Generator,
) -> Candidate:
    model, box = likelihood.problem.model, start.searches(likelihood.problem)[-1]
    in_mean, in_variance, in_blocks = sizes
    point, is_held = centre.copy(), np.zeros(len(centre), dtype=bool)
    sd = np.sqrt(start.resid_variance)
    if model.link is not None:  # the residuals are then on another scale
        sd = _SHARE_WITH_LINK * np.sqrt(start.linear_variance)
    for name, size in (("mean", in_mean * sd), ("variance", in_variance)):
        point[model.slices[name]] += size * rng.standard_normal(model.widths[name])
    for name, block in model.blocks.items():
        part = model.slices[name]
        point[part] = block.scatter(
            point[part], box.lower[part], box.upper[part], in_blocks, rng
        )
    if model.structure.owns_variances:
        point = from_moments(likelihood, point)
    # A mean that was moved alone would fall straight back to least squares.
    is_held[model.slices["mean"]] = not in_blocks
    return Candidate(point, is_held)


def _nested(model: ResponseModel, plain: Array) -> Iterator[Candidate]:
    """Yield the models without the random effects, or with a shorter formula.

    A formula keeps only its first column, or loses only its last. The conditioned columns are
    orthogonalized in order, so zeros at the end drop the user's own last columns.
    """
    places = np.arange(len(plain))
    dropped = [
        places[model.slices[name]]
        for name in ("random", "cluster")
        if name in model.slices
    ]
    formulas = ["variance"] * (not model.structure.owns_variances)
    formulas += ["dependence"] * model.structure.has_formula
    for columns in (places[model.slices[name]] for name in formulas):
        dropped += [columns[1:], *[columns[-1:]] * (len(columns) > 2)]
    for part in filter(len, dropped):
        is_held = np.isin(places, part)
        yield Candidate(np.where(is_held, 0.0, plain), is_held)


def _has_free_dependence(model: ResponseModel) -> bool:
    return model.structure.has_formula and model.widths["dependence"] > 0


def _is_at_risk(first: Solution, start: Start) -> bool:
    problem, model = first.problem, first.problem.model
    stats, sd = problem.stats, np.sqrt(start.resid_variance)
    if not model.widths["dependence"] and model.widths["variance"] <= 1:
        return False
    is_small = stats.n_subjects < _FEW_SUBJECTS or stats.n_rows < _FEW_ROWS
    if _has_free_dependence(model) and is_small:
        return True
    leniency = 1 if stats.n_subjects < _MANY_SUBJECTS else 2
    mean = model.slices["mean"]
    if model.link is None:
        # The conditioned columns have a mean square of 1, so this is in units of the response.
        move = np.linalg.norm(first.params[mean] - start.params[mean])
        if move > leniency * _FAR_MOVE * sd:
            return True
    sums, counts = problem.total_by_subject(
        _by_visit, model, first.params, stats.most_rows
    )
    explained = np.sum(sums**2 / np.maximum(counts, 1)) / sd**2 - np.count_nonzero(
        counts
    )
    return bool(explained > stats.n_rows * (leniency * _POOR_FIT) ** 2)


def _by_visit(
    batch: Batch, model: ResponseModel, params: Array, most_rows: int
) -> tuple[Array, Array]:
    """Sum and count the residuals of each subject's first row, second row and so on."""
    resid, is_row = model.residuals(batch, params)[0], batch.is_row
    sums, counts = np.zeros((2, most_rows))
    sums[: resid.shape[1]] = resid.sum(axis=(0, 2))[:most_rows]
    counts[: resid.shape[1]] = batch.n_sharing * is_row.sum(axis=(0, 2))[:most_rows]
    return sums, counts

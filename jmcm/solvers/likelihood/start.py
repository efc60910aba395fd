"""Starting values: least squares, a constant variance and no dependence."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from jmcm.core.batch import COMPONENTS, Grid
from jmcm.core.panel import Panel
from jmcm.core.stacks import contract, gram
from jmcm.core.symmetric import solve
from jmcm.exceptions import FitError
from jmcm.observations.direct import Normal
from jmcm.observations.margins.links import in_range
from jmcm.observations.model import ResponseModel
from jmcm.observations.quasi import QuasiFamily
from jmcm.observations.traits import Feature
from jmcm.solvers.independence import fit_independence
from jmcm.solvers.problem import Problem, Totals, add_up
from jmcm.structures.parameters import Search
from jmcm.typing import Array

# A standard deviation this far below the residuals', or the response, has collapsed.
_COLLAPSED = 1e-8
_EXACT_FIT = 1e-13

_DISPERSION = 0.3  # where the variance formula of a discrete response starts


@dataclass(frozen=True)
class Start:
    """The least-squares fit, and summaries of the designs that the search needs.

    Attributes
    ----------
    params : ndarray
        Of the mean and the variance.
    level : ndarray
        The variance parameters whose predictor is nearest to 1 on every row.
    constant : ndarray
        The dependence parameters whose predictor is nearest to 1 on every pair.
    average : ndarray
        The mean row of the dependence design.
    least_log_sd : float
        A fit with a log standard deviation below this has no maximum.
    linear_variance : float
        The variance of the response on the scale of the link.
    resid_variance : float
    """

    params: Array
    level: Array
    constant: Array
    average: Array
    least_log_sd: float
    linear_variance: float
    resid_variance: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Start from the observation model's choice of a model that is observed directly."""
        observation = problem.model.observation
        direct = observation.starting_model()
        if direct is observation:
            if "start" not in problem.memo:
                problem.memo["start"] = cls._of_direct(problem)
            return problem.memo["start"]
        link = problem.model.link if direct or observation.is_continuous else None
        model = replace(problem.model, link=link, observation=direct or Normal())
        start = cls._of_direct(replace(problem, model=model))
        if observation.is_continuous:
            return start
        mean = start.params[model.slices["mean"]] * (direct is not None)
        params = np.append(mean, np.log(_DISPERSION) * start.level)
        return replace(start, params=params, resid_variance=1.0, least_log_sd=-np.inf)

    @classmethod
    def _of_direct(cls, problem: Problem) -> Self:
        stats, model = problem.stats, problem.model
        centre = stats.response_sum / stats.n_rows
        if model.link is not None and not in_range(model.link, np.array([centre]))[0]:
            raise FitError(
                f"The mean response, {centre:.4g}, is outside the range of the "
                f"{type(model.link).__name__} link. Use another link."
            )
        xx, xy, xc, spread = add_up(
            problem.panels.collect(partial(_of_mean, model, centre))
        )
        zz, z1, zo, ww, w1, n_pairs = add_up(
            problem.panels.collect(partial(_of_grids, model))
        )
        # A mild penalty settles what the data leave open in a smooth's basis.
        ridge = [
            np.diag(problem.penalties[:, model.slices[c]].sum(0)) for c in COMPONENTS
        ]
        mean, variance = solve(xx + ridge[0], xy), solve(zz + ridge[1], z1)
        if isinstance(model.observation, QuasiFamily):
            mean = fit_independence(problem, mean, solve(xx + ridge[0], xc), ridge[0])
        has_formula = model.structure.has_formula
        constant = solve(ww + ridge[2], w1) if has_formula else np.zeros(0)
        squares, weighted = sum_of_squares(problem, mean)
        size = max(abs(stats.response_low), abs(stats.response_high))
        sd = np.sqrt(squares / stats.n_rows)
        least_sd = max(_COLLAPSED * sd, _EXACT_FIT * size)
        log_variance = 2 * np.log(
            max(sd, least_sd / 2) * np.sqrt(weighted / squares if squares else 1)
        )
        # Angles with an offset have no symmetry by which to choose among equal fits.
        average = (
            w1 / max(n_pairs, 1) * (Feature.DEPENDENCE_OFFSET not in problem.features)
        )
        shape = problem.scales.log_variance - solve(zz + ridge[1], zo)
        return cls(
            params=np.append(mean, log_variance * variance + shape),
            level=variance,
            constant=constant,
            average=average,
            least_log_sd=np.log(least_sd * problem.scales.ratios.min()),
            linear_variance=spread / stats.n_rows,
            resid_variance=sd**2,
        )

    def searches(self, problem: Problem) -> list[Search]:
        """Join the searches of each block into searches over all the parameters."""
        unbounded, blocks = (
            np.full(len(self.params), np.inf),
            problem.model.blocks.values(),
        )
        searches = []
        for boxes in product(
            *(b.searches(problem.stats, self.constant) for b in blocks)
        ):
            starts = (
                [block.in_units(start, self.resid_variance) for start in box.starts]
                for block, box in zip(blocks, boxes, strict=True)
            )
            points = [np.hstack([self.params, *point]) for point in product(*starts)]
            lower = np.hstack([-unbounded, *(box.lower for box in boxes)])
            upper = np.hstack([unbounded, *(box.upper for box in boxes)])
            searches.append(Search(points, lower, upper))
        return searches


def _of_mean(model: ResponseModel, centre: float, panel: Panel) -> Totals:
    """Regress the response, and its overall mean, on the mean's design."""
    target, link, design = panel.response, model.link, panel.mean.linear
    offset = np.zeros(len(target)) if panel.mean.offset is None else panel.mean.offset
    with np.errstate(all="ignore"):
        if link is not None:
            halfway = (target + centre) / 2
            target = link(np.where(in_range(link, halfway), halfway, centre))
            centre = link(np.array([centre]))[0]
        target = target - offset
        spread = np.sum((target - centre) ** 2)
        return design.T @ design, target @ design, (centre - offset) @ design, spread


def _of_grids(model: ResponseModel, panel: Panel) -> Totals:
    """Regress ones on the variance's design and on the dependence's."""
    if model.structure.has_formula or panel.attendance is not None:
        return add_up(_of_grid(model, batch.grid) for batch in panel.batches)
    # The grids then hold the rows themselves, and a fit by sums never needs the batches.
    design, offset = panel.variance.linear, panel.variance.offset
    of_offset = np.zeros(design.shape[1]) if offset is None else offset @ design
    return (
        design.T @ design,
        design.sum(axis=0),
        of_offset,
        np.zeros((0, 0)),
        np.zeros(0),
        0,
    )


def _of_grid(model: ResponseModel, grid: Grid) -> Totals:
    on_pairs = grid.dependence if model.structure.has_formula else grid.dependence[:0]
    sums = (
        gram(grid.variance),
        grid.variance.sum(axis=(1, 2)),
        contract(grid.variance, grid.predict_variance(np.zeros(len(grid.variance)))),
        gram(on_pairs),
        on_pairs.sum(axis=1),
        len(grid.pairs),
    )
    return tuple(grid.n_sharing * each for each in sums)


def sum_of_squares(problem: Problem, mean: Array) -> tuple[float, float]:
    """Sum the squared residuals, without and with their precision weights."""
    return add_up(problem.panels.collect(partial(_squares, problem.model, mean)))


def _squares(model: ResponseModel, mean: Array, panel: Panel) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        squares = model.standardize(panel.response, panel.mean.predict(mean))[0] ** 2
        total = squares.sum()
        return total, total if panel.weights is None else squares @ panel.weights

"""How often a default fit stops below the best of other starts, on the panels in JMCM_DATA.

The other starts do not come from the package's own search. They are random perturbations of
the plain start and of the default fit, which are passed as `start_params`. Each replication
draws a new set of them.

The search was tuned on the shared panels, so their rate is a best case. The manual's other
rate is for R's DNase and Orange, geepack's seizure, and nlme's Assay, Earthquake, IGF, Oats,
Quinidine, Tetracycline2 and Wheat, saved in the same form.
"""

import os
import warnings
from contextlib import suppress
from itertools import chain, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from replication import read_arguments

import jmcm
from jmcm.model.joint import compiled_form
from jmcm.results.parameters import estimates_of
from jmcm.solvers.likelihood.maxima import has_spike, is_aliased
from jmcm.solvers.likelihood.start import Start

CHAINS = [
    ("1", None),
    ("1", "1"),
    ("t", "lag"),
    ("first + t", "lag"),
    ("first + t", "lag + mid"),
    ("first + t + I(t^2)", None),
]
N_OTHERS = 20


def models(folder):
    """Yield each panel's name, its rows, and the arguments of a model and of its fit."""
    for path in sorted(Path(folder).glob("*.csv")):
        data = pd.read_csv(path)
        for structure, (variance, dependence) in product(
            ("mcd", "ma", "acd", "hpc"), CHAINS
        ):
            model = {
                "structure": structure,
                "variance": variance,
                "dependence": dependence,
            }
            yield path.stem, data, model, {}
            if (variance, dependence) in CHAINS[::2]:
                yield path.stem, data, model | {"random": "t"}, {}
        if data.t.nunique() <= 12:
            gaps = data[np.arange(len(data)) % 7 % 4 != 1]
            for structure, variance, method in product(
                ("ar", "toeplitz", "antedependence"), ("1", "C(t)"), ("ml", "reml")
            ):
                yield (
                    path.stem,
                    gaps,
                    {"structure": structure, "variance": variance},
                    {"method": method},
                )


def other_fits(model, result, options, seed):
    """Yield the log-likelihood from each random start, and whether its angles are aliased.

    Spikes are left out: there, one row's variance given the earlier rows is nearly zero.
    """
    compiled, rng = compiled_form(model), np.random.default_rng(seed)
    start, widths = Start.of(compiled.problem), compiled.problem.model.widths
    box = start.searches(compiled.problem)[-1]
    sizes = {"mean": start.resid_variance**0.5, "variance": 0.7, "dependence": 0.15}
    scale = np.repeat([sizes.get(block, 0) for block in widths], list(widths.values()))
    for k in range(N_OTHERS):
        centre = (
            estimates_of(result).solution.params
            if k % 2
            else box.starts[k % len(box.starts)]
        )
        point = centre + scale * rng.uniform(0.2, 1.2) * rng.standard_normal(len(scale))
        point = compiled.parametrization.report(
            np.clip(point, 0.95 * box.lower, 0.95 * box.upper)
        )[0]
        with suppress(ValueError):
            other = model.fit(
                start_params=point, maxiter=150, cov_type="naive", **options
            )
            end = compiled.problem, estimates_of(other).solution.params
            if other.converged and not has_spike(*end):
                yield other.llf, is_aliased(*end)


def shortfalls(name, data, arguments, options, replications):
    """Return a row for each replication, or none if the default fit does not converge."""
    warnings.simplefilter("ignore")
    try:
        model = jmcm.joint_model(
            "y ~ poly(t, 2)", data, groups="id", time="t", **arguments
        )
    except ValueError:
        return []
    result, rows = model.fit(**options), []
    for seed in range(1, 1 + replications * result.converged):
        best, aliased = max(
            [(result.llf, False), *other_fits(model, result, options, seed)]
        )
        found = {"llf": result.llf, "shortfall": best - result.llf, "aliased": aliased}
        rows.append({"seed": seed, "panel": name, **arguments, **options, **found})
    return rows


if __name__ == "__main__":
    settings = read_arguments(__doc__, 1)
    jobs = list(models(Path(os.environ["JMCM_DATA"]) / "panels"))
    found = Parallel(settings.jobs)(
        delayed(shortfalls)(*job, settings.replications) for job in jobs
    )
    table = pd.DataFrame(chain(*found))
    print(f"Of {len(jobs)} default fits, {sum(map(bool, found))} converged.")
    for seed, rows in table.groupby("seed"):
        print(f"Set {seed}: {sum(rows.shortfall > 0.1)} are beaten by more than 0.1.")
    print(table.query("shortfall > 0.1").to_string(index=False))

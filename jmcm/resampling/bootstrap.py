"""The bootstrap over subjects."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from jmcm.arguments import check_alpha, check_count, frame_as_html
from jmcm.core.memory import check_request
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.scales import TOTALS, check_no_term
from jmcm.prediction.components import Targets, find_targets
from jmcm.prediction.derived import is_derived
from jmcm.prediction.totals import Totals
from jmcm.resampling.refit import Refitter
from jmcm.resampling.replicates import WithReplacement, replicate
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data, Matrix, Seed

_REPLICATE_OVERHEAD = 200  # the Python objects of one replicate, in units of 8 bytes


class BootstrapResults:
    """Fits to resampled subjects. Made by `JointResults.bootstrap`.

    Attributes
    ----------
    replicates : DataFrame
        The parameters of each replicate that converged, indexed by its number.
    bse : Series
        Their standard deviations.
    n_failed : int
    failures : Series
        The reason for each replicate that failed, indexed by its number.
    """

    def __init__(
        self,
        estimates: Estimates,
        predictors: dict[int, Predictor],
        failures: pd.Series,
    ) -> None:
        self._estimates, self._predictors = estimates, list(predictors.values())
        parametrization = estimates.parametrization
        values = [
            parametrization.report(predictor.params)[0]
            for predictor in self._predictors
        ]
        self.replicates = pd.DataFrame(values, list(predictors), parametrization.names)
        with np.errstate(invalid="ignore"):  # ν may be infinite
            self.bse = self.replicates.std()
        self.failures, self.n_failed = failures, len(failures)

    def __repr__(self) -> str:
        table, caption = self._display()
        return f"{caption}\n{table}"

    def _repr_html_(self) -> str:
        return frame_as_html(*self._display())

    def _display(self) -> tuple[pd.DataFrame, str]:
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table.insert(0, "std err", self.bse)
        return (
            table,
            f"Bootstrap of {len(self.replicates)} replicates; {self.n_failed} failed",
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates.

        Returns
        -------
        DataFrame
        """
        return self.replicates.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        return pd.DataFrame(
            _percentiles(self.replicates, alpha).T, self.replicates.columns
        )

    def band(
        self,
        data: Data | None = None,
        *,
        component: str = "mean",
        term: str | None = None,
        linear: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return a pointwise percentile band for a fitted curve.

        Parameters
        ----------
        data, component, term, linear
            As in `JointResults.predict`.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. Several
            responses are labelled as in `PredictionResults.summary_frame`.
        """
        estimates = self._estimates
        check_no_term(component, term)
        curve: Callable[[Predictor], Array]
        if component in TOTALS:
            totals = Totals.of(estimates, data, component, linear)
            targets, curve = totals.targets, totals.values
        else:
            targets = find_targets(estimates.design, data, component, term)
            curve = partial(
                _curve, estimates, targets, component, linear or term is not None
            )
        curves = np.array(list(map(curve, self._predictors)))
        frame = pd.DataFrame(
            {"mean": targets.fill(curve(estimates.predictor))}, targets.index
        )
        # Unlike NumPy, pandas gives NaN in silence if only one replicate succeeded.
        frame["mean_se"] = targets.fill(
            pd.DataFrame(curves).std(skipna=False).to_numpy()
        )
        frame["mean_ci_lower"], frame["mean_ci_upper"] = map(
            targets.fill, _percentiles(curves, alpha)
        )
        return Unstacker.of(estimates.design, data, component).as_rows(frame)


def replicates_of(results: BootstrapResults) -> tuple[Estimates, dict[int, Predictor]]:
    """Return the fit behind a bootstrap, and each replicate by its number."""
    numbers = results.replicates.index.tolist()
    return results._estimates, dict(zip(numbers, results._predictors, strict=True))  # noqa: SLF001


def bootstrap(
    estimates: Estimates, n_boot: int, rng: Seed, n_jobs: int | None
) -> BootstrapResults:
    """Refit to units drawn with replacement."""
    # A subject drawn twice would predict itself, and mislead any choice of smoothing.
    refitter = Refitter.of(estimates, "The bootstrap", hold_smoothing=True)
    n_boot = check_count("n_boot", n_boot, 2)
    kept = _REPLICATE_OVERHEAD + 3 * len(estimates.values)
    kept += 5 * len(estimates.solution.curves) * estimates.design.stats.n_rows
    check_request(n_boot * kept, f"n_boot={n_boot:,}", "Ask for fewer replicates.")
    plan = WithReplacement.of(estimates.design.stats.n_units, n_boot, rng)
    return BootstrapResults(
        estimates, *replicate(plan, refitter, n_jobs, "bootstrap replicates")
    )


def _curve(
    estimates: Estimates,
    targets: Targets,
    component: str,
    linear: bool,
    predictor: Predictor,
) -> Array:
    values = predictor.linear(component, targets.covariates)
    if is_derived(estimates, component, linear=linear, population=False):
        return predictor.at_linear(values)
    return Scale.of(estimates.problem.model, component, linear).values(values)


def _percentiles(values: Matrix, alpha: float) -> Array:
    check_alpha(alpha)
    vast = np.finfo(float).max / 4  # ν may be infinite, and that cannot be interpolated
    limits = np.quantile(
        np.minimum(np.asarray(values), vast), [alpha / 2, 1 - alpha / 2], axis=0
    )
    return np.where(limits > 1e290, np.inf, limits)

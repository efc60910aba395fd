"""The size and the power of a two-arm trial with repeated visits and dropout."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy import special
from statsmodels.iolib.summary import Summary

from jmcm.arguments import check_alpha, check_choice, check_count
from jmcm.inference.diagnostics.remark import Remark
from jmcm.reporting.plots.axes import add_legend, get_axes
from jmcm.reporting.tables.layout import Report, TextTable, fixed, number
from jmcm.results import JointResults
from jmcm.typing import AxesLike, Matrix, Seed, Vector
from jmcm.workflow.trial_design import TrialDesign, read_design
from jmcm.workflow.trial_simulation import SimulatedPower, simulate_power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNS = {"two-sided": (1, -1), "larger": (1,), "smaller": (-1,)}
_FLATTERING = 0.01  # the excess of power over that of a t test which earns a warning


def plan_trial(
    covariance: Matrix | Sequence[Matrix] | JointResults,
    *,
    times: Vector | None = None,
    estimand: str | Vector = "last",
    retention: Vector | None = None,
    ratio: float = 1,
) -> "TrialPlan":
    """Plan a two-arm trial that will be analysed by generalized least squares.

    The information is summed over the patterns of dropout (Lu, Luo and Chen, 2008).

    Parameters
    ----------
    covariance : matrix, pair of matrices or JointResults
        Of one patient's visits. If it differs by arm, give a pair, such as
        ``[pilot.covariance(at={"arm": arm}) for arm in ("placebo", "drug")]``.
    times : sequence, optional
        The planned visits, at which a fit is evaluated. The default is the labels of a
        matrix, or the fit's schedule.
    estimand : {"last", "change", "average", "slope"} or sequence of float
        The difference between the arms in the mean at the last visit, in the last mean less the
        first, in the average mean, or in a weighted sum of the means. These have a free mean
        at each visit, and ``"slope"`` has a straight line in each arm.
    retention : sequence of float, or a pair of them, optional
        The share of the patients who are still seen at each visit. By default all are.
    ratio : float, default 1
        The size of the second arm as a multiple of the first.

    Returns
    -------
    TrialPlan

    Notes
    -----
    In an arm, a patient's expected information is Σ pₖ Xₖ'Σₖ⁻¹Xₖ, where pₖ is the share who
    are last seen at visit k, and Xₖ and Σₖ belong to the first k visits.

    References
    ----------
    Lu, Luo and Chen (2008). Sample size estimation for repeated measures analysis in
    randomized clinical trials with missing data. International Journal of Biostatistics.

    Examples
    --------
    >>> import jmcm
    >>> plan = jmcm.plan_trial([[4, 2], [2, 4]], estimand="change", retention=[1, 0.8])
    >>> round(plan.solve_power(effect=1, power=0.8), 1)
    74.6
    """
    return TrialPlan(read_design(covariance, times, estimand, retention, ratio))


class TrialPlan:
    """A planned trial. Made by `plan_trial`.

    An `effect` is the second arm's value of the estimand less the first's, in the response's
    own units. `nobs1` is the number of patients who are randomized to the first arm.
    """

    def __init__(self, design: TrialDesign) -> None:
        self._design = design

    def __repr__(self) -> str:
        return f"<TrialPlan of {len(self._design.labels)} visits, for {self._design.title}>"

    def solve_power(
        self,
        effect: float | None = None,
        nobs1: float | None = None,
        power: float | None = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
    ) -> float:
        """Solve for the one of `effect`, `nobs1` and `power` that is left out.

        Parameters
        ----------
        effect, nobs1, power : float, optional
        alpha : float, default 0.05
        alternative : {"two-sided", "larger", "smaller"}

        Returns
        -------
        float
            Unrounded, by the normal approximation.
        """
        if [effect is None, nobs1 is None, power is None].count(True) != 1:
            raise ValueError(
                "Give two of effect, nobs1 and power, and the third is solved for."
            )
        _check_test(effect, alpha, alternative)
        if nobs1 is not None and not 0 < nobs1 < np.inf:
            raise ValueError(f"nobs1 must be a positive number; got {nobs1}.")
        if power is None:
            assert effect is not None and nobs1 is not None
            return float(_power(effect / self._design.sd(nobs1), alpha, alternative))
        shift = _shift(power, alpha, alternative)
        if effect is None:
            assert nobs1 is not None
            return float(shift * self._design.sd(nobs1))
        if effect == 0:
            raise ValueError(
                "No trial can detect an effect of 0. Give the smallest that matters."
            )
        if alternative != "two-sided" and effect * shift < 0:
            raise ValueError(
                f"No trial can detect an effect of {effect} with alternative={alternative!r}."
            )
        return float((shift * self._design.sd(1) / effect) ** 2)

    def summary(
        self,
        effect: float,
        power: float = 0.8,
        alpha: float = 0.05,
        *,
        alternative: str = "two-sided",
    ) -> Summary:
        """Report whole numbers of patients, with every assumption.

        Parameters
        ----------
        effect, power, alpha, alternative
            As in `solve_power`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        design = self._design
        sizes = design.whole_sizes(
            self.solve_power(effect, None, power, alpha, alternative)
        )
        shift, completers = effect / design.sd(*sizes), sizes * design.retention[:, -1]
        achieved = _power(shift, alpha, alternative)
        facts = {
            "Estimand": f"the difference in {design.title}",
            "Effect": f"{effect:g}",
            "Test": f"{alternative}, at level {alpha:g}",
            "Power": f"{achieved:.3f}, where {power:g} was asked for",
            "Patients": f"{sizes[0]:,} and {sizes[1]:,}, or {sizes.sum():,} in all",
            "At the last visit": f"{completers[0]:,.0f} and {completers[1]:,.0f} expected",
        }
        notes: list[str | Remark] = [
            "The analysis is by generalized least squares on all attended visits. Patients who "
            "leave do so at random, and do not return. The covariance is taken as known, and "
            "the power is by the normal approximation (Lu, Luo and Chen, 2008)."
        ]
        with_t = _power(shift, alpha, alternative, max(completers.sum() - 2, 1))
        if achieved - with_t > _FLATTERING:
            notes.append(
                Remark(
                    "Warning: The arms are so small that the normal approximation flatters the "
                    f"power, which for a t test is about {with_t:.2f}.",
                    "Check it with simulate_power().",
                )
            )
        table = TextTable(
            [[f"{name}:", fact] for name, fact in facts.items()],
            "ll",
            title="Size of a two-arm trial",
        )
        return Report([table, *_assumptions(design)], notes)

    def plot_power(
        self,
        effect: float | Vector,
        nobs1: Vector | None = None,
        *,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw the power against the size of the first arm.

        Parameters
        ----------
        effect : float or sequence of float
            Each has a curve.
        nobs1 : sequence of float, optional
            By default, sizes up to that at which the smallest effect has a power of 0.95.
        alpha, alternative
            As in `solve_power`.
        axes : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects = np.ravel(np.asarray(effect)).tolist()
        solve = partial(self.solve_power, alpha=alpha, alternative=alternative)
        if nobs1 is None:
            most = max(solve(each, power=0.95) for each in effects)
            nobs1 = np.linspace(2, max(most, 10), 100)
        powers = {each: [solve(each, size) for size in nobs1] for each in effects}
        figure, (ax, *_) = get_axes(axes, 1, width=1.2)
        lines = [ax.plot(nobs1, powers[each], label=f"{each:g}")[0] for each in powers]  # type: ignore[arg-type]
        ax.set(xlabel="patients in the first arm", ylabel="power", ylim=(0, 1))
        ax.grid(alpha=0.3)
        add_legend(ax, lines, "effect")
        return figure

    def simulate_power(
        self,
        effect: float,
        nobs1: float,
        *,
        n_trials: int = 1000,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        rng: Seed = None,
        n_jobs: int | None = 1,
    ) -> SimulatedPower:
        """Simulate trials, and analyse each by REML with Kenward and Roger's test.

        The analysis has an unstructured covariance, or one for each arm if the plan has.

        Parameters
        ----------
        effect, nobs1, alpha, alternative
            As in `solve_power`. The sizes of the arms are rounded up.
        n_trials : int, default 1000
        rng : int or numpy.random.Generator, optional
        n_jobs : int, default 1
            The number of processes, as in joblib. It does not affect the answer.

        Returns
        -------
        SimulatedPower
        """
        self.solve_power(effect, nobs1, None, alpha, alternative)  # which checks them
        return simulate_power(
            self._design,
            effect,
            nobs1,
            check_count("n_trials", n_trials, 1),
            alpha,
            _SIGNS[alternative],
            rng,
            n_jobs,
        )


def _check_test(effect: float | None, alpha: float, alternative: str) -> None:
    check_alpha(alpha)
    check_choice("alternative", alternative, _SIGNS)
    if effect is not None and not (isinstance(effect, Real) and np.isfinite(effect)):
        raise ValueError(f"effect must be one finite number; got {effect!r}.")


def _power(shift: float, alpha: float, alternative: str, df: float = np.inf) -> float:
    """Return the power of a statistic with this mean. That of a t test is approximate."""
    signs = np.array(_SIGNS[alternative])
    critical = -special.stdtrit(df, alpha / len(signs))
    return special.stdtr(df, signs * shift - critical).sum()


def _shift(power: float, alpha: float, alternative: str) -> float:
    """Return the mean of a standard normal statistic at which its test has some power."""
    if not alpha < power < 1:
        raise ValueError(
            f"power must lie between alpha, which is {alpha}, and 1; got {power}."
        )
    sign = _SIGNS[alternative][0]
    return sign * scipy.optimize.brentq(
        lambda shift: _power(sign * shift, alpha, alternative) - power, 0, 60
    )


def _assumptions(design: TrialDesign) -> list[TextTable]:
    """Tabulate each visit's retention, standard deviation and correlations."""
    are_alike = design.has_one_covariance and np.array_equal(*design.retention)
    titles = ["Both arms"] if are_alike else ["First arm", "Second arm"]
    labels, tables = list(map(str, design.labels)), []
    for title, matrix, retention in zip(
        titles, design.covariances, design.retention, strict=False
    ):
        sd = np.sqrt(matrix.diagonal())
        rows = [
            [
                label,
                fixed(share, 3),
                number(own),
                *(fixed(each, 2) for each in covariances / own / sd),
            ]
            for label, share, own, covariances in zip(
                labels, retention, sd, matrix, strict=True
            )
        ]
        headers = ["visit", "retention", "sd", *labels]
        tables.append(
            TextTable(
                rows,
                "l" + "r" * (len(headers) - 1),
                headers,
                f"{title}, with the correlations of the visits",
            )
        )
    return tables

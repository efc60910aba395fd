"""The results' weights for dropout, imputation and sensitivity analysis."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

import pandas as pd

from jmcm.arguments import folded
from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.dropout.analysis import read_covariates
from jmcm.dropout.assumptions import ASSUMPTIONS, MAR
from jmcm.dropout.comparisons import Sensitivity
from jmcm.dropout.imputation import completed_grid, impute
from jmcm.dropout.scenario import Scenario
from jmcm.dropout.weights import dropout_glm, fitted_weights
from jmcm.formula.namespace import caller_names
from jmcm.observations.traits import Feature
from jmcm.results.parameters import ParameterResults
from jmcm.results.sensitivity import SensitivityResults
from jmcm.solvers.gee.dropout_model import DropoutData
from jmcm.typing import Data, FloatSeries, Seed

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResults


class DropoutMethods(ParameterResults):
    """What a fit can say about subjects who left. A part of `JointResults`."""

    @cached_property
    def dropout_model(self) -> "GLMResults":
        """With ``dropout=``, the logistic dropout model, as a fitted statsmodels GLM."""
        return dropout_glm(self._dropout_data("dropout_model"))

    @cached_property
    def dropout_weights(self) -> FloatSeries:
        """With ``dropout=``, each fitted row's inverse probability of having stayed."""
        return fitted_weights(self._estimates, self._dropout_data("dropout_weights"))

    @overload
    def impute(
        self,
        assumption: str = ...,
        *,
        arm: Hashable = ...,
        reference: Hashable = ...,
        events: Data | None = ...,
        delta: Mapping[Hashable, float] | None = ...,
        n_draws: None = ...,
        rng: Seed = ...,
        n_jobs: int | None = ...,
    ) -> pd.DataFrame: ...

    @overload
    def impute(
        self,
        assumption: str = ...,
        *,
        arm: Hashable = ...,
        reference: Hashable = ...,
        events: Data | None = ...,
        delta: Mapping[Hashable, float] | None = ...,
        n_draws: int,
        rng: Seed = ...,
        n_jobs: int | None = ...,
    ) -> list[pd.DataFrame]: ...

    def impute(
        self,
        assumption: str = "mar",
        *,
        arm: Hashable = None,
        reference: Hashable = None,
        events: Data | None = None,
        delta: Mapping[Hashable, float] | None = None,
        n_draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
    ) -> pd.DataFrame | list[pd.DataFrame]:
        """Fill in the responses at missed visits, with this fit as the imputation model.

        Parameters
        ----------
        assumption : str, default "mar"
            What happens from a subject's event on: ``"mar"`` (missing at random),
            ``"jump_to_reference"``, ``"copy_reference"``, ``"copy_increments"`` or
            ``"last_mean"`` (Carpenter, Roger and Kenward, 2013).
        arm, reference : hashable, optional
            The column of the arm, and its reference level.
        events : DataFrame, optional
            The subject's column, the time's column and optionally ``assumption``: the first
            visit that an event affects. By default a subject's event is at the visit after
            its last attended one. Responses from an event on, under an assumption other than
            ``"mar"``, are left out of the model's fit, but are still conditioned on.
        delta : dict, optional
            By arm, a shift that is added to the imputed values from the event on.
        n_draws : int, optional
            The number of random imputations, each from a bootstrap refit. By default there is
            one frame, of conditional means.
        rng : int or numpy.random.Generator, optional
        n_jobs : int, default 1
            The number of processes, as in joblib. It does not affect the answer.

        Returns
        -------
        DataFrame or list of DataFrame
            A row for each subject and planned visit, with a boolean column ``imputed``. A
            transformed response is imputed on the model's scale, in a column named like
            ``log(y)``. Any remarks are in the frame's ``attrs["notes"]``.

        Notes
        -----
        Several responses are imputed only under ``"mar"``, each from all of the subject's
        values, and at attended visits too. Under ``mvbind``, ``imputed`` marks the rows with
        any imputed value, and a column ``imputed(a)`` marks those of the response a. Under
        ``responses=`` there is a row for each subject, visit and response.

        References
        ----------
        Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol
        deviation: a framework for relevant, accessible assumptions, and inference via
        multiple imputation. Journal of Biopharmaceutical Statistics.

        Examples
        --------
        >>> import jmcm
        >>> trial = jmcm.datasets.load_milk().query("week in [4, 10, 16]")
        >>> result = jmcm.joint_model(
        ...     "protein ~ diet * C(week)", trial, groups="cow", time="week", structure="un"
        ... ).fit("reml")
        >>> result.impute()["imputed"].sum().item()
        30
        """
        is_beyond_mar = folded(assumption) != MAR or events is not None or bool(delta)
        if is_beyond_mar and self._estimates.spec.labels:
            raise several_responses_error(
                "impute() with events=, delta= or an assumption other than 'mar'",
                "an event and its effect are defined for one response. Fit that one alone.",
            )
        grid = completed_grid(self._estimates, "impute()").without_unusable()
        if is_beyond_mar:
            grid.plan.check_ordered("An assumption about dropout")
        scenario = Scenario.of(grid, [assumption], arm, reference, events, delta)
        return impute(self._estimates, scenario, n_draws, rng, n_jobs)

    def sensitivity(
        self,
        arm: Hashable,
        reference: Hashable,
        assumptions: str | Sequence[str] = tuple(ASSUMPTIONS),
        *,
        covariates: str | Sequence[Hashable] | None = None,
        events: Data | None = None,
        delta: Mapping[Hashable, float] | None = None,
        n_draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
    ) -> SensitivityResults:
        """Compare the arms at each visit, under several assumptions about dropout.

        The data are imputed, and the response at each visit is regressed on the arms and the
        covariates. Standard errors are from the jackknife, with every step repeated (Wolbers
        and others, 2022), or with `n_draws` from Rubin's rules.

        Parameters
        ----------
        arm, reference : hashable
            The column of the arm, and its reference level.
        assumptions : str or list of str, optional
            As in `impute`. The default is all five.
        covariates : str or list of str, optional
            The right side of a formula, such as ``"baseline + sex"``, or a list of columns.
        events, delta, n_draws, rng, n_jobs
            As in `impute`.

        Returns
        -------
        SensitivityResults

        Notes
        -----
        The jackknife's variance is (n − 1)/n Σ (θ₋ᵢ − θ̄)², where θ₋ᵢ is the estimate
        without unit i.

        References
        ----------
        Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol
        deviation: a framework for relevant, accessible assumptions, and inference via
        multiple imputation. Journal of Biopharmaceutical Statistics.

        Wolbers and others (2022). Standard and reference-based conditional mean imputation.
        Pharmaceutical Statistics.

        Examples
        --------
        >>> import jmcm
        >>> trial = jmcm.datasets.load_milk().query("week in [4, 10, 16]")
        >>> result = jmcm.joint_model(
        ...     "protein ~ diet * C(week)", trial, groups="cow", time="week", structure="un"
        ... ).fit("reml")
        >>> analysis = result.sensitivity("diet", "barley", ["mar", "jump_to_reference"])
        >>> analysis.summary_frame()["estimate"].round(2).tolist()[-2:]
        [-0.02, -0.19]
        """
        if self._estimates.spec.labels:
            raise several_responses_error(
                "sensitivity()",
                "its assumptions and its comparison of the arms are defined for one response. "
                "Fit that one alone, or use impute() under 'mar' and pool().",
            )
        if arm is None or reference is None:
            raise ValueError(
                "sensitivity() needs the column of the arm, and its reference level."
            )
        grid = completed_grid(self._estimates, "sensitivity()")
        grid.plan.check_ordered("sensitivity()")
        formula = read_covariates(covariates, grid, caller_names())
        grid = grid.without_unusable(formula.columns if formula else ())
        scenario = Scenario.of(grid, assumptions, arm, reference, events, delta)
        return SensitivityResults(
            Sensitivity.of(self._estimates, scenario, formula, n_draws, rng, n_jobs)
        )

    def _dropout_data(self, attribute: str) -> DropoutData:
        if Feature.DROPOUT not in self._estimates.problem.features:
            raise AttributeError(
                f"{attribute} belongs to models that are built with dropout=."
            )
        self._estimates.rows(attribute)
        assert self._estimates.problem.dropout is not None
        return self._estimates.problem.dropout

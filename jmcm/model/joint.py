"""The public model class."""

import warnings
from collections.abc import Iterable, Sized
from functools import partial
from types import SimpleNamespace
from typing import Any, overload

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import caller_level
from jmcm.design.arrays import read_arrays
from jmcm.design.assembly import row_inputs
from jmcm.design.model_arguments import ModelArguments
from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.formula.namespace import caller_names
from jmcm.inference.diagnostics.rules import find_warnings
from jmcm.inference.estimates import Estimates
from jmcm.model.cautions import CONSTANT_VARIANCE, warn_of_specification
from jmcm.model.compiled import CompiledModel, compile_formulas, compile_model
from jmcm.model.fitting import fit_model, refuse_foreign
from jmcm.model.regularized.path import select_terms
from jmcm.observations.traits import Capability, Feature
from jmcm.prediction.simulation import simulate
from jmcm.results.joint_results import JointResults
from jmcm.results.regularized import RegularizedResults
from jmcm.solvers.likelihood.ml import ready_to_evaluate
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.solution import Controls, Predictor
from jmcm.storage.state import Parts
from jmcm.structures.base import Structure
from jmcm.typing import (
    Array,
    Data,
    FamilyLike,
    LinkLike,
    Matrix,
    Params,
    ScheduleLike,
    Seed,
    Vector,
)


class JointModel:
    """A joint mean-covariance model. `joint_model` builds one from formulas.

    Parameters
    ----------
    endog : array_like
        The responses.
    exog : array_like
        The mean's design. No intercept is added.
    exog_variance : array_like, optional
        The log variance's design. The default is a constant.
    exog_dependence : str or array_like, optional
        A formula, as in `joint_model`; or a design with a row for each pair of visits,
        ordered by subject label, then by the later visit, then by the earlier.
    groups, time : array_like
        The subject and the time of each row.
    weights : array_like, optional
        The precision weight of each row.
    clusters : array_like, optional
        The cluster of each row.
    random, cluster_random : str or array_like, optional
        The design of the subjects' and of the clusters' random effects, or a formula in the
        named columns.
    censored : array_like or True, optional
        The side on which each response is censored, as in `joint_model`.
    responses : None
        Refused. A model of several responses is made by `joint_model`.
    structure, link, missing, schedule, dist, nu, aliased, family, dropout
        As in `joint_model`.


    """

    def __init__(
        self,
        endog: Vector,
        exog: Matrix,
        exog_variance: Matrix | None = None,
        exog_dependence: str | Matrix | None = None,
        *,
        groups: Vector,
        time: Vector | None = None,
        structure: str | Structure | None = None,
        link: LinkLike = None,
        missing: str = "drop",
        schedule: ScheduleLike = None,
        weights: Vector | None = None,
        random: str | Matrix | None = None,
        dist: str = "normal",
        nu: float | None = None,
        aliased: str = "raise",
        family: FamilyLike = None,
        dropout: str | None = None,
        clusters: Vector | None = None,
        cluster_random: str | Matrix | None = None,
        censored: Vector | bool | None = None,
        responses: None = None,
    ) -> None:
        if responses is not None:
            raise several_responses_error(
                "JointModel()",
                "their columns are made from formulas. Use joint_model() with a frame.",
            )
        arguments = ModelArguments(
            variance=exog_variance,
            dependence=exog_dependence,
            groups=groups,
            time=time,
            missing=missing,
            schedule=schedule,
            weights=weights,
            random=random,
            aliased=aliased,
            dropout=dropout,
            clusters=clusters,
            cluster_random=cluster_random,
            censored=censored,
            structure=structure,
            family=family,
            link=link,
            dist=dist,
            nu=nu,
        )
        self._compiled = compile_model(partial(read_arrays, endog, exog), arguments)
        warn_of_specification(self._compiled.design.spec)

    @classmethod
    def from_formula(cls, formula: str, data: Data, **arguments: Any) -> "JointModel":
        """Build a model from formulas, as `joint_model` does.

        Parameters
        ----------
        formula, data, **arguments
            As in `joint_model`.

        Returns
        -------
        JointModel
        """
        refuse_foreign(arguments)
        compiled = compile_formulas(formula, data, caller_names(), **arguments)
        variance = arguments.get("variance", CONSTANT_VARIANCE)
        warn_of_specification(compiled.design.spec, variance)
        return public_model(compiled)

    def __repr__(self) -> str:
        formula = self._compiled.design.spec.description.mean.text
        return (
            f"<JointModel: {formula}, {self.structure.name}, "
            f"{self.nobs} rows of {self.n_subjects} subjects>"
        )

    @property
    def structure(self) -> Structure:
        """The covariance structure."""
        return self._compiled.parts.structure

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order."""
        return list(self._compiled.parametrization.names)

    @property
    def nobs(self) -> int:
        """The number of rows that are used, or of the values of several responses."""
        return self._compiled.design.stats.n_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._compiled.design.stats.n_subjects

    @property
    def endog(self) -> pd.Series:
        """The responses in the rows that are used, with a column for each under ``mvbind``."""
        visits, panel = (
            self._compiled.design.visits.only("endog"),
            self._compiled.design.panels.only("endog"),
        )
        stacked = pd.Series(visits.to_user_order(panel.response), visits.table.index)
        return Unstacker.of(self._compiled.design).as_columns(stacked)

    @property
    def exog(self) -> pd.DataFrame:
        """The mean's design. Under ``mvbind`` each observed response has its own row."""
        return self._exog("mean")

    @property
    def exog_variance(self) -> pd.DataFrame:
        """The log variance's design."""
        return self._exog("variance")

    @property
    def endog_names(self) -> str | None:
        """The name of the response."""
        response = self._compiled.design.spec.description.mean.response
        return response.name if response else None

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of the mean's design."""
        return list(self._compiled.parametrization.names_in("mean"))

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' ``summary_col`` reads. It holds no rows."""
        return SimpleNamespace(
            param_names=self.param_names,
            xnames=self.exog_names,
            ynames=self.endog_names,
        )

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str = "robust",
        start_params: Params | None = None,
        maxiter: int = Controls.maxiter,
        tol: float = Controls.tol,
        information: str | None = None,
        starts: int | None = None,
        reml: bool | None = None,
        disp: bool = False,
        **options: Any,
    ) -> JointResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"ml", "reml", "gee", "penalized", "kernel"}, optional
            The default is ``"penalized"`` with a ``ps`` or ``ss`` term, ``"kernel"``
            with a ``kernel`` term, ``"gee"`` with ``dropout=`` and for a binomial, Poisson or
            gamma family without random effects, and otherwise ``"ml"``. For a discrete
            family without random effects, ``"ml"`` fits a Gaussian copula, which is
            penalized if it has a smooth term.
        cov_type : {"robust", "naive", "bias_reduced", "kenward_roger"}
            The sandwich over subjects or clusters; the inverse information; the sandwich
            corrected for leverage, with t and F tests; or, under REML, Kenward and Roger's
            correction of the naive standard errors and tests.
        start_params : array_like, Series or dict, optional
            In the order of `param_names`, or by name.
        maxiter : int, default 500
            The largest number of iterations in one maximization.
        tol : float, default 1e-12
            The fit stops when the squared Newton step, in standard errors, is below it.
        information : {"expected", "observed"}, optional
            The information matrix behind the naive standard errors of the covariance
            parameters, and behind Satterthwaite's degrees of freedom. The default is the
            expected information; SAS and ``"kenward_roger"`` use the observed.
        starts : int, optional
            The number of seeded starts to add to the search for the highest maximum. By default
            that search is made only where there is a sign of several maxima.
        reml : bool, optional
            True is another way to write ``method="reml"``, as in statsmodels' MixedLM.
        disp : bool, default False
            Whether to print the optimizer's steps and how the fit ended. Each local
            optimization has its own table, and each further start of a search for a
            higher maximum has one line.
        **options
            Options that belong to one method, listed below.

        Other Parameters
        ----------------
        nodes : int
            For a discrete mixed model or a random scale: the quadrature nodes for each effect.
            By default they are raised until the error in ``llf`` is under 0.01, up to about
            200, 60 or 20 for one, two or three effects. 1 gives Laplace's approximation.
            A cluster's intercept has the same number.
        points : int
            For a copula or a censored response: the quasi-random points for each subject. By
            default they are raised until the error in ``llf`` is under 0.02, up to 8,192.
        variance_working : {"independence", "ar1", "exchangeable"}
            For ``"gee"``: the working correlation of the squared innovations.
        variance_working_corr : float
            For ``"gee"``: its parameter. By default it is estimated by moments.
        criterion : {"reml", "ubre", "loso", "loso_approx"}
            For ``"penalized"``: what chooses the smoothing parameters. An integrated
            likelihood takes only ``"reml"``.
        smoothing : float, sequence or dict
            For ``"penalized"``: fixed values, from 0 to infinity. A dict may name
            components, terms or single penalties, and the rest are chosen.
        orders : sequence of int
            For ``"penalized"``: difference orders to try in each ``ps`` term, by AIC.
        iterate : bool, default True
            For a ``kernel`` variance: whether to repeat the weighted refit until it
            settles. False gives Fan and Wu's estimator as published.

        Returns
        -------
        JointResults

        Warns
        -----
        ConvergenceWarning
            With the likely cause, if the fit does not converge.

        Notes
        -----
        Let subject i have the residuals rᵢ = yᵢ − μᵢ and the covariance Σᵢ. Maximum
        likelihood maximizes

            ℓ = −½ Σ [log |2πΣᵢ| + rᵢ'Σᵢ⁻¹rᵢ],

        and REML subtracts ½ log |Σ Xᵢ'Σᵢ⁻¹Xᵢ| from it. GEE solves Σ Dᵢ'Σᵢ⁻¹rᵢ = 0 for the
        mean, where Dᵢ is the derivative of μᵢ, together with like equations for the
        variance and the dependence (Ye and Pan, 2006; Xing, Liu and Zhang, 2013). A
        penalized fit maximizes ℓ − ½ Σ λₖ θ'Sₖθ, with a roughness penalty Sₖ for each
        smooth term (Blake, 2018). A kernel fit estimates each curve locally and profiles it
        out (Chen, Shi, Gao and Tang, 2011; Fan and Wu, 2008).

        With the information A and each independent unit's score sᵢ, the naive covariance of
        the estimates is A⁻¹, and the sandwich is A⁻¹ (Σ sᵢsᵢ') A⁻¹. ``"bias_reduced"``
        inflates each unit's residuals by its leverage (Mancl and DeRouen, 2001).
        ``"kenward_roger"`` allows for the estimation of the covariance (Kenward and Roger,
        1997).

        References
        ----------
        Ye and Pan (2006). Modelling of covariance structures in generalised estimating
        equations for longitudinal data. Biometrika 93, 927–941.

        Xing, Liu and Zhang (2013). Joint semiparametric mean-covariance modeling by moving
        average Cholesky decomposition for longitudinal data. Journal of University of
        Science and Technology of China. doi:10.3969/j.issn.0253-2778.2013.08.002.

        Blake (2018). Nonparametric covariance estimation for longitudinal data.
        Dissertation, The Ohio State University.

        Chen, Shi, Gao and Tang (2011). Efficient semiparametric estimation via Cholesky
        decomposition for longitudinal data. Computational Statistics and Data Analysis.
        doi:10.1016/j.csda.2011.06.025.

        Fan and Wu (2008). Semiparametric estimation of covariance matrices for longitudinal
        data. Journal of the American Statistical Association 103, 1520–1533.
        doi:10.1198/016214508000000742.

        Mancl and DeRouen (2001). A covariance estimator for GEE with improved small-sample
        properties. Biometrics 57, 126–134.

        Kenward and Roger (1997). Small sample inference for fixed effects from restricted
        maximum likelihood. Biometrics 53, 983–997.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> model = jmcm.joint_model(
        ...     "protein ~ week", milk, groups="cow", time="week", dependence="poly(lag, 2)"
        ... )
        >>> model.fit("reml").mean_params.round(3).to_dict()
        {'Intercept': 3.665, 'week': -0.026}
        """
        estimates = fit_model(
            self._compiled,
            method,
            cov_type,
            start_params,
            maxiter,
            tol,
            information,
            starts,
            reml=reml,
            disp=disp,
            **options,
        )
        return public_results(estimates, self)

    def fit_regularized(
        self,
        penalty: str = "adaptive_lasso",
        *,
        alpha: float | None = None,
        keep: str | Iterable[str] = (),
        by: str = "bic",
        method: str | None = None,
        cov_type: str = "robust",
        n_jobs: int | None = None,
    ) -> RegularizedResults:
        """Select terms in the mean, the variance and the dependence at once.

        Parameters
        ----------
        penalty : {"adaptive_lasso", "scad", "lasso"}
        alpha : float, optional
            The strength of the penalty. By default, the terms that each of 100 values selects
            are refitted without a penalty, and the best refit decides.
        keep : sequence of str, optional
            Terms that are not penalized, such as ``"mean.poly(time, 8)"``. Intercepts,
            thresholds, offsets, random effects, ``ps`` and ``ss`` terms and a parametric
            correlation never are.
        by : {"bic", "aic", "qic"}
            What ranks the refits. Without a likelihood, BIC is the pseudo-BIC.
        method, cov_type : str, optional
            As in `fit`. REML is refused. `cov_type` affects only the refit.
        n_jobs : int, optional
            The number of processes for the refits; -1 uses every core.

        Returns
        -------
        RegularizedResults

        Notes
        -----
        With n subjects, the estimates maximize ℓ − n Σ p(sₖ). The size of term k is
        sₖ = √(θₖ'Jₖθₖ / n), where Jₖ is its block of the full fit's information, after the
        unpenalized parameters are projected out. So a term of several columns is in or out as
        a whole, whatever its units. The lasso has p(s) = αs, the adaptive lasso divides that by
        the term's size in the full fit (Zou, 2006), and SCAD levels off at s = 3.7α (Fan and
        Li, 2001).

        The path is that of the quadratic approximation to ℓ about the full fit (Wang and Leng,
        2007), which at the chosen α is iterated to the true maximum. GEE has no ℓ, so its
        estimates are those of the approximation. Its J inverts the robust covariance.
        Smoothing parameters, and any parameter on its boundary, are held as in the full fit.
        Otherwise a variance could return as the terms shrink, and the path would jump over
        good selections. The refits hold nothing.

        References
        ----------
        Fan and Li (2001). Variable selection via nonconcave penalized likelihood and its oracle
        properties. Journal of the American Statistical Association 96, 1348–1360.

        Wang and Leng (2007). Unified LASSO estimation by least squares approximation. Journal
        of the American Statistical Association 102, 1039–1048.

        Zou (2006). The adaptive lasso and its oracle properties. Journal of the American
        Statistical Association 101, 1418–1429.

        Examples
        --------
        >>> import jmcm
        >>> model = jmcm.joint_model(
        ...     "protein ~ diet + week",
        ...     jmcm.datasets.load_milk(),
        ...     variance="diet + week",
        ...     dependence="lag + diet",
        ...     groups="cow",
        ...     time="week",
        ... )
        >>> model.fit_regularized().selected
        ['mean.diet', 'mean.week', 'variance.week', 'dependence.diet', 'dependence.lag']
        """
        path, refit = select_terms(
            self._compiled, penalty, alpha, keep, by, method, cov_type, n_jobs
        )
        if not path.converged:
            warnings.warn(
                "The search for the shrunken estimates did not converge, so params and the "
                "selection may be inexact. Try another penalty, or offer fewer terms.",
                ConvergenceWarning,
                stacklevel=caller_level(),
            )
        return RegularizedResults(path, public_results(refit))

    def loglike(self, params: Params) -> float:
        """Evaluate the log-likelihood, without any penalty.

        A binomial or Poisson model without random effects is fitted by GEE unless
        ``fit("ml")`` is asked for. GEE has no likelihood, so this is that of the Gaussian
        copula, and takes the parameters of ``fit("ml")``. So do `score`, `information` and
        `simulate`. Its integral has its own rule, so it can differ slightly from ``llf``.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        float
        """
        compiled, fitted = self._read(params)
        return _likelihood(compiled, fitted).value(fitted)

    def score(self, params: Params) -> Array:
        """Evaluate the gradient of `loglike`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray
        """
        compiled, fitted = self._read(params)
        value, gradient = _likelihood(compiled, fitted).evaluate(fitted)
        gradient = gradient if np.isfinite(value) else np.full(len(fitted), np.nan)
        return compiled.parametrization.derivatives(fitted, gradient)

    def information(self, params: Params) -> Array:
        """Evaluate the expected information or, if that has no closed form, the observed.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray
        """
        compiled, fitted = self._read(params)
        likelihood = _likelihood(compiled, fitted)
        if likelihood.problem.model.is_direct:
            information = likelihood.curvature(fitted)
        else:
            likelihood = objective_of(likelihood.problem, Start.of(likelihood.problem))
            information = likelihood.score_sums(fitted).information
        convert = partial(compiled.parametrization.derivatives, fitted)
        return convert(convert(information).T)

    @overload
    def simulate(
        self,
        params: Params,
        data: Data | None = ...,
        *,
        n_draws: None = ...,
        rng: Seed = ...,
    ) -> pd.Series: ...

    @overload
    def simulate(
        self,
        params: Params,
        data: Data | None = ...,
        *,
        n_draws: int,
        rng: Seed = ...,
    ) -> pd.DataFrame: ...

    def simulate(
        self,
        params: Params,
        data: Data | None = None,
        *,
        n_draws: int | None = None,
        rng: Seed = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw responses at chosen parameters, without a fit.

        Parameters
        ----------
        params : array_like, Series or dict
            In the order of `param_names`, or by name.
        data, n_draws, rng
            As in `JointResults.simulate`.

        Returns
        -------
        Series or DataFrame
        """
        compiled, fitted = self._read(params)
        predictor = Predictor(compiled.problem.model, fitted)
        return simulate(compiled.design, predictor, data, n_draws, rng)

    def _read(self, params: Params) -> tuple[CompiledModel, Array]:
        """Return the model that some parameters belong to, and them in its basis."""
        if self._compiled.problem.windows:
            raise ValueError(
                "A kernel curve has no parameters, so this model is not determined by "
                "params. Fit it, and use the result."
            )
        compiled = self._compiled
        # Only a GEE has a dispersion, so the copula's parameters are always fewer.
        is_gee = Feature.QUASI in compiled.problem.features
        if is_gee and isinstance(params, Sized) and len(params) < len(self.param_names):
            compiled = compiled.for_method("ml")
        return compiled, compiled.parametrization.read(params, "params")

    def _exog(self, name: str) -> pd.DataFrame:
        visits, component = (
            self._compiled.design.visits.only("exog"),
            self._compiled.design.spec.components[name],
        )
        matrix = component.evaluate(
            row_inputs(self._compiled.design.spec, visits)
        ).linear
        index = Unstacker.of(self._compiled.design).index(visits.table.index)
        return pd.DataFrame(matrix[:, component.kept], index, component.names)


def _likelihood(compiled: CompiledModel, params: Array) -> Likelihood:
    problem = compiled.problem
    if Feature.QUASI in problem.features:
        raise problem.model.observation.refusal("A likelihood", Capability.JOINT)
    return objective_of(ready_to_evaluate(problem, params))


def public_model(compiled: CompiledModel) -> JointModel:
    """Wrap a compiled model in its public class."""
    model = JointModel.__new__(JointModel)
    model._compiled = compiled  # noqa: SLF001
    return model


def compiled_form(model: JointModel) -> CompiledModel:
    """Return the compiled model behind a public one."""
    return model._compiled  # noqa: SLF001


def public_results(
    estimates: Estimates, model: JointModel | None = None
) -> JointResults:
    """Wrap some estimates in their public class, and issue the fit's warnings."""
    # The choice of difference orders, of a copula or of a rule of integration changes the
    # model.
    if model is None or compiled_form(model).problem is not estimates.problem:
        parts = Parts.of(estimates)
        model = public_model(
            CompiledModel(parts, estimates.problem, estimates.parametrization)
        )
    for warning in find_warnings(estimates):
        warnings.warn(warning, stacklevel=caller_level())
    return JointResults(model, estimates)

"""The model: its factory, and the dispatch to a solver."""

import warnings
from collections.abc import Mapping
from functools import partial
from inspect import signature
from numbers import Real
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd

from jmcm.arguments import check_count, folded
from jmcm.design.arrays import read_arrays
from jmcm.design.assembly import row_inputs
from jmcm.design.compiler import with_orders
from jmcm.design.description import read_formulas
from jmcm.design.spec import Orders
from jmcm.formula.namespace import caller_names, check_picklable
from jmcm.inference.estimates import Estimates
from jmcm.inference.parameters import Parametrization
from jmcm.inference.smoothing import read_smoothing, tune_orders
from jmcm.inference.uncertainty import Uncertainty, check_errors
from jmcm.posing import compile_for, default_structure, pose
from jmcm.prediction.simulation import simulate
from jmcm.results import JointResults
from jmcm.solvers.distributions import get_distribution
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.links import get_link
from jmcm.solvers.methods import Procedure, choose_method
from jmcm.solvers.solution import Controls, Predictor
from jmcm.storage.records import ModuleByName
from jmcm.storage.state import Packed, Parts, pack, read_fit, unpack
from jmcm.storage.values import Json
from jmcm.structures.base import Structure
from jmcm.structures.registry import equivalent, get_structure
from jmcm.typing import (
    Array,
    Data,
    Key,
    LinkLike,
    Matrix,
    Params,
    ScheduleLike,
    Seed,
    Vector,
)


def joint_model(
    formula: str,
    data: Data,
    *,
    groups: Key,
    time: Key = None,
    variance: str = "1",
    dependence: str | None = None,
    structure: str | Structure | None = None,
    link: LinkLike = None,
    missing: str = "drop",
    subset: Vector | None = None,
    schedule: ScheduleLike = None,
    weights: Key = None,
    random: str | None = None,
    dist: str = "normal",
    nu: float | None = None,
    aliased: str = "raise",
) -> "JointModel":
    """Build a joint model of the mean, the variance and the dependence of visits.

    Parameters
    ----------
    formula : str
        The response and its mean, as in ``"sqrt(cd4) ~ poly(time, 8) + packs"``.
        Without a response the model can be simulated from, but not fitted.
    data : DataFrame
        A row for each visit: a pandas, polars or Dask frame, or a dict of columns.
        It is never changed.
    groups : str, list of str or array_like
        The column or index level of the subject; several that identify it together; or
        the labels themselves.
    time : str or array_like, optional
        The same for the time of the visit. It may be text, such as ``"WEEK 4"``, where
        spacing does not matter. ``"independence"`` and ``"exchangeable"`` need none.
    variance : str, default "1"
        The formula of log σ². In it ``first`` is true at a subject's first visit.
    dependence : str, optional
        The formula for a pair of visits, in ``lag``, ``mid``, ``step``, ``pair``, ``first``,
        ``later(x)``, ``earlier(x)`` and columns that are constant within subjects. The
        default is ``poly(lag, 3)``, or a lower degree if the lags are too few. A
        parametric correlation takes at most one column, constant within subjects, and
        then has its own parameters for each level.
    structure : str or Structure, optional
        ``"mcd"``, ``"ma"``, ``"acd"`` or ``"hpc"``; or a parametric correlation:
        ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"arma11"`` or ``"carma"``;
        or one on the visit schedule: ``"unstructured"``, ``"toeplitz"``, ``"ar"`` or
        ``"antedependence"``. The default is ``"mcd"``, or ``"independence"`` with random
        effects and no `dependence`.
    link : str or statsmodels link, optional
        The link of the mean. The default is the identity.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column the model uses.
    subset : array_like, optional
        A boolean mask, or index labels, of the rows to use.
    schedule : bool or sequence, optional
        The planned visits in order, or True for the distinct times. Each subject's
        covariance is then the submatrix of one on the schedule.
    weights : str, optional
        A column of precision weights: a row's residual variance is σ²/w. They are not
        sampling weights.
    random : str, optional
        The subject's random effects, as in ``"1 + age"``. The mean formula may hold them
        instead, as ``(1 + age | child)``; with ``||`` they are uncorrelated.
    dist : {"normal", "t"}
        Under the multivariate t, the formulas model its scale matrix.
    nu : float, optional
        The degrees of freedom of the t. By default they are estimated.
    aliased : {"raise", "drop"}
        What to do with columns of the mean that the others can stand in for, as when a
        cell has no rows. What dropping them leaves inestimable is NaN.

    Returns
    -------
    JointModel

    Examples
    --------
    >>> import jmcm
    >>> milk = jmcm.datasets.load_milk()
    >>> model = jmcm.joint_model(
    ...     "protein ~ poly(week, 4) + diet", milk, variance="poly(week, 2)",
    ...     groups="cow", time="week", structure="hpc",
    ... )
    >>> round(model.fit().llf, 2)
    68.48
    """
    return build_model(
        (formula, variance, dependence),
        data,
        caller_names(),
        structure,
        link,
        dist,
        nu,
        groups=groups,
        time=time,
        missing=missing,
        subset=subset,
        schedule=schedule,
        weights=weights,
        random=random,
        aliased=aliased,
    )


def build_model(
    formulas: tuple[str, str, str | None],
    data: Data,
    caller: Mapping[str, object],
    structure: str | Structure | None,
    link: LinkLike,
    dist: str = "normal",
    nu: float | None = None,
    **reading: Any,
) -> "JointModel":
    """Do what `joint_model` does, with the caller's names given."""
    response = get_link(link), get_distribution(dist, nu)
    chosen = None if structure is None else get_structure(structure)
    description, tables = read_formulas(data, formulas, caller, **reading)
    chosen = chosen or default_structure(description)
    design = compile_for(chosen, description, tables)
    return JointModel._of_parts(Parts(design, chosen, *response))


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
    random : str or array_like, optional
        The design of the random effects, or a formula in the named columns.
    structure, link, missing, schedule, dist, nu, aliased
        As in `joint_model`.

    Attributes
    ----------
    structure : Structure
    param_names : list of str
    nobs, n_subjects : int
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
    ) -> None:
        response = get_link(link), get_distribution(dist, nu)
        description, tables = read_arrays(
            endog,
            exog,
            exog_variance,
            exog_dependence,
            groups=groups,
            time=time,
            missing=missing,
            schedule=schedule,
            weights=weights,
            random=random,
            aliased=aliased,
        )
        chosen = (
            default_structure(description)
            if structure is None
            else get_structure(structure)
        )
        self._adopt(Parts(compile_for(chosen, description, tables), chosen, *response))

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
        if "cov_struct" in arguments:
            raise ValueError(
                f"There is no cov_struct=. {equivalent(arguments['cov_struct'])}"
            )
        if "re_formula" in arguments:
            raise ValueError("There is no re_formula=. Here it is called random=.")
        bound = signature(joint_model).bind(formula, data, **arguments)
        bound.apply_defaults()
        given = bound.arguments
        formulas = given.pop("formula"), given.pop("variance"), given.pop("dependence")
        return build_model(formulas, caller=caller_names(), **given)

    def __repr__(self) -> str:
        return (
            f"<JointModel: {self._design.spec.description.mean.text}, {self.structure.name}, "
            f"{self.nobs} rows of {self.n_subjects} subjects>"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return self._reduce(None)

    def __deepcopy__(self, memo: dict[int, object]) -> "JointModel":
        return cast(JointModel, self._copy(None))

    @property
    def endog(self) -> pd.Series:
        """The responses, in the order of the rows that are used."""
        visits, panel = (
            self._design.visits.only("endog"),
            self._design.panels.only("endog"),
        )
        return pd.Series(visits.to_user_order(panel.response), visits.table.index)

    @property
    def exog(self) -> pd.DataFrame:
        """The mean's design."""
        return self._exog("mean")

    @property
    def exog_variance(self) -> pd.DataFrame:
        """The log variance's design."""
        return self._exog("variance")

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str = "robust",
        start_params: Params | None = None,
        maxiter: int = Controls.maxiter,
        tol: float = Controls.tol,
        information: str | None = None,
        **options: Any,
    ) -> JointResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"ml", "reml", "gee", "penalized", "kernel"}, optional
            The default is ``"penalized"`` with a ``ps`` or ``ss`` term, ``"kernel"``
            with a ``kernel`` term, and otherwise ``"ml"``.
        cov_type : {"robust", "naive", "bias_reduced", "kenward_roger"}
            The sandwich over subjects; the inverse information; the sandwich corrected
            for leverage, with t and F tests; or, under REML, Kenward and Roger's
            correction of the naive errors and tests.
        start_params : array_like, Series or dict, optional
            In the order of `param_names`, or by name.
        maxiter : int, default 500
            The most steps in one maximization.
        tol : float, default 1e-12
            The fit stops when the squared Newton step, in standard errors, is below it.
        information : {"expected", "observed"}, optional
            Which is behind the naive errors of the covariance's parameters, and
            Satterthwaite's degrees of freedom. The default is the expected; SAS and
            ``"kenward_roger"`` use the observed.
        **options
            Of one method, as follows.

        Other Parameters
        ----------------
        variance_working : {"independence", "ar1", "exchangeable"}
            For ``"gee"``: the working correlation of the squared innovations.
        variance_working_corr : float
            For ``"gee"``: its parameter. By default it is estimated by moments.
        criterion : {"reml", "ubre", "loso", "loso_approx"}
            For ``"penalized"``: what chooses the smoothing parameters.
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
        """
        result = self._fit(
            method, cov_type, start_params, maxiter, tol, information, **options
        )
        for warning in result._warnings:
            warnings.warn(warning, stacklevel=2)
        return result

    def loglike(self, params: Params) -> float:
        """Evaluate the log-likelihood, without any penalty.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        float
        """
        return Likelihood(self._problem).value(self._read(params))

    def score(self, params: Params) -> Array:
        """Evaluate the gradient of `loglike`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray
        """
        fitted = self._read(params)
        value, gradient = Likelihood(self._problem).evaluate(fitted)
        gradient = gradient if np.isfinite(value) else np.full(len(fitted), np.nan)
        return np.linalg.solve(self._parametrization.report(fitted)[1].T, gradient)

    def information(self, params: Params) -> Array:
        """Evaluate the expected information.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray
        """
        fitted = self._read(params)
        inverse = np.linalg.inv(self._parametrization.report(fitted)[1])
        return inverse.T @ Likelihood(self._problem).curvature(fitted) @ inverse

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
        predictor = Predictor(self._problem.model, self._read(params))
        return simulate(self._design, predictor, data, n_draws, rng)

    @classmethod
    def _of_parts(cls, parts: Parts) -> "JointModel":
        model = cls.__new__(cls)
        model._adopt(parts)
        return model

    def _adopt(self, parts: Parts) -> None:
        design = parts.design
        self._parts, self._design, self._problem = parts, design, pose(*parts)
        self._parametrization = Parametrization(design.spec, self._problem.model)
        self.structure = parts.structure
        self.param_names = list(self._parametrization.names)
        self.nobs, self.n_subjects = design.stats.n_rows, design.stats.n_subjects

    def _fit(
        self,
        method: str | None = None,
        cov_type: str = "robust",
        start_params: Params | None = None,
        maxiter: int = Controls.maxiter,
        tol: float = Controls.tol,
        information: str | None = None,
        **options: Any,
    ) -> JointResults:
        """Fit without raising the warnings."""
        options = {k: folded(v) for k, v in options.items() if v is not None}
        method, cov_type, information = (
            folded(method),
            folded(cov_type),
            folded(information),
        )
        if self._design.spec.description.mean.response is None:
            raise ValueError(
                "The formula has no response to fit. Write it as 'y ~ ...'."
            )
        method = choose_method(self._problem, method, options)
        is_observed = check_errors(method, cov_type, information)
        if not isinstance(tol, Real) or not tol > 0:
            raise ValueError(f"tol must be a positive number; got {tol!r}.")
        if "orders" in options:
            if start_params is not None:
                raise ValueError(
                    "start_params would be ignored: orders= changes the basis."
                )
            orders = options.pop("orders")
            fit = partial(
                self._fit_orders,
                cov_type=cov_type,
                maxiter=maxiter,
                tol=tol,
                information=information,
                **options,
            )
            return tune_orders(self._design.spec.difference_orders, orders, fit)
        if "smoothing" in options:
            options["smoothing"] = read_smoothing(options["smoothing"], self._design)
            if "criterion" in options and not np.isnan(options["smoothing"]).any():
                raise ValueError(
                    "The option criterion would be ignored, as smoothing= fixes every "
                    "smoothing parameter. Leave one of them out."
                )
        start = None
        if start_params is not None:
            start = self._parametrization.read(start_params, "start_params")
        controls = Controls(start, check_count("maxiter", maxiter, 0), tol)
        procedure = Procedure(method, controls, options)
        solution = procedure(self._problem)
        uncertainty = Uncertainty.of(solution, self._design, cov_type, is_observed)
        estimates = Estimates(
            self._design,
            self._problem,
            self._parametrization,
            procedure,
            solution,
            uncertainty,
            cov_type,
        )
        return JointResults(self, estimates)

    def _reduce(self, estimates: Estimates | None) -> tuple[object, ...]:
        """Pickle the saved form, with the caller's functions and structures by reference."""
        manifest, arrays, named = pack(self._parts, estimates)
        named = {
            k: ModuleByName(v) if isinstance(v, ModuleType) else v
            for k, v in named.items()
        }
        check_picklable(named)
        return _restore, (manifest, arrays, named)

    def _copy(self, estimates: Estimates | None) -> "JointModel | JointResults":
        manifest, arrays, named = pack(self._parts, estimates)
        return _restore(manifest, [array.copy() for array in arrays], named)

    def _fit_orders(self, orders: Orders, **arguments: Any) -> JointResults:
        design = with_orders(self._design, orders)
        return self._of_parts(self._parts._replace(design=design))._fit(**arguments)

    def _read(self, params: Params) -> Array:
        if self._problem.windows:
            raise ValueError(
                "A kernel curve has no parameters, so this model is not determined by "
                "params. Fit it, and use the result."
            )
        return self._parametrization.read(params, "params")

    def _exog(self, name: str) -> pd.DataFrame:
        visits, component = (
            self._design.visits.only("exog"),
            self._design.spec.components[name],
        )
        matrix = component.evaluate(row_inputs(self._design.spec, visits)).linear
        return pd.DataFrame(
            matrix[:, component.kept], visits.table.index, component.names
        )


def _restore(
    manifest: Json, arrays: list[Array], named: dict[str, object]
) -> JointModel | JointResults:
    """Make a model, or its results, from the saved form."""
    parts, fit = unpack(Packed(manifest, arrays, named))
    model = JointModel._of_parts(parts)
    return (
        model
        if fit is None
        else JointResults(model, read_fit(fit, parts.design, model._problem))
    )


# Pickles name this function, so it must be found at the top wherever its file goes.
_restore.__module__ = "jmcm"

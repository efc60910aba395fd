"""The function that builds a model from formulas."""

from inspect import signature
from typing import Never

from jmcm.arguments import unknown
from jmcm.formula.namespace import caller_names
from jmcm.model.cautions import CONSTANT_VARIANCE, warn_of_specification
from jmcm.model.compiled import compile_formulas
from jmcm.model.fitting import refuse_foreign
from jmcm.model.joint import JointModel, public_model
from jmcm.structures.base import Structure
from jmcm.typing import Data, FamilyLike, Key, LinkLike, ScheduleLike, Vector


def joint_model(
    formula: str,
    data: Data,
    *,
    groups: Key = None,
    time: Key = None,
    variance: str = CONSTANT_VARIANCE,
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
    family: FamilyLike = None,
    dropout: str | None = None,
    clusters: Key = None,
    cluster_random: str | None = None,
    censored: Key = None,
    responses: Key = None,
    **others: Never,
) -> JointModel:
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
        the labels themselves. It may be left out if a term such as ``(1 | id)`` names it.
    time : str or array_like, optional
        The time of the visit, given in the same ways. It may be text, such as ``"WEEK 4"``,
        if the structure does not use the spacing of visits. ``"independence"`` and
        ``"exchangeable"`` need no time.
    variance : str, default "1"
        The formula of log σ². In it ``first`` is true at a subject's first visit. A term
        ``(1 | id)`` gives each subject's log variance a random effect, which is correlated with
        the mean's unless it is written ``(1 || id)``.
    dependence : str, optional
        The formula for a pair of visits, in ``lag``, ``mid``, ``step``, ``pair``, ``first``,
        ``later(x)``, ``earlier(x)`` and columns that are constant within subjects. The
        default is ``poly(lag, 3)``, or a lower degree if the lags are too few. A
        parametric correlation takes at most one column, constant within subjects, and
        then has its own parameters for each level.
    structure : str or Structure, optional
        ``"mcd"``, ``"ma"``, ``"acd"``, ``"hpc"``, ``"pac"`` or ``"gzt"``; or a
        parametric correlation:
        ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"arma11"`` or ``"carma"``;
        or one on the visit schedule: ``"unstructured"``, ``"toeplitz"``, ``"ar"`` or
        ``"antedependence"``; or, for several responses, ``"separable"``.
        The default is ``"mcd"``, or ``"independence"`` with random
        effects and no `dependence`, or ``"exchangeable"`` with a non-Gaussian `family` and
        no `dependence`.
    link : str or statsmodels link, optional
        The link of the mean. The default is the family's, and otherwise the identity.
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
        What to do with collinear columns of the mean, which arise when a cell of an
        interaction has no rows. After ``"drop"``, a quantity that is not estimable is NaN.
    family : str, statsmodels family or Observation, optional
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"negative_binomial"`` or
        ``"ordinal"``. With random effects, a discrete family makes a generalized linear mixed
        model. Otherwise the last two are fitted by a Gaussian copula, and the others by GEE, in
        which `variance` models the log dispersion and the structure the Pearson residuals. A
        binomial response is 0 and 1, two labels of which the later is the event, a proportion
        with the trials as `weights`, or ``cbind(events, failures)``. An ordinal one is numbers
        or an ordered categorical.
    dropout : str, optional
        A logistic model for remaining in the study, as in ``"C(visit) + previous + arm"``,
        where ``previous`` is the last response seen. The mean is then fitted by weighted GEE.
    clusters : str, list of str or array_like, optional
        The independent unit, such as a centre or a litter, if it is larger than the subject.
        Robust standard errors, the tests that use them, and resampling then count clusters.
    cluster_random : str, optional
        The cluster's random effects, as in ``"1"``. The mean formula may hold them instead,
        as ``(1 | centre)`` or ``(1 | centre/patient)``. A discrete response takes only an
        intercept.
    censored : str, array_like or True, optional
        The side on which each response is censored: ``"left"``, ``"none"`` or ``"right"``;
        −1, 0 or 1; or True for left. The response holds the limit in those rows. With
        ``censored=True`` the sides are read from a text response such as ``"<50"``.
    responses : str or array_like, optional
        For several responses in long data, the column that says which one a row holds. For a
        column of each, write ``mvbind(a, b) ~ ...`` instead. A formula that does not name the
        factor ``response`` has its columns repeated for each response.
    **others
        Refused, with advice if statsmodels has an argument of that name.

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
    refuse_foreign(others)
    for name in others:
        raise TypeError(
            str(unknown("argument", name, list(signature(joint_model).parameters)[:-1]))
        )
    compiled = compile_formulas(
        formula,
        data,
        caller_names(),
        variance=variance,
        dependence=dependence,
        structure=structure,
        link=link,
        dist=dist,
        nu=nu,
        groups=groups,
        time=time,
        missing=missing,
        subset=subset,
        schedule=schedule,
        weights=weights,
        random=random,
        aliased=aliased,
        family=family,
        dropout=dropout,
        clusters=clusters,
        cluster_random=cluster_random,
        censored=censored,
        responses=responses,
    )
    warn_of_specification(compiled.design.spec, variance)
    return public_model(compiled)

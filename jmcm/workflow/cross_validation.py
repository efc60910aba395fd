"""Cross-validation over subjects."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jmcm.arguments import check_count
from jmcm.core.panel import Panel
from jmcm.data.model_frame import RESPONSE
from jmcm.data.portable import PortableTables
from jmcm.model import JointModel
from jmcm.model.fitting import fit_model
from jmcm.model.joint import compiled_form
from jmcm.observations.traits import Feature
from jmcm.resampling.refit import Refitter
from jmcm.resampling.replicates import Folds, replicate
from jmcm.results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Seed

_MOST_DENSE = 1000  # rows of a subject, beyond which all its eigenvalues cost too much


@dataclass(frozen=True)
class CrossValidation(PortableTables):
    """Prediction errors on subjects that were held out. Made by `cross_validate`.

    Attributes
    ----------
    press : float
        The sum of the squared errors of the predicted means (Chen et al., 2011).
    mspe : float
        Their mean over rows.
    covariance_error : float
        The mean over subjects of ‖rr' − Σ‖, in the spectral norm, for residuals r and
        the predicted covariance Σ (Xing, Liu and Zhang, 2013).
    llf : float
        The log-likelihood of the held-out subjects. For a non-Gaussian family it is NaN, and
        `covariance_error` is that of the Pearson residuals.
    n_failed : int
        The number of folds whose fit failed. Their subjects are not in the above.
    failures : Series
        The reason for each, by fold.
    by_subject : DataFrame
        Each subject's ``fold``, ``rows``, ``squared_error``, ``covariance_error`` and
        ``llf``.
    by_response : DataFrame or None
        With several responses, the ``rows``, ``press`` and ``mspe`` of each. They have their
        own units, so the squared and the covariance errors above are then NaN. Compare such
        models by `llf`, or by this table.
    """

    press: float
    mspe: float
    covariance_error: float
    llf: float
    n_failed: int
    failures: pd.Series = field(repr=False)
    by_subject: pd.DataFrame = field(repr=False)
    by_response: pd.DataFrame | None = field(default=None, repr=False)


def cross_validate(
    model: JointModel | JointResults,
    folds: int | None = None,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    **fit_options: Any,
) -> CrossValidation:
    """Predict each subject from a fit to the others.

    Knots and polynomials stay those of all the rows. Smoothing parameters and
    bandwidths that were not fixed are chosen again in each fold.

    Parameters
    ----------
    model : JointModel or JointResults
        A result brings the method and options that it was fitted with.
    folds : int, optional
        The number of random groups of subjects, or of clusters if the model has any. By default
        each is left out alone.
    rng : int or numpy.random.Generator, optional
    n_jobs : int, optional
        The number of processes, as in joblib. It does not affect the answer.
    **fit_options
        For `JointModel.fit`, if a model is given.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> import jmcm
    >>> children = jmcm.datasets.load_orthodont()
    >>> formula = "distance ~ age + (1 | child)"
    >>> result = jmcm.joint_model(formula, children, time="age").fit()
    >>> round(jmcm.cross_validate(result).mspe, 2)
    6.75
    """
    if isinstance(model, JointModel):
        estimates = fit_model(compiled_form(model), **fit_options)
    elif isinstance(model, JointResults) and not fit_options:
        estimates = estimates_of(model)
    else:
        raise ValueError(
            "cross_validate takes a model with options for its fit, or a result alone."
        )
    refitter = Refitter.of(estimates, "Cross-validation", hold_smoothing=False)
    n_units, unit = estimates.design.stats.n_units, estimates.design.unit
    n_folds = n_units if folds is None else check_count("folds", folds, 2)
    if not 2 <= n_folds <= n_units:
        raise ValueError(
            f"{n_units} {unit}s cannot be split into {max(n_folds, 2)} folds."
        )
    plan = Folds.of(n_units, n_folds, rng)
    outcomes, failures = replicate(plan, partial(_hold_out, refitter), n_jobs, "folds")
    fold = plan.fold[refitter.panel.units]
    panel = refitter.panel
    errors, squares = np.full((len(fold), 3), np.nan), np.full(len(panel.time), np.nan)
    for number, outcome in outcomes.items():
        errors[fold == number], squares[fold.repeat(panel.sizes) == number] = outcome
    is_done, by_response = ~np.isnan(errors[:, 0]), None
    if panel.which is not None:
        by_response = _by_response(estimates.spec.labels, panel.which, squares)
        errors[:, :2] = np.nan
    labels = estimates.rows("Cross-validation")[0].table.labels
    table = pd.DataFrame(errors, labels, ["squared_error", "covariance_error", "llf"])
    table.insert(0, "fold", fold)
    table.insert(1, "rows", panel.sizes)
    done = table[is_done]
    press = float(done["squared_error"].sum(skipna=False))
    return CrossValidation(
        press=press,
        mspe=float(press / done["rows"].sum()),
        covariance_error=float(done["covariance_error"].mean()),
        llf=float(done["llf"].sum(skipna=False)),
        n_failed=len(failures),
        failures=failures,
        by_subject=table,
        by_response=by_response,
    )


def _by_response(
    labels: Sequence[Hashable], which: Array, squares: Array
) -> pd.DataFrame:
    """Total the squared errors of each response. Those of a failed fold are NaN."""
    is_done = ~np.isnan(squares)
    rows = np.bincount(which[is_done], minlength=len(labels))
    press = np.bincount(which[is_done], squares[is_done], len(labels))
    table = pd.DataFrame(
        {"rows": rows, "press": press}, pd.Index(list(labels), name=RESPONSE)
    )
    return table.assign(mspe=table["press"] / table["rows"])


def _hold_out(refitter: Refitter, units: Array) -> tuple[Array, Array]:
    """Return the errors of each subject that is held out, and each row's squared error."""
    panel, predictor = refitter.panel, refitter(units)
    held = panel.take(np.flatnonzero(~np.isin(panel.units, units)))
    squares = predictor.raw_residuals(held) ** 2
    return _errors(predictor, held, squares), squares


def _log_likelihoods(predictor: Predictor, panel: Panel) -> Array:
    """Return each subject's log-likelihood, or its equal share of its cluster's."""
    block = np.arange(len(panel.sizes)) if panel.cluster_random is None else panel.units
    values, model = np.full(block.max() + 1, np.nan), predictor.model
    if Feature.QUASI in model.observation.features:
        return values[block]
    panel = predictor.with_curves(panel)
    for batch in panel.blocks:
        values[batch.subjects] = model.observation.log_likelihoods(
            model.at(batch, predictor.params)
        )
    return (values / np.bincount(block))[block]


def _errors(predictor: Predictor, panel: Panel, squares: Array) -> Array:
    errors = np.full((len(panel.sizes), 3), np.nan)
    errors[:, 0] = np.add.reduceat(squares, panel.starts)
    errors[:, 2] = _log_likelihoods(predictor, panel)
    if not predictor.model.is_direct:  # the covariance is not that of the responses
        return errors
    resid = predictor.residuals(panel)
    panel = panel.each_alone()
    inflation = predictor.inflation
    scale = np.nan_to_num(inflation, posinf=0)
    for batch, cholesky in predictor.block_cholesky(panel):
        own = batch.gather(resid)
        if batch.sizes.min() > _MOST_DENSE:
            for k in batch.subjects.reshape(-1, 1):
                errors[k, 1] = _long_covariance_error(predictor, panel.take(k), scale)
        else:
            root, columns = cholesky.root * batch.is_row, own.mT[..., None]
            excess = columns @ columns.mT - scale * (root @ root.mT)[:, None]
            errors[batch.subjects, 1] = np.abs(np.linalg.eigvalsh(excess)).max(axis=2)
    if np.isinf(inflation):  # a t with no covariance
        errors[:, 1] = np.inf
    return errors


def _long_covariance_error(predictor: Predictor, subject: Panel, scale: float) -> float:
    """Find ‖rr' − scale Σ‖ by Lanczos iteration, which needs no m × m matrix."""
    resid = predictor.residuals(subject)
    ((_, cholesky),) = predictor.block_cholesky(subject)

    def multiply(x: Array) -> Array:
        fitted = cholesky.colour(cholesky.colour_transposed(x.reshape(1, -1, 1)))
        return resid * (resid @ x) - scale * fitted.ravel()

    excess = scipy.sparse.linalg.LinearOperator(
        (len(resid),) * 2, multiply, dtype=float
    )
    start = np.random.default_rng(0).standard_normal(len(resid))
    return abs(scipy.sparse.linalg.eigsh(excess, 1, v0=start, tol=1e-10)[0][0])

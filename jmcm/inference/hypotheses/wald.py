"""Wald tests, returned as statsmodels' contrast results."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from jmcm.arguments import caller_level
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.terms import term_contrasts
from jmcm.inference.hypotheses.true_size import size_warning, warn_of_size
from jmcm.inference.standard_errors.uncertainty import Uncertainty
from jmcm.typing import Array, Hypotheses

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


_MOST_ASSESSED = 24  # the hypotheses of a t_test whose sizes are estimated


@dataclass(frozen=True)
class Wald:
    """A joint test: chi-squared on `rank` degrees, or F on `rank` and `df`."""

    chi2: float
    rank: int
    df: float = np.inf
    #: Hotelling's factor, which allows for a sandwich being estimated, or Kenward-Roger's.
    deflation: float = 1.0
    #: False if no test exists, because zero is on the boundary or a cell is empty.
    applies: bool = True
    #: What was tested, in the basis of the fit.
    contrasts: Array | None = None

    @property
    def f(self) -> float:
        return self.deflation * self.chi2 / self.rank

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.rank, self.chi2))
        return float(special.fdtrc(self.rank, self.df, self.f))


def t_test(
    estimates: Estimates, hypotheses: Hypotheses, use_t: bool | None
) -> "ContrastResults":
    """Test each linear hypothesis on its own."""
    matrix, constants = read_hypotheses(hypotheses, estimates.parametrization.names)
    contrasts = matrix @ estimates.jacobian
    effect, sd = estimates.combine(matrix), estimates.uncertainty.sd(contrasts)
    sd[matrix[:, estimates.on_boundary].any(axis=1) | (sd == 0)] = np.nan
    statistic = (effect - constants) / sd
    tested = list(contrasts[~np.isnan(sd)][:_MOST_ASSESSED, None])
    warn_of_size(size_warning(estimates, {"this test": tested}))
    from statsmodels.stats.contrast import ContrastResults  # slow to import

    if estimates.uncertainty.use_t if use_t is None else use_t:
        degrees = estimates.uncertainty.degrees(contrasts)
        df = degrees[0] if np.all(degrees == degrees[0]) else degrees
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=statistic, sd=sd, distribution="norm"
    )


def wald_test(
    estimates: Estimates, hypotheses: Hypotheses, use_f: bool | None
) -> "ContrastResults":
    """Test linear hypotheses jointly."""
    matrix, constants = read_hypotheses(hypotheses, estimates.parametrization.names)
    test = _test_matrix(estimates, matrix, constants)
    _warn(estimates, {"this test": test})
    from statsmodels.stats.contrast import ContrastResults  # slow to import

    if not (estimates.uncertainty.use_t if use_f is None else use_f):
        return ContrastResults(
            statistic=test.chi2,
            df_denom=test.rank,
            distribution="chi2",
            dist_args=(test.rank,),
        )
    result = ContrastResults(F=test.f, df_num=test.rank, df_denom=test.df)
    result.pvalue = np.float64(test.pvalue)  # scipy's F has no infinite denominator
    return result


def wald_test_terms(
    estimates: Estimates,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Hypotheses]],
    combine_terms: Sequence[str],
    typ: int | None,
) -> "WaldTestResults":
    """Test each term, then each group of terms, then each further hypothesis."""
    if typ not in (None, 2, 3):
        raise ValueError(f"typ must be 2, 3 or None; got {typ!r}.")
    names = estimates.parametrization.names
    tests = {
        term: term_test(estimates, term, typ)
        for term, places in estimates.parametrization.terms.items()
        if len(places) > 1 or not skip_single
    }
    for text in combine_terms:
        chosen = np.eye(len(names))[[text in name for name in names]]
        if not len(chosen):
            raise ValueError(f"No parameter has {text!r} in its name.")
        tests[text] = _test_zero(estimates, chosen)
    for label, hypotheses in extra_constraints:
        tests[label] = _test_matrix(estimates, *read_hypotheses(hypotheses, names))
    _warn(estimates, {f"the test of {name}": test for name, test in tests.items()})
    from statsmodels.stats.contrast import WaldTestResults  # slow to import

    use_f = estimates.uncertainty.use_t
    table = pd.DataFrame(
        [(t.f if use_f else t.chi2, t.pvalue, t.rank, t.df) for t in tests.values()],
        index=list(tests),
        columns=["statistic", "pvalue", "df_constraint", "df_denom"],
    )
    if use_f:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))


def term_test(estimates: Estimates, term: str, typ: int | None = None) -> Wald:
    """Test that a term is zero; approximately, if it is penalized."""
    places = estimates.parametrization.terms[term]
    chosen = np.eye(len(estimates.values))[places]
    if estimates.problem.penalties[:, places].any():
        # Only the directions that the smoothing leaves free are tested (Wood, 2013).
        component = term.partition(".")[0]
        start = estimates.parametrization.slice_of(component).start
        fitted = (
            estimates.spec.components[component].triangle[:, places - start] @ chosen
        )
        root = estimates.uncertainty.root(fitted @ estimates.jacobian)
        if not np.isfinite(root).all():  # the term is not estimable
            return Wald(np.nan, len(places), applies=False)
        axes = np.linalg.svd(root)[0]
        chosen = axes[:, : max(round(estimates.edf_by_term[term]), 1)].T @ fitted
    elif estimates.parametrization.component_of(term):
        contrasts = term_contrasts(estimates, term, typ)
        if not len(contrasts):
            return Wald(np.nan, len(places), applies=False)
        return contrast_test(estimates, contrasts, as_given=typ is not None)
    return _test_zero(estimates, chosen)


def contrast_test(
    estimates: Estimates, contrasts: Array, *, as_given: bool = False
) -> Wald:
    """Test that some contrasts, in the basis of the fit, are zero."""
    excess = contrasts @ estimates.solution.params
    return _test(estimates.uncertainty, contrasts, excess, as_given=as_given)


def read_hypotheses(hypotheses: Hypotheses, names: list[str]) -> tuple[Array, Array]:
    """Read a matrix, a (matrix, constants) pair or text in the parameters' names."""
    # The mean's terms may be named without their prefix.
    places = {name.removeprefix("mean."): k for k, name in enumerate(names)}
    places |= {name: k for k, name in enumerate(names)}
    if isinstance(hypotheses, pd.Series | pd.DataFrame):
        hypotheses = _by_name(hypotheses, names, places)
    is_text = isinstance(hypotheses, str | Mapping) or (
        isinstance(hypotheses, list) and all(isinstance(h, str) for h in hypotheses)
    )
    if isinstance(hypotheses, Mapping) and not set(hypotheses) <= set(places):
        is_text = False
    # patsy takes the first name that fits, so one must not hide a longer one.
    known = sorted(places, key=len, reverse=True) if is_text else names
    try:
        read = patsy.DesignInfo(known).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError) as error:
        reason = re.sub(r"\s*\n.*", "", str(error), flags=re.S)
        raise ValueError(
            f"Cannot read the hypothesis: {reason}. It needs a column for each of "
            f"{len(names)} parameters, or their names, as in '{names[-1]} = 0'."
        ) from error
    return read.coefs @ np.eye(len(names))[
        [places[name] for name in known]
    ], read.constants[:, 0]


def _by_name(
    labelled: pd.Series | pd.DataFrame, names: list[str], places: Mapping[str, int]
) -> Array:
    frame = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled
    if frame.columns.isin(places).all():
        frame = frame.rename(columns=lambda name: names[places[name]]).reindex(
            columns=names, fill_value=0.0
        )
    elif not pd.api.types.is_integer_dtype(frame.columns):
        raise ValueError(f"Not all of {list(frame.columns)} are names of parameters.")
    return frame.to_numpy(dtype=float)


def _test_zero(estimates: Estimates, matrix: Array) -> Wald:
    if matrix[:, ~estimates.has_z_test & ~estimates.on_boundary].any():
        return Wald(np.nan, len(matrix), applies=False)
    return _test_matrix(estimates, matrix, np.zeros(len(matrix)))


def _test_matrix(estimates: Estimates, matrix: Array, constants: Array) -> Wald:
    if matrix[:, estimates.on_boundary].any():
        return Wald(np.nan, len(matrix))
    excess = estimates.combine(matrix) - constants
    return _test(estimates.uncertainty, matrix @ estimates.jacobian, excess)


def _test(
    uncertainty: Uncertainty, contrasts: Array, excess: Array, *, as_given: bool = False
) -> Wald:
    """Test that contrasts are zero.

    With `as_given`, Satterthwaite's degrees of freedom follow the contrasts' scales, as in
    SAS.
    """
    # First to independent contrasts of unit model-based variance.
    whitened = contrasts @ uncertainty.model_root
    lengths = np.linalg.norm(whitened, axis=1)
    lengths[lengths == 0] = 1.0
    if as_given and lengths.min() > 1e-6 * lengths.max():
        lengths[:] = lengths.max()
    left, singular, _ = np.linalg.svd(whitened / lengths[:, None], full_matrices=False)
    rank = int(np.sum(singular > 1e-13))
    mixing = (left[:, :rank] / singular[:rank]).T / lengths
    root = mixing @ whitened @ uncertainty.correction
    is_inestimable = uncertainty.is_inestimable(contrasts).any()
    if rank == 0 or is_inestimable or np.linalg.matrix_rank(root, tol=1e-5) < rank:
        return Wald(np.nan, max(rank, 1))
    chi2 = float(np.sum(np.linalg.lstsq(root, mixing @ excess, rcond=None)[0] ** 2))
    if uncertainty.satterthwaite is not None:
        return Wald(chi2, rank, *uncertainty.satterthwaite.f_test(mixing @ contrasts))
    if np.isinf(uncertainty.df):
        return Wald(chi2, rank, contrasts=contrasts)
    df = uncertainty.df - rank + 1
    return Wald(chi2, rank, df, df / uncertainty.df) if df > 0 else Wald(np.nan, rank)


def _warn(estimates: Estimates, tests: Mapping[str, Wald]) -> None:
    tested = {
        name: [t.contrasts] for name, t in tests.items() if t.contrasts is not None
    }
    warn_of_size(size_warning(estimates, tested))
    if any(np.isnan(test.chi2) and test.applies for test in tests.values()):
        warnings.warn(
            "A Wald test is undefined and given as NaN: it involves a parameter on the "
            "boundary, or has more constraints than the subjects' sandwich can support.",
            InvalidTestWarning,
            stacklevel=caller_level(),
        )

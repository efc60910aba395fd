"""The methods of fitting, and the features of a model that each one supports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from jmcm.arguments import check_choice, listing, unknown
from jmcm.core.memory import keep_workspace
from jmcm.solvers.gee.solver import fit_gee
from jmcm.solvers.kernel.choice import fit_kernel
from jmcm.solvers.likelihood.ml import fit_ml
from jmcm.solvers.likelihood.reml import fit_reml
from jmcm.solvers.penalized.alternation import fit_penalized
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.solvers.threads import single_threaded

#: How a message names each feature of a problem.
FEATURES = {
    "dropout": "dropout=",
    "quasi": "a binomial, Poisson or other non-Gaussian family",
    "cluster effects": "random effects of the cluster",
    "t": "dist='t'",
    "link": "a link function",
    "random": "random effects",
    "gaps": "a schedule with gaps",
    "weights": "weights",
    "mean offset": "an offset",
    "variance offset": "an offset outside the mean",
    "dependence offset": "an offset outside the mean",
}
_KNOWN_PARTS = frozenset(
    {"weights", "mean offset", "variance offset", "dependence offset"}
)
_USE_PS = "Use ps() in place of kernel()."
_WITHOUT_LIKELIHOOD = {
    "quasi": (
        "it specifies only means and covariances, so there is no likelihood. "
        "Use method='gee'."
    ),
    "dropout": (
        "a likelihood fit needs no weights if visits are missing at random. Leave out "
        "dropout=, or use method='gee'."
    ),
}


@dataclass(frozen=True)
class Method:
    """A solver, with what it supports and what its results mean.

    Attributes
    ----------
    solver : callable
    title : str
        The name in words.
    supports : frozenset of str
        The features that it can fit. Any other feature is refused.
    reasons : dict
        Why it cannot fit some of the other features.
    options : tuple of str
        The options that users may give it.
    attributes : tuple of str
        The attributes of the results that only this method has.
    term : str or None
        The kind of term that it needs in a formula, if it is a smoother.
    maximizes_likelihood : bool
        Whether it maximizes a likelihood, perhaps with a penalty.
    is_restricted : bool
        Whether that likelihood is the restricted one.
    """

    solver: Callable[..., Solution]
    title: str
    supports: frozenset[str]
    reasons: Mapping[str, str] = field(default_factory=dict)
    options: tuple[str, ...] = ()
    attributes: tuple[str, ...] = ()
    term: str | None = None
    maximizes_likelihood: bool = False
    is_restricted: bool = False

    @property
    def is_smoother(self) -> bool:
        """Whether the number of parameters is an effective one."""
        return self.term is not None

    @property
    def has_ratio_test(self) -> bool:
        """Whether it maximizes a likelihood over a fixed set of parameters."""
        return self.maximizes_likelihood and not self.is_smoother

    @property
    def has_working_likelihood(self) -> bool:
        """Whether the Gaussian likelihood only serves to derive its equations."""
        return not self.maximizes_likelihood and not self.is_smoother

    def can_search(self, problem: Problem) -> bool:
        """Return True if a fit of the problem can search for a higher maximum."""
        return problem.has_likelihood and not self.is_smoother


METHODS = {
    "ml": Method(
        fit_ml,
        "maximum likelihood",
        _KNOWN_PARTS | {"t", "link", "random", "cluster effects", "gaps"},
        _WITHOUT_LIKELIHOOD,
        maximizes_likelihood=True,
    ),
    "reml": Method(
        fit_reml,
        "restricted maximum likelihood",
        _KNOWN_PARTS | {"random", "cluster effects", "gaps"},
        {
            **_WITHOUT_LIKELIHOOD,
            "t": "integrating out the mean is exact only for the normal. Use method='ml'.",
            "link": "REML needs a mean that is linear. With a link use method='ml'.",
        },
        maximizes_likelihood=True,
        is_restricted=True,
    ),
    "gee": Method(
        fit_gee,
        "GEE",
        _KNOWN_PARTS | {"link", "gaps", "quasi", "dropout"},
        {
            "cluster effects": (
                "its equations are sums over subjects. Use clusters= alone, or "
                "method='reml'."
            ),
            "t": "its equations are those of the normal. Use method='ml'.",
            "random": (
                "its variance equation needs innovations that the variance formula alone "
                "describes. Use method='ml', whose robust standard errors do not assume "
                "normality."
            ),
        },
        options=("variance_working", "variance_working_corr"),
        attributes=("qic", "variance_working_corr"),
    ),
    "penalized": Method(
        fit_penalized,
        "penalized likelihood",
        _KNOWN_PARTS | {"t", "link", "random", "gaps", "quasi"},
        {
            "cluster effects": (
                "it chooses the smoothing from independent subjects. Use spline() in "
                "place of ps() or ss(), or clusters= alone."
            ),
            "dropout": (
                "its criteria of smoothing take no account of the weights. Use spline() "
                "in place of ps() or ss()."
            ),
        },
        options=("criterion", "smoothing", "orders"),
        attributes=("smoothing", "orders"),
        term="ps() or ss()",
        maximizes_likelihood=True,
    ),
    "kernel": Method(
        fit_kernel,
        "kernel smoothing",
        frozenset({"mean offset"}),
        {
            **dict.fromkeys(
                ["t", "quasi"], f"its smoothers are least squares. {_USE_PS}"
            ),
            "dropout": "its smoothers take no weights. Use spline() in place of kernel().",
            "cluster effects": (
                "its steps take the subjects to be independent. Use clusters= alone."
            ),
            "link": f"kernel terms need the identity link. {_USE_PS}",
            "random": (
                "its steps take the covariance of the residuals to be the structure's "
                f"alone. {_USE_PS}"
            ),
            "gaps": f"it smooths residuals, and a missed visit has none. {_USE_PS}",
            "weights": f"its smoothers weigh all rows alike. {_USE_PS}",
            **dict.fromkeys(
                ["variance offset", "dependence offset"],
                f"its steps allow for no known part of the covariance. {_USE_PS}",
            ),
        },
        options=("iterate",),
        attributes=("initial_params", "bandwidths", "bandwidth_cv"),
        term="kernel()",
    ),
}


@dataclass(frozen=True)
class Procedure:
    """A method with its controls and options."""

    method: str
    controls: Controls
    options: Mapping[str, object] = field(default_factory=dict)

    def __call__(self, problem: Problem) -> Solution:
        keep_workspace()
        with single_threaded():
            return METHODS[self.method].solver(problem, self.controls, **self.options)


def choose_method(
    problem: Problem, method: str | None, options: Mapping[str, object]
) -> str:
    """Return the method to use, refusing one that would ignore a term or an option."""
    has_penalties, has_kernels = len(problem.penalties) > 0, bool(problem.windows)
    if has_penalties and has_kernels:
        raise ValueError(
            "kernel() cannot be combined with ps() or ss(). Use ps() for every curve, "
            "or spline() beside kernel()."
        )
    required = "kernel" if has_kernels else "penalized" if has_penalties else None
    usual = "ml" if problem.has_likelihood else "gee"
    method = method if method is not None else required or usual
    check_choice("method", method, METHODS)
    if required and method != required:
        raise ValueError(
            f"method={method!r} cannot fit a {METHODS[required].term} term. Use "
            f"method={required!r}, or spline() in its place."
        )
    if METHODS[method].is_smoother and not required:
        raise ValueError(
            f"method={method!r} needs a {METHODS[method].term} term in a formula. Add one, "
            f"or use method={usual!r}."
        )
    _check_features(method, problem.features)
    _check_options(method, options)
    return method


def check_attribute(method: str, attribute: str) -> None:
    """Refuse an attribute of the results that belongs to another method."""
    (owner,) = (name for name in METHODS if attribute in METHODS[name].attributes)
    if owner != method:
        raise AttributeError(
            f"{attribute} belongs to fits by method={owner!r}, not {method!r}."
        )


def _check_features(method: str, features: frozenset[str]) -> None:
    order = [*FEATURES, *sorted(features)]
    for feature in sorted(features - METHODS[method].supports, key=order.index):
        able = [name for name in METHODS if feature in METHODS[name].supports]
        others = (
            f"The methods that can are {listing(able)}." if able else "No method can."
        )
        reason = METHODS[method].reasons.get(feature)
        raise ValueError(
            f"method={method!r} cannot take {FEATURES.get(feature, feature)}"
            + (f": {reason}" if reason else f". {others}")
        )


def _check_options(method: str, options: Mapping[str, object]) -> None:
    owners = {name: key for key, entry in METHODS.items() for name in entry.options}
    for name in options:
        if name not in owners:
            shared = [
                "cov_type",
                "start_params",
                "maxiter",
                "tol",
                "information",
                "starts",
            ]
            raise unknown("option", name, [*shared, *owners])
        if owners[name] != method:
            raise ValueError(
                f"The option {name} would be ignored by method={method!r}. Leave it "
                f"out, or use method={owners[name]!r}."
            )

"""The methods of fitting, and the features of a model that each one supports."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial

from threadpoolctl import ThreadpoolController

from jmcm.arguments import check_choice, listing, unknown
from jmcm.core.memory import keep_workspace
from jmcm.exceptions import FitError
from jmcm.observations.traits import Feature
from jmcm.solvers.centring import Centring
from jmcm.solvers.gee.solver import fit_gee
from jmcm.solvers.kernel.choice import fit_kernel
from jmcm.solvers.likelihood.ml import fit_ml
from jmcm.solvers.penalized.alternation import fit_penalized
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution

#: How a message names each feature of a problem.
FEATURES = {
    Feature.DROPOUT: "dropout=",
    Feature.QUASI: "a binomial, Poisson or other non-Gaussian family",
    Feature.CLUSTER_EFFECTS: "random effects of the cluster",
    Feature.T: "dist='t'",
    Feature.LINK: "a link function",
    Feature.RANDOM: "random effects",
    Feature.GAPS: "a schedule with gaps",
    Feature.WEIGHTS: Feature.WEIGHTS,
    Feature.MEAN_OFFSET: "an offset",
    Feature.VARIANCE_OFFSET: "an offset outside the mean",
    Feature.DEPENDENCE_OFFSET: "an offset outside the mean",
}
_KNOWN_PARTS = frozenset(
    {
        Feature.WEIGHTS,
        Feature.MEAN_OFFSET,
        Feature.VARIANCE_OFFSET,
        Feature.DEPENDENCE_OFFSET,
    }
)
_USE_PS = "Use ps() in place of kernel()."
_WITHOUT_LIKELIHOOD = {
    Feature.QUASI: (
        "it specifies only means and covariances, so there is no likelihood. "
        "Use method='gee'."
    ),
    Feature.DROPOUT: (
        "a likelihood fit needs no weights if visits are missing at random. Leave out "
        "dropout=, or use method='gee'."
    ),
}
_lock = threading.Lock()
_controller = cache(ThreadpoolController)


@dataclass(frozen=True)
class Method:
    """A solver, with what it supports and what its results mean.

    Attributes
    ----------
    solver : callable
    title : str
        The name in words.
    supports : frozenset of Feature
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
    supports: frozenset[Feature]
    reasons: Mapping[Feature, str] = field(default_factory=dict)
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
        return problem.is_normal_or_t and not self.is_smoother


METHODS = {
    "ml": Method(
        fit_ml,
        "maximum likelihood",
        _KNOWN_PARTS
        | {
            Feature.T,
            Feature.LINK,
            Feature.RANDOM,
            Feature.CLUSTER_EFFECTS,
            Feature.GAPS,
            Feature.INDIRECT,
        },
        _WITHOUT_LIKELIHOOD,
        options=("nodes", "points"),
        maximizes_likelihood=True,
    ),
    "reml": Method(
        partial(fit_ml, is_restricted=True),
        "restricted maximum likelihood",
        _KNOWN_PARTS | {Feature.RANDOM, Feature.CLUSTER_EFFECTS, Feature.GAPS},
        {
            **_WITHOUT_LIKELIHOOD,
            Feature.T: (
                "integrating out the mean is exact only for the normal. Use method='ml'."
            ),
            Feature.INDIRECT: (
                "integrating out the mean is exact only for a normal response. Use method='ml'."
            ),
            Feature.LINK: "REML needs a mean that is linear. With a link use method='ml'.",
        },
        maximizes_likelihood=True,
        is_restricted=True,
    ),
    "gee": Method(
        fit_gee,
        "GEE",
        _KNOWN_PARTS | {Feature.LINK, Feature.GAPS, Feature.QUASI, Feature.DROPOUT},
        {
            Feature.CLUSTER_EFFECTS: (
                "its equations are sums over subjects. Use clusters= alone, or "
                "method='reml'."
            ),
            Feature.INDIRECT: "that is fitted by its likelihood. Use method='ml'.",
            Feature.T: "its equations are those of the normal. Use method='ml'.",
            Feature.RANDOM: (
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
        _KNOWN_PARTS
        | {
            Feature.T,
            Feature.LINK,
            Feature.RANDOM,
            Feature.GAPS,
            Feature.QUASI,
            Feature.INDIRECT,
        },
        {
            Feature.CLUSTER_EFFECTS: (
                "it chooses the smoothing from independent subjects. Use spline() in "
                "place of ps() or ss(), or clusters= alone."
            ),
            Feature.DROPOUT: (
                "its criteria of smoothing take no account of the weights. Use spline() "
                "in place of ps() or ss()."
            ),
        },
        options=("criterion", "smoothing", "orders", "nodes", "points"),
        attributes=("smoothing", "orders"),
        term="ps() or ss()",
        maximizes_likelihood=True,
    ),
    "kernel": Method(
        fit_kernel,
        "kernel smoothing",
        frozenset({Feature.MEAN_OFFSET}),
        {
            **dict.fromkeys(
                [Feature.T, Feature.QUASI, Feature.INDIRECT],
                f"its smoothers are least squares. {_USE_PS}",
            ),
            Feature.DROPOUT: (
                "its smoothers take no weights. Use spline() in place of kernel()."
            ),
            Feature.CLUSTER_EFFECTS: (
                "its steps take the subjects to be independent. Use clusters= alone."
            ),
            Feature.LINK: f"kernel terms need the identity link. {_USE_PS}",
            Feature.RANDOM: (
                "its steps take the covariance of the residuals to be the structure's "
                f"alone. {_USE_PS}"
            ),
            Feature.GAPS: f"it smooths residuals, and a missed visit has none. {_USE_PS}",
            Feature.WEIGHTS: f"its smoothers weigh all rows alike. {_USE_PS}",
            **dict.fromkeys(
                [Feature.VARIANCE_OFFSET, Feature.DEPENDENCE_OFFSET],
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
        centring = Centring.of(problem)
        return centring.restore(self.solve(centring))

    def solve(self, centring: Centring) -> Solution:
        """Solve a centred problem, and leave the solution in its basis."""
        keep_workspace()
        solver, controls = METHODS[self.method].solver, centring.enter(self.controls)
        with single_threaded():
            return solver(centring.problem, controls, **self.options)


def choose_method(
    problem: Problem, method: str | None, options: Mapping[str, object]
) -> str:
    """Return the method to use, refusing one that would ignore a term or an option."""
    has_penalties, has_kernels = len(problem.penalties) > 0, bool(problem.windows)
    if has_penalties and has_kernels:
        raise FitError(
            "kernel() cannot be combined with ps() or ss(). Use ps() for every curve, "
            "or spline() beside kernel()."
        )
    required = "kernel" if has_kernels else "penalized" if has_penalties else None
    usual = "ml" if problem.has_likelihood else "gee"
    method = method if method is not None else required or usual
    check_choice("method", method, METHODS)
    if method == "ml" and has_penalties and Feature.INDIRECT in problem.features:
        method = "penalized"  # "ml" is how a user asks for a copula in place of a GEE
    if required and method != required:
        raise FitError(
            f"method={method!r} cannot fit a {METHODS[required].term} term. Use "
            f"method={required!r}, or spline() in its place."
        )
    if METHODS[method].is_smoother and not required:
        raise FitError(
            f"method={method!r} needs a {METHODS[method].term} term in a formula. Add one, "
            f"or use method={usual!r}."
        )
    _check_features(method, problem)
    _check_options(method, options)
    return method


def check_attribute(method: str, attribute: str) -> None:
    """Refuse an attribute of the results that belongs to another method."""
    (owner,) = (name for name in METHODS if attribute in METHODS[name].attributes)
    if owner != method:
        raise AttributeError(
            f"{attribute} belongs to fits by method={owner!r}, not {method!r}."
        )


def _check_features(method: str, problem: Problem) -> None:
    names = FEATURES | {Feature.INDIRECT: problem.model.observation.title}
    for feature in sorted(
        problem.features - METHODS[method].supports, key=list(Feature).index
    ):
        able = [name for name in METHODS if feature in METHODS[name].supports]
        others = (
            f"The methods that can are {listing(able)}." if able else "No method can."
        )
        reason = METHODS[method].reasons.get(feature)
        raise FitError(
            f"method={method!r} cannot take {names[feature]}"
            + (f": {reason}" if reason else f". {others}")
        )


def _check_options(method: str, options: Mapping[str, object]) -> None:
    owners: dict[str, str] = {}
    for key, entry in METHODS.items():
        for name in entry.options:
            owners.setdefault(name, key)
    for name in options:
        if name not in owners:
            shared = [
                "cov_type",
                "start_params",
                "maxiter",
                "tol",
                "information",
                "starts",
                "disp",
            ]
            raise unknown("option", name, [*shared, *owners])
        if name not in METHODS[method].options:
            raise FitError(
                f"The option {name} would be ignored by method={method!r}. Leave it "
                f"out, or use method={owners[name]!r}."
            )


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, unless another solver in this process is doing so.

    The matrices are too small to gain from more, and the separate thread pools of NumPy and
    SciPy can slow each other tenfold when calls alternate between them.
    """
    if not _lock.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _lock.release()

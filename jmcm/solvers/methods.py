"""The solvers by name, and a fit that can be repeated on other subjects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from jmcm.arguments import check_choice, unknown
from jmcm.core.memory import keep_workspace
from jmcm.solvers.gee import fit_gee
from jmcm.solvers.kernel.choice import fit_kernel
from jmcm.solvers.likelihood.ml import fit_ml
from jmcm.solvers.likelihood.reml import fit_reml
from jmcm.solvers.penalized.alternation import fit_penalized
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.solvers.threads import single_threaded


@dataclass(frozen=True)
class Method:
    """A solver, its name in words, and the options that users may give it."""

    solver: Callable[..., Solution]
    title: str
    options: tuple[str, ...] = ()
    #: Why it cannot take some features of a problem.
    refusals: Mapping[str, str] = field(default_factory=dict)


_REML_REFUSALS = {
    "t": "dist='t': integrating out the mean is exact only for the normal. Use method='ml'."
}
_GEE_REFUSALS = {
    "t": "dist='t': its equations are those of the normal. Use method='ml'.",
    "random": (
        "random effects: its variance equation needs innovations that the variance "
        "formula alone describes. Use method='ml', whose robust errors do not assume "
        "normality."
    ),
    "gaps": (
        "a schedule with gaps: its equations are in each visit's innovation, which is "
        "unknown after a missed visit. Use method='ml', whose robust errors do not "
        "assume normality, or leave out schedule=."
    ),
}
_KERNEL_REFUSALS = {
    "t": "dist='t': its smoothers are least squares. Use ps() in place of kernel().",
    "random": (
        "random effects: its steps take the residuals' covariance to be the structure's "
        "alone. Use ps() in place of kernel()."
    ),
    "gaps": (
        "a schedule with gaps: it smooths residuals, and a missed visit has none. Use "
        "ps() in place of kernel()."
    ),
    **dict.fromkeys(
        ["weights", "variance offset", "dependence offset"],
        "weights, or an offset outside the mean: its smoothers weigh all rows alike, and "
        "its steps allow for no known part of the covariance. Use ps() in place of kernel().",
    ),
}

METHODS = {
    "ml": Method(fit_ml, "maximum likelihood"),
    "reml": Method(fit_reml, "restricted maximum likelihood", (), _REML_REFUSALS),
    "gee": Method(
        fit_gee, "GEE", ("variance_working", "variance_working_corr"), _GEE_REFUSALS
    ),
    "penalized": Method(
        fit_penalized, "penalized likelihood", ("criterion", "smoothing", "orders")
    ),
    "kernel": Method(fit_kernel, "kernel smoothing", ("iterate",), _KERNEL_REFUSALS),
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
    """Settle the method, refusing one that would ignore a term or an option."""
    has_penalties, has_kernels = len(problem.penalties) > 0, bool(problem.windows)
    if has_penalties and has_kernels:
        raise ValueError(
            "kernel() cannot be combined with ps() or ss(). Use ps() for every curve, "
            "or spline() beside kernel()."
        )
    required = "kernel" if has_kernels else "penalized" if has_penalties else None
    method = method if method is not None else required or "ml"
    check_choice("method", method, METHODS)
    terms = {"kernel": "kernel()", "penalized": "ps() or ss()"}
    if required and method != required:
        raise ValueError(
            f"method={method!r} cannot fit a {terms[required]} term. Use "
            f"method={required!r}, or spline() in its place."
        )
    if method in terms and not required:
        raise ValueError(
            f"method={method!r} needs a {terms[method]} term in a formula. Add one, or "
            "use method='ml'."
        )
    for feature, reason in METHODS[method].refusals.items():
        if feature in problem.features:
            raise ValueError(f"method={method!r} cannot take {reason}")
    owners = {name: key for key, entry in METHODS.items() for name in entry.options}
    for name in options:
        if name not in owners:
            raise unknown(
                "option",
                name,
                ["cov_type", "start_params", "maxiter", "tol", "information", *owners],
            )
        if owners[name] != method:
            raise ValueError(
                f"The option {name} would be ignored by method={method!r}. Leave it "
                f"out, or use method={owners[name]!r}."
            )
    return method

"""What to pass to `joint_model` when a check fails, or a fit warns.

Advice is written as arguments only if the model can be fitted with them. Otherwise it is a
short sentence.
"""

from collections.abc import Hashable

import numpy as np

from jmcm.arguments import quote
from jmcm.core.qr import independent, triangle
from jmcm.core.ragged import list_pairs
from jmcm.data.frames import RowOrder
from jmcm.data.model_frame import RESPONSE
from jmcm.formula.parsing import as_code
from jmcm.formula.response import is_untransformed
from jmcm.inference.diagnostics.each_response import ResponseRows
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.kenward_roger import KenwardRogerEstimator
from jmcm.observations.traits import Feature
from jmcm.typing import Array

_NO_KERNEL = "replace kernel() with ps(), which allows any covariance"


class Advice:
    """Arguments of `joint_model` that extend a fit's own."""

    #: What is left to try when no one argument would do.
    search = "search for a better covariance with jmcm.select_covariance"

    def __init__(self, estimates: Estimates, own: ResponseRows) -> None:
        self.estimates, self.design = estimates, estimates.design
        self.spec, self.structure = estimates.spec, estimates.structure
        self.label, self.visits, self.panel = own.label, own.visits, own.panel
        self.time = as_code(self.spec.description.time)
        self.has_kernel = bool(estimates.solution.curves)
        self.has_ties = bool(
            (np.diff(self.visits.time)[self.visits.follows - 1] == 0).any()
        )
        self.has_lags = (
            self.spec.description.time != RowOrder() and not self.spec.scale.is_nominal
        )

    def variance(self, term: str, columns: Array) -> str:
        """Add a term, whose columns are given, to the variance formula."""
        if self.has_kernel and (
            "variance" in self.estimates.solution.curves
            or not self.structure.has_formula
        ):
            return _NO_KERNEL
        if self.structure.plain.owns_variances:
            return f'structure="exchangeable", variance="C({self.time}) + {term}"'
        text = self.spec.description.variance.text
        if not _adds_all(self.panel.variance.linear, columns):
            text = "1"  # the term contains some of the present ones, and replaces them
        if bar := self.spec.description.random_scale:
            term += f" + (1 {bar} {self.spec.description.groups})"
        if self.spec.labels and text != "1":  # a formula that names it is not expanded
            term = f"{RESPONSE}:{term}"
        return _extended("variance", text, term)

    def variance_in_time(self) -> str:
        scale, formula = self.spec.scale, self.spec.description.variance
        times, codes = np.unique(self.panel.time, return_inverse=True)
        # The formula may have the time under another name, as when it is centred.
        lacks_time = scale.name not in formula.columns and _adds_all(
            self.panel.variance.linear, self.panel.time[:, None]
        )
        if scale.labels is None and lacks_time:
            return self.variance(self.time, self.panel.time[:, None])
        if scale.labels is not None or len(times) < 4:
            return self.variance(f"C({self.time})", np.eye(len(times))[codes, 1:])
        if self.spec.components["variance"].smooth_terms:
            return self.search
        # A spline drops whatever part of it the other terms have.
        return self.variance(f"spline({self.time})", self.panel.time[:, None][:, :0])

    def by_mean(self) -> str:
        """Transform the response, if it is a plain column with a suitable range."""
        mean, low = self.spec.description.mean, self.design.stats.response_low
        is_plain = mean.response is not None and is_untransformed(mean.response)
        if not self.estimates.observation.is_continuous:
            return "choose another family, or add the mean's covariates to the variance"
        if not is_plain or low < 0 or self.estimates.problem.model.link is not None:
            return self.by_covariates()
        assert mean.response is not None
        function, right = (
            "log" if low > 0 else "sqrt",
            mean.text.partition("~")[2].strip(),
        )
        if self.spec.description.has_effects:
            right = "..."  # the text lacks any random terms that were written in it
        return (
            '"' + f"{function}({mean.response.name}) ~ {right}".replace('"', "'") + '"'
        )

    def by_covariates(self) -> str:
        """Advise on a variance that follows the mean, where no transformation would help."""
        return "add the covariates of the mean to the variance formula"

    def by_category(self, name: Hashable, indicators: Array) -> str:
        is_constant = not len(self.visits.changes_in(name))
        if self.structure.plain.owns_variances and is_constant and not self.spec.groups:
            return f'dependence="{as_code(name)}"'
        if (
            not is_constant
            and Feature.GAPS in self.estimates.problem.features
            and self.structure.has_formula
        ):
            return f"add {name!r} to the variance formula of a structure such as 'ar'"
        return self.variance(f"C({as_code(name)})", indicators[:, 1:])

    def neighbours(self) -> str:
        if self.structure.has_formula:
            return self._with_steps()
        if (
            self.structure.plain.owns_variances
            or self.structure.pair_variable == "cell"
        ):
            return self.search
        if self.structure.name in ("arma11", "carma", "ar", "toeplitz"):
            if self.has_kernel or self.has_ties:
                return _NO_KERNEL if self.has_kernel else self.search
            trend = "lag" if self.has_lags else "step"
            terms = (
                f"I(step == 1) + {trend}" if self.design.stats.most_rows > 3 else "step"
            )
            return f'structure="mcd", dependence="{terms}"'
        return self._serial()

    def at_large(self) -> str:
        has_intercept = self.spec.random is not None or self.structure.name in (
            "exchangeable", "toeplitz", "unstructured", "separable", "pac", "gzt",
        )  # fmt: skip
        can_take = (
            Feature.RANDOM in self.estimates.method.supports
            and self.estimates.observation.is_continuous
            and self.panel.sizes.max() > 3
        )
        if can_take and not has_intercept:
            # Random effects change the default structure, so the present one is named.
            return (
                f'structure="{self.structure.name}", random="1"'
                if self.structure.has_formula
                else 'random="1"'
            )
        if self.structure.name in ("independence", "exchangeable", "ar1", "ar"):
            return self._serial()
        return self.search

    def tails(self) -> str:
        method = self.estimates.method
        if self.estimates.problem.features & {Feature.T, Feature.INDIRECT}:
            return self.by_mean()
        if Feature.T in method.supports and self.spec.cluster_random is None:
            return 'dist="t"'
        if self.has_kernel:
            return _NO_KERNEL
        if self.estimates.problem.features & {Feature.DROPOUT, Feature.CLUSTER_EFFECTS}:
            return self.by_mean()
        needs_reml = isinstance(self.estimates.estimator, KenwardRogerEstimator)
        likelihood = (
            'dist="t", fitted with method="ml"' + ', cov_type="naive"' * needs_reml
        )
        return leaving_out(working_options(self.estimates), likelihood)

    def outlier(self, subject: Hashable) -> str:
        return f"{self.tails()}, and look at subject {quote(subject)}"

    def dropout(self) -> str:
        """Advise weights for dropout, or a likelihood fit, which needs none."""
        is_continuous = self.estimates.observation.is_continuous
        if (
            self.estimates.method.is_smoother
            or self.design.grid is None
            or self.has_ties
        ):
            weights = "dropout= with planned visits and a mean made of spline() terms"
            return (
                "use "
                + "a likelihood fit with a serial correlation, or " * is_continuous
                + weights
            )
        if self.estimates.method.maximizes_likelihood:
            return f"{self._serial()}: a likelihood fit that models the dependence is unbiased"
        weights = f'dropout="C({self.time}) + previous"'
        if self.estimates.estimator.is_model_based:
            weights += ', fitted with cov_type="robust"'
        weights = leaving_out(working_options(self.estimates), weights)
        return weights + ", or a likelihood fit" * is_continuous

    def _serial(self) -> str:
        if self.has_kernel and "variance" not in self.estimates.solution.curves:
            return 'structure="mcd"' if not self.has_ties else _NO_KERNEL
        if self.has_lags:
            return 'structure="arma11"'
        if (
            self.spec.description.time != RowOrder()
            and self.spec.scale.is_ordered
            and not self.has_ties
        ):
            return (
                'structure="toeplitz"' if self.spec.random is None else 'structure="ar"'
            )
        if self.structure.name == "independence" and self.spec.random is None:
            return 'structure="exchangeable"'
        return "give the order or the times of the visits, and a serial correlation"

    def _with_steps(self) -> str:
        """Add a coefficient for one or two steps, whichever the formula does not have."""
        if self.spec.description.pair_columns:
            return self.search
        panel = self.panel.distinct()
        later, earlier = list_pairs(panel.starts, panel.sizes)
        position = later - earlier
        if panel.attendance is not None:
            position = (
                panel.attendance.position[later] - panel.attendance.position[earlier]
            )
        for step in (1, 2):
            if _adds_all(panel.on_pairs().linear, (position == step)[:, None]):
                text = self.spec.components["dependence"].formula.text
                return _extended("dependence", text, f"I(step == {step})")
        return self.search


class LatentAdvice(Advice):
    """Advice for a discrete likelihood, which has random effects or a copula, but not both."""

    def neighbours(self) -> str:
        if self.structure.name != "independence":
            return super().neighbours()
        dropped = "leave out the random effects, and use " * (
            self.spec.random is not None
        )
        return f'{dropped}{self._serial()}, fitted with method="ml"'

    def at_large(self) -> str:
        if self.structure.name != "independence":
            return super().at_large()
        return 'random="1"' if self.spec.random is None else self.neighbours()

    def dropout(self) -> str:
        return 'random="1": a likelihood fit that models the dependence is unbiased'

    def overdispersion(self) -> str:
        if self.estimates.observation.name == "poisson":
            return 'family="negative_binomial"'
        if self.estimates.observation.dispersion:
            return "add covariates to the variance formula, which models the dispersion"
        dropped = "leave out the random effects, and " * (self.spec.random is not None)
        return f'{dropped}use method="gee", which estimates a dispersion'

    def zeros(self) -> str:
        if self.estimates.observation.name == "poisson":
            return 'family="negative_binomial"'
        example = f'"I({self.estimates.response_name} > 0) ~ ..."'
        return f'model the zeros apart, with family="binomial" and {example}'

    def proportional_odds(self) -> str:
        response, first = (
            self.estimates.response_name,
            self.estimates.observation.classes[0],
        )
        example = f'"I({response} != {first!r}) ~ ..."'
        return (
            f'try another link, or family="binomial" at each threshold, as in {example}'
        )


class StackedAdvice(Advice):
    """Advice for one of several responses, which have no search and no dropout weights."""

    search = "try other structures, and rank the fits with jmcm.compare"

    def by_mean(self) -> str:
        return (
            f"transform {self.label}, or add the covariates of the mean to the variance"
        )

    def neighbours(self) -> str:
        if self.structure.name == "unstructured":
            return self.search
        if not self.structure.has_formula:
            dropped = ["dependence"] if self.spec.groups else []
            return leaving_out(dropped, 'structure="mcd"')
        if self.spec.description.most_steps == 1 and self.panel.sizes.max() > 2:
            return 'dependence="I(step == 1)", so that all the earlier visits predict'
        return "add terms in lag or step to the dependence formula"

    def dropout(self) -> str:
        return (
            f"{self._serial()}: a likelihood fit that models the dependence is unbiased"
        )


def advice_for(estimates: Estimates, own: ResponseRows) -> Advice:
    """Return the advice that suits a fit, for one of its responses."""
    if estimates.spec.labels:
        return StackedAdvice(estimates, own)
    return (LatentAdvice if estimates.is_latent else Advice)(estimates, own)


def leaving_out(names: list[str], advice: str) -> str:
    """Put before some advice the present arguments that would be refused beside it."""
    if not names:
        return advice
    return f"leave out {' and '.join(f'{name}=' for name in names)}, and use {advice}"


def working_options(estimates: Estimates) -> list[str]:
    """Name the options of a GEE that no other kind of fit takes."""
    is_set = estimates.solution.ending.variance_working not in (None, "independence")
    return ["variance_working", "variance_working_corr"] * is_set


def takes_cluster_effects(estimates: Estimates) -> bool:
    """Return True if the same model and method could have a random effect of the cluster."""
    refusing = {Feature.T, Feature.QUASI}
    if not estimates.observation.has_effects_in_link:
        refusing.add(Feature.INDIRECT)
    return (
        Feature.CLUSTER_EFFECTS in estimates.method.supports
        and not estimates.problem.features & refusing
    )


def takes_gaps(estimates: Estimates) -> bool:
    """Return True if the same method could fit a schedule that subjects attend with gaps."""
    return Feature.GAPS in estimates.method.supports and not working_options(estimates)


def as_binomial(estimates: Estimates) -> str:
    """Advise the binomial family, without whatever only a continuous response takes."""
    description, method = estimates.spec.description, estimates.method
    is_mixed, is_t = (
        description.random is not None,
        Feature.T in estimates.problem.features,
    )
    is_serial = is_mixed and estimates.structure.name != "independence"
    has_variance = description.variance.terms != ((),)
    has_variance &= not estimates.structure.plain.owns_variances
    is_refused = {
        "dist": is_t,
        "nu": is_t and not estimates.observation.param_names,
        "structure": is_serial,
        "dependence": is_serial and description.dependence is not None,
        "variance": has_variance or description.random_scale is not None,
        "weights": description.weights is not None,
        "censored": description.censored is not None,
        "cluster_random": description.cluster_random is not None,
        "method": method.is_restricted,
        "cov_type": isinstance(estimates.estimator, KenwardRogerEstimator),
    }
    names = [name for name in is_refused if is_refused[name]] + working_options(
        estimates
    )
    family = 'family="binomial"'
    if estimates.solution.curves:
        family += " with ps() in place of kernel()"
    return leaving_out(names, family) if names else f"use {family}"


def _adds_all(design: Array, columns: Array) -> bool:
    """Return True if none of some new columns is aliased with a design."""
    square = triangle(np.column_stack([design, columns]))
    kept = independent(square, np.arange(len(square)), 1e-7)
    return np.count_nonzero(kept >= design.shape[1]) == columns.shape[1]


def _extended(argument: str, formula: str, term: str) -> str:
    formula = formula.lstrip("~ ").replace('"', "'")
    return (
        f'{argument}="{term}"' if formula == "1" else f'{argument}="{formula} + {term}"'
    )

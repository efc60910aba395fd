"""What to type when a check of the covariance fails."""

from collections.abc import Hashable

from jmcm.arguments import quote
from jmcm.formula.parsing import as_code, spelling
from jmcm.inference.estimates import Estimates


class Advice:
    """Arguments of `joint_model` that extend a fit's own."""

    def __init__(self, estimates: Estimates) -> None:
        self.spec, self.structure = estimates.spec, estimates.structure
        self.time = as_code(self.spec.description.time)
        self.has_t = "t" in estimates.problem.features

    def variance(self, term: Hashable) -> str:
        if (
            self.structure.owns_variances
            or self.spec.components["variance"].layout.kernel_terms
        ):
            return f'structure="arma11", variance="{term}"'
        return _extended("variance", self.spec.description.variance.text, str(term))

    def variance_in_time(self) -> str:
        time, scale = self.time, self.spec.scale
        if scale.is_nominal:
            return self.variance(time)
        if scale.name not in self.spec.description.variance.columns:
            return self.variance(time if scale.labels is None else f"C({time})")
        return self.variance(f"ps({time})")

    def by_mean(self) -> str:
        mean = self.spec.description.mean
        right = mean.text.partition("~")[2].strip()
        left = mean.response.name if mean.response else "y"
        return f'"log({left}) ~ {right}"'

    def by_category(self, name: Hashable) -> str:
        if self.structure.owns_variances:
            return f'dependence="{as_code(name)}"'
        return self.variance(f"C({as_code(name)})")

    def neighbours(self) -> str:
        if self.structure.has_formula:
            text = self.spec.components["dependence"].formula.text
            term = "I(step == 2)" if "step==1" in spelling(text) else "I(step == 1)"
            return _extended("dependence", text, term)
        if self.spec.scale.is_nominal:
            return 'structure="unstructured"'
        if self.structure.name in ("arma11", "carma"):
            return 'structure="mcd", dependence="I(step == 1) + lag"'
        return 'structure="arma11"'

    def at_large(self) -> str:
        if self.spec.random is None and self.structure.name != "exchangeable":
            return 'random="1"'
        return f'random="1 + {self.time}"' if self.spec.random else 'structure="arma11"'

    def tails(self) -> str:
        return self.by_mean() if self.has_t else 'dist="t"'

    def outlier(self, subject: Hashable) -> str:
        return f"{self.tails()}, and look at subject {quote(subject)}"


def _extended(argument: str, formula: str, term: str) -> str:
    formula = formula.lstrip("~ ").replace('"', "'")
    return (
        f'{argument}="{term}"' if formula == "1" else f'{argument}="{formula} + {term}"'
    )

"""Readable names for parameters, such as "arm: drug", "lag²" and "week × arm: drug"."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from jmcm.design.components.component import Component
from jmcm.design.components.penalties import averaged_factors
from jmcm.design.multivariate.stacking import Responses
from jmcm.formula.expression import Expression
from jmcm.formula.transforms.polynomial import Polynomial

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
# Calls that only mark their first argument as a category, or as plain arithmetic.
_WRAPPERS = ("C(", "I(", "factor(", "relevel(")
_TOKEN = re.compile(
    r"""Q\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)|'[^']*'|"[^"]*"|"""
    r"(?P<name>[^\W\d][\w.]*)(?![\w.(])|\s*\*\*\s*(?P<power>\d+)(?![\d.])"
)


class Label(NamedTuple):
    """A row's name, and the reference levels without which it is ambiguous."""

    text: str
    references: tuple[tuple[str, str], ...] = ()

    @property
    def in_full(self) -> str:
        levels = ", ".join(level for _, level in self.references)
        return f"{self.text} (against {levels})" if levels else self.text


@dataclass(frozen=True)
class Labeller:
    """Names the columns of formulas. `names` has the user's own names for variables.

    With several `responses`, a column of one of them is labelled as in "albumin: year".
    """

    names: Mapping[str, str] = field(default_factory=dict)
    responses: Responses | None = None

    def of_columns(self, component: Component) -> list[Label]:
        """Label each column of a component that is fitted."""
        coding = component.layout.coding
        labels: list[Label] = []
        for product in coding.products:
            pattern = ":".join(rf"{re.escape(name)}(?:\[(.*)\])?" for name in product)
            width = 1
            for name, contrast in product.items():
                width *= (
                    coding.shapes[name].width if contrast is None else contrast.shape[1]
                )
            for column in coding.names[len(labels) : len(labels) + width]:
                found = re.fullmatch(pattern, column, re.DOTALL) if product else None
                if found is None:
                    labels.append(Label(self.of_variable(column)))
                    continue
                suffixes = dict(zip(product, found.groups(), strict=True))
                labels.append(self._of_product(component, suffixes))
        labels += [Label(self.of_variable("Intercept"))] * component.layout.n_constants
        return [labels[column] for column in component.kept]

    def of_smooth(self, component: Component, term: str) -> str:
        """Label a spline or a kernel term by its variables, without its settings."""
        expressions = component.formula.expressions
        factors = next(
            (t for t in component.formula.terms if ":".join(t) == term), (term,)
        )

        def of_factor(name: str) -> str:
            return (
                self._of_call(expressions[name])
                if name in expressions
                else self.of_code(name)
            )

        wider = [each for each in component.formula.terms if set(factors) < set(each)]
        others = dict.fromkeys(
            name for each in wider for name in each if name not in factors
        )
        text = " × ".join(map(of_factor, factors))
        if others:
            text += f", at the baseline of {' and '.join(map(of_factor, others))}"
        return text

    def of_variable(self, name: Hashable) -> str:
        return self.names.get(str(name), str(name))

    def of_parameter(self, name: str, kind: str) -> str:
        """Label a parameter that has no formula, such as a correlation of two responses."""
        labels = self.responses.labels if self.responses else ()
        for a, b in combinations(labels, 2):
            pair = f"{kind} of {self._of_response(a)} and {self._of_response(b)}"
            for start, ending in (("corr", ""), ("first_corr", ", at the first visit")):
                own = f"{start}({a}, {b})"
                if name.startswith(own) and name not in self.names:
                    return pair + ending + name.removeprefix(own)
        return self.of_variable(name)

    def of_code(self, code: str) -> str:
        """Rename the variables in an expression, and raise its whole powers."""

        def replace(token: re.Match[str]) -> str:
            if token["power"]:
                return token["power"].translate(_SUPERSCRIPTS)
            name = token["quoted"] or token["name"]
            return token[0] if name is None else self.of_variable(name)

        return self.names.get(code) or _TOKEN.sub(replace, code)

    def _of_product(
        self, component: Component, suffixes: Mapping[str, str | None]
    ) -> Label:
        owner, parts = "", []
        for name, suffix in suffixes.items():
            if own := self._of_owner(name, suffix):
                owner = own
            else:
                parts.append(self._of_factor(component, name, suffix))
        text = " × ".join(part.text for part in parts)
        is_alone = component.formula.terms == (tuple(suffixes),) and not text
        if is_alone and "→" in owner:
            text = owner  # a cross-lag, which is no intercept of anything
        elif owner:
            text = f"{owner}: {text or self.of_variable('Intercept')}"
        averaged = averaged_factors(component.formula)
        if suffixes and suffixes.keys() <= averaged.keys():
            along = dict.fromkeys(each for name in suffixes for each in averaged[name])
            text += f", averaged over {' and '.join(map(self.of_code, along))}"
        return Label(text, tuple(each for part in parts for each in part.references))

    def _of_owner(self, factor: str, level: str | None) -> str | None:
        """Name the response, or the pair of them, that a factor's level stands for."""
        if self.responses is None or factor not in self.responses.keys:
            return None
        names = {str(each): self._of_response(each) for each in self.responses.labels}
        pairs = {
            f"{a} -> {b}": f"{names[a]} → {names[b]}" for a in names for b in names
        }
        return (names | pairs).get(str(level))

    def _of_response(self, label: Hashable) -> str:
        is_code = self.responses is not None and self.responses.is_wide
        return self.of_code(str(label)) if is_code else self.of_variable(label)

    def _of_call(self, expression: Expression) -> str:
        if expression.kind is None:
            return self._of_expression(expression)
        shown = [
            self.of_code(each) for each in expression.arguments if not each.isdigit()
        ]
        shown += [
            f"by {self.of_variable(each)}" for each in expression.variables_of("by")
        ]
        return f"{expression.code.partition('(')[0]}({', '.join(shown)})"

    def _of_expression(self, expression: Expression) -> str:
        if expression.name != expression.code:  # a column of an array
            return self.of_variable(expression.name)
        is_wrapped = expression.code.startswith(_WRAPPERS) and expression.arguments
        return self.of_code(expression.arguments[0] if is_wrapped else expression.code)

    def _of_factor(self, component: Component, name: str, suffix: str | None) -> Label:
        expression = component.formula.expressions[name]
        if isinstance(expression.transform, Polynomial):
            return Label(self._of_power(expression, int(suffix or 0) + 1))
        text = self._of_expression(expression)
        if suffix is None:
            return Label(text)
        if name not in component.layout.coding.levels:
            return Label(f"{text} [{suffix}]")
        levels = list(map(str, component.layout.coding.levels[name]))
        if suffix in levels or not suffix.startswith("T."):
            return Label(f"{text}: {suffix}")
        if levels == ["False", "True"] and suffix == "T.True":
            return Label(text)
        coded = " ".join(component.layout.coding.names)
        others = [level for level in levels if f"{name}[T.{level}]" not in coded]
        return Label(
            f"{text}: {suffix[2:]}", tuple((text, level) for level in others[:1])
        )

    def _of_power(self, expression: Expression, degree: int) -> str:
        code = expression.arguments[0]
        base = self.of_code(code)
        if degree > 1:
            is_simple = re.fullmatch(r"[\w.]+(\(.*\))?", code) is not None
            base = (base if is_simple else f"({base})") + str(degree).translate(
                _SUPERSCRIPTS
            )
        return base if expression.transform.raw else f"{base} (orthogonal)"

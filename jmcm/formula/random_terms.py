"""Random terms, written as ``random="1 + age"`` or as lme4's ``(1 + age | child)``."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula, Term
from jmcm.formula.scope import Scope
from jmcm.formula.text import without_strings


@dataclass(frozen=True)
class RandomTerms:
    """The formula of the random effects, and which of them may be correlated.

    Attributes
    ----------
    formula : Formula
    blocks : dict
        For each term, a number that it shares with those that it is correlated with.
        With None, each of its columns is independent of all others.
    """

    formula: Formula
    blocks: dict[Term, int | None]

    @classmethod
    def parse(cls, texts: Sequence[str], scope: Scope, groups: Hashable) -> Self:
        blocks: dict[Term, int | None] = {}
        expressions: dict[str, Expression] = {}
        shown = []
        for number, text in enumerate(texts):
            effects, bar, _ = at_the_bar(text)
            formula = Formula.parse(effects, scope, "random")
            kinds = [expression.kind for expression in formula.expressions.values()]
            if formula.offsets or any(kind and kind.stands_alone for kind in kinds):
                raise ValueError(
                    f"The random term ({text}) cannot hold a penalized term, a kernel or "
                    "an offset. For a curve of each subject use poly() or spline()."
                )
            if not formula.terms or blocks.keys() & set(formula.terms):
                raise ValueError(
                    f"The random term ({text}) is empty, or repeats an effect. Each has an "
                    "intercept unless it starts with 0, as in (1 | id) + (0 + x | id)."
                )
            blocks |= dict.fromkeys(formula.terms, None if bar == "||" else number)
            expressions |= formula.expressions
            shown.append(f"({effects.strip().lstrip('~ ')} {bar or '|'} {groups})")
        return cls(Formula(" + ".join(shown), tuple(blocks), expressions), blocks)


def take_bars(formula: str, is_random: Callable[[str], bool]) -> tuple[str, list[str]]:
    """Take the bracketed terms that are random out of a formula."""
    found: list[str] = []
    if isinstance(formula, str) and "|" in formula:
        for begin, end in reversed(_bracketed_terms(formula)):
            inside = formula[begin + 1 : end - 1]
            if is_random(inside):
                found.insert(0, inside)
                before, after = formula[:begin].rstrip(), formula[end:]
                formula = (
                    before[:-1].rstrip() + after
                    if before[-1] == "+"
                    else f"{before} 1{after}"
                )
    return formula, found


def argument_terms(name: str, text: str | None) -> list[str]:
    """List the terms of an argument such as ``random``, which may be written with bars."""
    if text is None:
        return []
    if not isinstance(text, str):
        raise ValueError(f"{name} must be a formula, such as '1 + age'; got {text!r}.")
    rest, found = take_bars(
        f"~ {text.lstrip('~ ')}", lambda term: bool(at_the_bar(term)[1])
    )
    return found if found and rest == "~ 1" else [text]


def _outline(text: str) -> list[tuple[int, str, int]]:
    """List each character's index, the character (masked in strings) and its bracket depth."""
    masked = without_strings(text)
    depths = accumulate((char in "([{") - (char in ")]}") for char in masked)
    return list(zip(range(len(text)), masked, depths, strict=True))


def _bracketed_terms(formula: str) -> list[tuple[int, int]]:
    outline = _outline(formula)
    begins = [at for at, char, depth in outline if char in "([{" and depth == 1]
    ends = [at + 1 for at, char, depth in outline if char in ")]}" and depth == 0]
    return [
        (begin, end)
        for begin, end in zip(begins, ends, strict=False)
        if formula[:begin].rstrip().endswith(("+", "~"))
        and formula[end:].lstrip()[:1] in ("", "+", "-")
    ]


def at_the_bar(text: str) -> tuple[str, str, str]:
    """Split a random term into its effects, its bar or double bar, and its grouping."""
    bars = [at for at, char, depth in _outline(text) if char == "|" and depth == 0]
    if not bars:
        return text, "", ""
    begin = bars[-1] - (bars[-1] - 1 in bars)
    return text[:begin], text[begin : bars[-1] + 1], text[bars[-1] + 1 :]

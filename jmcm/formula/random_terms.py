"""Random terms, written as ``random="1 + age"`` or as lme4's ``(1 + age | child)``."""

import re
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
    by : tuple of str
        The categories in ``gr(id, by=...)``. Each is the first factor of the terms whose
        covariance differs between its levels.
    """

    formula: Formula
    blocks: dict[Term, int | None]
    by: tuple[str, ...] = ()

    @classmethod
    def parse(cls, texts: Sequence[str], scope: Scope, groups: Hashable) -> Self:
        blocks: dict[Term, int | None] = {}
        expressions: dict[str, Expression] = {}
        categories: dict[str, Expression] = {}
        seen: set[Term] = set()
        shown = []
        for number, text in enumerate(texts):
            effects, bar, grouping = at_the_bar(text)
            by = split_by(grouping)[1]
            formula = Formula.parse(effects, scope, "random")
            kinds = [expression.kind for expression in formula.expressions.values()]
            if formula.offsets or any(kind and kind.stands_alone for kind in kinds):
                raise ValueError(
                    f"The random term ({text}) cannot hold a penalized term, a kernel or "
                    "an offset. For a curve of each subject use poly() or spline()."
                )
            if not formula.terms or seen & set(formula.terms):
                raise ValueError(
                    f"The random term ({text}) is empty, or repeats an effect. Each has an "
                    "intercept unless it starts with 0, as in (1 | id) + (0 + x | id)."
                )
            seen |= set(formula.terms)
            terms = [(by, *term) if by else term for term in formula.terms]
            blocks |= dict.fromkeys(terms, None if bar == "||" else number)
            if by:
                categories[by] = Expression(f"C({by})", scope, "random", by)
            expressions |= formula.expressions
            level = with_by(groups, by)
            shown.append(f"({effects.strip().lstrip('~ ')} {bar or '|'} {level})")
        if repeated := [
            by for by in categories if {by, f"C({by})"} & expressions.keys()
        ]:
            raise ValueError(
                f"{repeated[0]} is the by= of a random term, so it is constant within "
                "subjects and cannot also be a random effect. Leave it out before the bar."
            )
        formula = Formula(" + ".join(shown), tuple(blocks), expressions | categories)
        return cls(formula, blocks, tuple(categories))


def split_by(grouping: str) -> tuple[str, str | None]:
    """Split ``gr(id, by=arm)`` into its grouping and its category. A plain one has none."""
    call = re.fullmatch(r"\s*gr\s*\((.*)\)\s*", grouping, re.DOTALL)
    if call is None:
        return grouping, None
    inside = call[1]
    commas = [at for at, char, depth in _outline(inside) if char == "," and depth == 0]
    if not commas and "=" not in without_strings(inside):
        return inside, None
    by = None
    if len(commas) == 1:
        by = re.fullmatch(
            r"\s*by\s*=\s*([^\s'\"].*)", inside[commas[0] + 1 :], re.DOTALL
        )
    if by is None:
        raise ValueError(
            "gr() takes the subject and one category, without quotes, as in "
            f"(1 | gr(id, by=arm)); got {grouping.strip()}."
        )
    # by= is always taken as a category, so saying so changes nothing.
    marked = re.fullmatch(r"(?:C|factor)\(\s*([\w.]+)\s*\)", by[1].strip())
    return inside[: commas[0]], marked[1] if marked else by[1].strip()


def with_by(groups: Hashable, by: str | None) -> str:
    """Write what follows the bar of a random term."""
    return f"gr({groups}, by={by})" if by else str(groups)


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

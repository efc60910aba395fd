"""A check that a saved model's formulas still evaluate as they did when it was fitted.

Loading evaluates the formulas again. If one of the caller's functions has changed since the
fit, the coefficients would silently be applied to other columns.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from jmcm.arguments import listing
from jmcm.core.batch import COMPONENTS
from jmcm.core.ragged import count_pairs
from jmcm.data.levels import Categories, encode
from jmcm.design.design import Design
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array

_TOLERANCE = 1e-8


def fingerprints(design: Design) -> dict[str, Array]:
    """Reduce each part of a design to weighted sums of its columns and of their sizes."""
    if not design.panels.is_local:
        return _at_typical_values(design)
    panel = design.panels.only("Saving")
    parts = {"the response": panel.response[:, None]}
    for name in COMPONENTS:
        own = getattr(panel, name)
        offset = [] if own.offset is None else [own.offset]
        # The pairs are listed by pattern, which a later release may choose otherwise.
        rows = np.column_stack([own.linear, own.kernel, *offset])
        parts[f"the {name} formula"] = rows[
            : None if name != "dependence" else _first_pairs(design)
        ]
    for whose, effects in (
        ("subjects", panel.random),
        ("clusters", panel.cluster_random),
    ):
        if effects is not None:
            parts[f"the {whose}' random effects"] = effects
    return {name: _sums(values) for name, values in parts.items()}


def check_fingerprints(
    design: Design, stored: Mapping[str, Array], names: Iterable[str]
) -> None:
    """Refuse a rebuilt design that differs from the saved one."""
    found = fingerprints(design)
    for part, (sums, sizes) in stored.items():
        now = found[part][0] if part in found else None
        if (
            now is None
            or now.shape != sums.shape
            or (np.abs(now - sums) > _TOLERANCE * sizes).any()
        ):
            raise changed_error(part, names)


def check_scores(estimates: Estimates, names: Iterable[str]) -> None:
    """Refuse a fit whose rebuilt model no longer gives its stored scores."""
    solution = estimates.solution
    if solution.curves or solution.failure or not estimates.design.panels.is_local:
        return
    then = solution.score_sums.meat.diagonal()
    now = solution.equations.score_sums(
        solution.problem, solution.params
    ).meat.diagonal()
    if not np.allclose(now, then, rtol=1e-5, atol=1e-9 * then.max(initial=0.0)):
        raise changed_error("the model", names)


def changed_error(part: str, names: Iterable[str]) -> ValueError:
    """Make the error for a model that cannot be rebuilt as it was."""
    suspects = f" It uses the caller's {listing(names)}." if list(names) else ""
    return ValueError(
        f"This fit cannot be restored: {part} no longer gives the values that it gave in "
        f"fitting, so a function in it, or a value that it reads, has changed.{suspects} "
        "Restore the original definition, or fit the model again."
    )


def _first_pairs(design: Design) -> int:
    """Count the pairs of the first subject that has any, which are always listed first."""
    sizes = design.panels.only("Saving").sizes
    return 0 if design.spec.is_serial else int(count_pairs(sizes[np.argmax(sizes > 1)]))


def _sums(values: Array) -> Array:
    weights = 1.5 + np.sin(np.arange(len(values)))
    return np.array([weights @ values, weights @ np.abs(values)])


def _at_typical_values(design: Design) -> dict[str, Array]:
    """Without rows, evaluate the terms that use the caller's code at a few made-up values."""
    found = {}
    for component in design.spec.components.values():
        for name, expression in component.formula.expressions.items():
            if not any(map(callable, expression.state()["caller"].values())):
                continue
            values = {v: _typical(design, v) for v in expression.variables}
            with suppress(ValueError):  # the made-up values may be outside its domain
                value = expression.evaluate(Inputs(values, 3))
                if isinstance(value, Categories):
                    value = encode(value, component.layout.coding.levels[name], name)[
                        :, None
                    ]
                found[f"the term {name}"] = _sums(value)
    return found


def _typical(design: Design, variable: Variable) -> Array:
    if variable.role in ("pair", "visit"):
        return np.array([1.0, 2.0, 3.0])
    summary = design.column_summary(variable.name)
    if summary.counts is not None:
        return np.resize(summary.counts.index.to_numpy()[::-1], 3)
    return summary.mean + summary.sd * np.array([-0.4, 0.1, 0.9])

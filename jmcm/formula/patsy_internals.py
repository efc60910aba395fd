"""The two places where the package needs parts of patsy that are not public.

`tests/formula/test_patsy_internals.py` fails, and says why, if patsy changes either.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from patsy import ModelDesc
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode


def transform_state(transform: object) -> dict[str, Any]:
    """Return what a stateful transform has learnt. patsy refuses to pickle or copy it."""
    return vars(transform)


def transform_from_state(kind: type, state: Mapping[str, object]) -> Any:
    """Make a stateful transform again from `transform_state`."""
    transform: object = object.__new__(kind)
    vars(transform).update(state)
    return transform


def evaluate_tree(tree: ParseNode) -> ModelDesc:
    """Evaluate the right side's sum in a loop: patsy would recurse once for each term."""
    evaluator, sums = Evaluator(), [tree.args[-1]]
    evaluator.add_op("DONE", 0, lambda _, node: node.token)
    while sums[-1].type in ("+", "-") and len(sums[-1].args) == 2:
        sums.append(sums[-1].args[0])
    for inner, whole in pairwise(reversed(sums[:-1])):
        whole.args[0] = ParseNode("DONE", evaluator.eval(inner), [], inner.origin)
    return evaluator.eval(tree, require_evalexpr=False)

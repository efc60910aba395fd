"""The main effects and the interaction of a penalized surface."""

import pandas as pd

from jmcm.arguments import check_choice, listing
from jmcm.formula.parsing import spelling
from jmcm.inference.estimates import Estimates
from jmcm.prediction.components import find_targets
from jmcm.typing import Data


def anova_components(
    estimates: Estimates, data: Data | None, component: str, term: str | None
) -> pd.DataFrame:
    """Evaluate the main effects and the interaction of a penalized term."""
    targets = find_targets(estimates.design, data, component)
    learnt = estimates.spec.components.get(component)
    terms = list(dict.fromkeys(p.term for p in learnt.penalties)) if learnt else []
    if learnt is None or not terms:
        raise ValueError(f"The {component} has no ps() or ss() term to decompose.")
    if term is None and len(terms) > 1:
        raise ValueError(f"Say which term to decompose: one of {listing(terms)}.")
    term = {spelling(t): t for t in terms}.get(spelling(term or terms[0]), str(term))
    check_choice("penalized term", term, terms)
    first = learnt.formula.expressions[term].arguments[0]
    parts = list(
        dict.fromkeys(learnt.parts[column] for column in learnt.columns_of(term))
    )
    parts.sort(key=lambda part: (":" in part, not part.startswith(first)))
    predictor = estimates.solution.predictor
    values = {
        part: targets.fill(
            predictor.linear(component, learnt.isolate(targets.covariates, term, part))
        )
        for part in parts
    }
    return pd.DataFrame(values, targets.index)

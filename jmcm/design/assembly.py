"""Steps from a table to a panel that fitting and prediction share."""

from dataclasses import replace

from jmcm.core.panel import Covariates, Panel
from jmcm.data.visits import Visits
from jmcm.design.pairs import Patterns
from jmcm.design.response import response_status
from jmcm.design.spec import ModelSpec
from jmcm.formula.expression import Expression, Inputs
from jmcm.formula.scope import FIRST
from jmcm.typing import Array


def row_inputs(spec: ModelSpec, visits: Visits) -> Inputs:
    """Return the columns of some visits, and ``first``, in the user's row order."""
    inputs = Inputs.of_columns(visits.table.columns, len(visits.table))
    if FIRST not in spec.description.variance.variables:
        return inputs
    if spec.schedule is None:
        is_first = visits.time == visits.time[visits.starts][visits.subject]
    else:
        is_first = spec.schedule.find(visits.time) == 0
    return replace(
        inputs, values={**inputs.values, FIRST: visits.to_user_order(is_first)}
    )


def assemble(
    spec: ModelSpec,
    patterns: Patterns,
    response: Array,
    mean: Covariates,
    variance: Covariates,
    dependence: Covariates,
) -> Panel:
    """Sort arrays that are in the user's row order into a panel."""
    visits = patterns.visits
    by_row = {
        name: rows[visits.order] for name, rows in spec.by_row(visits.table).items()
    }
    clusters, of_cluster = visits.table.cluster, spec.cluster_design(visits.table)
    status = response_status(spec, visits.table)
    return Panel(
        status=None if status is None else status[visits.order],
        which=visits.which,
        sizes=visits.sizes,
        pattern=patterns.leader,
        pair_start=patterns.pair_start,
        time=visits.time,
        response=response[visits.order],
        mean=mean.take(visits.order),
        variance=variance.take(visits.order),
        dependence=dependence,
        weights=by_row.get("weights"),
        random=by_row.get("random"),
        is_serial=spec.is_serial,
        n_states=spec.requirements.n_states,
        cluster=None if clusters is None else clusters[visits.order[visits.starts]],
        cluster_random=None if of_cluster is None else of_cluster[visits.order],
    )


def is_rowwise(expression: Expression, inputs: Inputs) -> bool:
    """Return True if a row's value is the same whatever the other rows are."""
    return expression.is_rowwise(inputs, expression.evaluate(inputs))

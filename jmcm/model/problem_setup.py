"""From a model's description to its design, and to the problem that a solver is given."""

from copy import copy, deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from jmcm.core.memory import MOST_COLUMNS, check_limit, check_request
from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.core.symmetric import solve
from jmcm.data.model_frame import ModelFrame
from jmcm.design.compiler import compile_design, relearn
from jmcm.design.components.component import Component
from jmcm.design.components.dependence import names_a_column
from jmcm.design.components.random_effects import random_blocks
from jmcm.design.description import ModelDescription
from jmcm.design.design import Design
from jmcm.design.learnt import Memory
from jmcm.design.spec import DataRequirements
from jmcm.dropout.weights import dropout_data
from jmcm.exceptions import FitError, UnidentifiedError
from jmcm.formula.parsing import Formula
from jmcm.formula.random_terms import RandomTerms
from jmcm.model.observing import check_effects
from jmcm.observations.base import Observation
from jmcm.observations.censored import Censored
from jmcm.observations.model import ResponseModel
from jmcm.observations.nested import Nested
from jmcm.observations.traits import Feature
from jmcm.solvers.likelihood.identification import check_random_effects
from jmcm.solvers.problem import Problem, ResponseScales, add_up
from jmcm.structures.base import Structure
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.grouped import Grouped
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.correlation.kronecker import Kronecker
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.visits.separable import Separable
from jmcm.structures.visits.unstructured import Unstructured
from jmcm.structures.wrappers.block import Innovations
from jmcm.structures.wrappers.random_effects import EffectsWithScale, RandomEffects
from jmcm.typing import Array, Link

_MOST_UNSUPPORTED = 300

_COPIES_OF_G = 8  # for each parameter, while G is differentiated


def default_structure(description: ModelDescription, is_continuous: bool) -> Structure:
    """Choose the structure where none is named."""
    if description.dependence is not None:
        return MCD()
    if description.has_effects:
        return Independence()
    return MCD() if is_continuous else Exchangeable()


def compile_for(
    structure: Structure,
    observation: Observation,
    description: ModelDescription,
    tables: Partitions[ModelFrame],
    memory: Memory | None = None,
) -> Design:
    """Compile the design that a structure needs."""
    description, requirements = _needs(structure, observation, description)
    return compile_design(description, tables, requirements, memory)


def recompile_for(
    structure: Structure, observation: Observation, design: Design
) -> Design:
    """Compile a design again, for another way of observing the response."""
    description = deepcopy(design.spec.description)
    if design.spec.requirements.owns_variances:
        description = replace(description, variance=Formula("1", ((),), {}))
    return relearn(design, *_needs(structure, observation, description))


def _needs(
    structure: Structure, observation: Observation, description: ModelDescription
) -> tuple[ModelDescription, DataRequirements]:
    _check_responses(structure, description)
    structure = _for_observation(structure, observation)
    needs_factor = observation.needs_factor and (
        observation.needs_diagonal_factor or not isinstance(structure, Independence)
    )
    requirements = DataRequirements(
        has_formula=structure.has_formula,
        models_dependence=not isinstance(structure, Independence),
        allows_ties=structure.allows_ties,
        time_use=structure.time_use,
        pair_variable="stacked cell"
        if description.responses and type(structure) is Unstructured
        else structure.pair_variable,
        owns_variances=structure.owns_variances,
        is_serial=structure.is_serial and not (needs_factor or description.responses),
        n_states=structure.n_states,
        has_units=structure.has_units,
    )
    dependence = description.dependence
    can_differ = (
        requirements.models_dependence and dependence and names_a_column(dependence)
    )
    if dependence is not None and not structure.has_formula and not can_differ:
        raise FitError(
            f"The dependence formula would be ignored by structure={structure.name!r}. "
            "Leave it out, name one column by which its parameters differ, or use 'mcd', "
            "'ma', 'acd', 'hpc', 'pac' or 'gzt'."
        )
    if structure.owns_variances:
        description = description.with_own_variances(
            structure.name, is_separable=isinstance(structure, Separable)
        )
    elif not observation.is_continuous and observation.dispersion is None:
        description = description.without_variance(observation.title)
    return description, requirements


def _check_responses(structure: Structure, description: ModelDescription) -> None:
    """Refuse a structure that does not suit the number of responses."""
    if description.responses is None:
        if isinstance(structure, Separable):
            raise FitError(
                "structure='separable' needs several responses, as in mvbind(a, b) ~ ... For "
                "one response, it is structure='unstructured'."
            )
    elif structure.has_formula and not structure.has_innovations:
        raise FitError(
            f"structure={structure.name!r} cannot take several responses, because it has no "
            "innovations through which the responses of a visit could be correlated. Use "
            "'mcd', 'ma' or 'acd', or a parametric structure such as 'ar1'."
        )


def build_problem(
    design: Design, structure: Structure, link: Link | None, observation: Observation
) -> Problem:
    """Collect the arrays of a design that the solvers need."""
    components = design.spec.components
    observation = observation.with_classes(design.spec.outcomes)
    structure = _lay_out(_for_observation(structure, observation), design)
    widths = {name: len(learnt.names) for name, learnt in components.items()}
    widths.setdefault("dependence", len(structure.param_names))
    description, innovations = design.spec.description, None
    if design.spec.labels and structure.has_formula:
        innovations = Innovations(design.spec.labels)
        widths["innovations"] = len(innovations.param_names)
    random = _random_effects(description.random, design.spec.random)
    if description.random_scale is not None:
        random = EffectsWithScale.after(random, description.random_scale == "|")
    cluster = _random_effects(description.cluster_random, design.spec.cluster_random)
    widths["random"] = len(random.param_names) if random else 0
    if cluster is not None:
        widths["cluster"] = len(cluster.param_names)
    widths[observation.block] = len(observation.param_names)
    model = ResponseModel(
        structure, link, widths, observation, random, cluster, innovations=innovations
    )
    penalties, windows = np.zeros((0, model.n_params)), {}
    for name, learnt in components.items():
        for penalty in learnt.penalties:
            penalties = np.vstack([penalties, np.zeros(model.n_params)])
            penalties[-1, model.slices[name]] = penalty.weights
        if learnt.layout.kernel_terms:
            windows[name] = learnt.layout.kernel_terms.window
    has = {
        Feature.LINK: link is not None,
        Feature.RANDOM: random is not None,
        Feature.CLUSTER_EFFECTS: cluster is not None,
        Feature.DROPOUT: description.dropout is not None,
        Feature.GAPS: design.spec.schedule is not None and design.n_skipping,
        Feature.WEIGHTS: description.weights is not None or description.has_trials,
        **{
            Feature(f"{name} offset"): learnt.formula.offsets
            for name, learnt in components.items()
        },
    }
    features = observation.features | {name for name in has if has[name]}
    problem = Problem(model, design.panels, design.stats, penalties, windows, features)
    if cluster is not None and Feature.T in features:
        raise FitError(
            "dist='t' cannot take random effects of the cluster: the t gives each independent "
            "subject one weight, and these subjects are not independent. Use clusters= alone."
        )
    check_effects(model)
    if not (description.mean.response and design.panels.pieces):
        return problem
    if design.spec.scales is not None:
        problem = replace(problem, scales=_response_scales(design))
    if not model.is_direct:
        design.panels.collect(
            partial(observation.check_panel, name=description.mean.response.name)
        )
    if isinstance(observation, Nested):
        _check_levels_differ(random, design.stats)
    is_gaussian = model.is_direct or isinstance(observation, Censored)
    if description.has_effects and not windows and is_gaussian:
        twin = replace(model, observation=observation.starting_model() or observation)
        # The problem itself keeps the start and the sums that this check makes.
        check_random_effects(
            problem if model.is_direct else replace(problem, model=twin)
        )
    return (
        problem
        if description.dropout is None
        else replace(problem, dropout=dropout_data(design))
    )


def _check_levels_differ(random: RandomEffects | None, stats: PanelStats) -> None:
    if random and "Intercept" in random.names and stats.n_clusters == stats.n_subjects:
        raise UnidentifiedError(
            "Each cluster has one subject, so the random intercepts of the clusters and of "
            "the subjects are not identified beside each other. Drop one of them."
        )


def _response_scales(design: Design) -> ResponseScales:
    """Express the scale of each response in the parameters of the mean and the variance."""
    scales = design.spec.scales
    assert scales is not None
    crossed, products, plain, scaled = add_up(
        design.panels.collect(partial(_on_scales, scales))
    )
    of_mean = np.divide(plain, scaled, out=np.ones(len(plain)), where=scaled > 0) ** 0.5
    return ResponseScales(scales, of_mean, solve(crossed, products))


def _on_scales(scales: Array, panel: Panel) -> tuple[Array, ...]:
    design, squares, own = (
        panel.variance.linear,
        panel.mean.linear**2,
        scales[panel.which],
    )
    return (
        design.T @ design,
        2 * np.log(own) @ design,
        squares.sum(axis=0),
        own**-2 @ squares,
    )


def _for_observation(structure: Structure, observation: Observation) -> Structure:
    """Keep only a structure's correlations, if the normal vector has unit variances."""
    if observation.has_unit_variances and structure.owns_variances:
        structure = copy(structure)
        structure.owns_variances = False
    return structure


def _random_effects(
    terms: RandomTerms | None, component: Component | None
) -> RandomEffects | None:
    if terms is None or component is None:
        return None
    blocks, size = random_blocks(terms, component), len(component.names)
    n_params = int(np.sum(np.tril(blocks[:, None] == blocks)))
    request = (
        f"The {size:,} effects in {terms.formula.text} have {n_params:,} parameters"
    )
    advice = "A grouping belongs after the bar, as in (1 | centre/id)."
    check_limit(n_params, MOST_COLUMNS, request, advice)
    check_request(_COPIES_OF_G * n_params * size**2, f"{size:,} random effects", advice)
    return RandomEffects(component.names, blocks, component.conditioner)


def _lay_out(structure: Structure, design: Design) -> Structure:
    """Give a parametric correlation its visits and responses, and a copy for each group."""
    spec = design.spec
    if not isinstance(structure, ParametricCorrelation):
        return structure
    levels = next(iter(spec.groups.values()), (None,))
    members = [structure] * len(levels)
    is_stacked = spec.requirements.pair_variable == "stacked cell"
    if spec.schedule is not None and spec.requirements.implies_schedule:
        visits, together = list(map(str, spec.schedule.labels)), design.together
        if is_stacked:
            visits = [
                f"{label} at {visit}" for visit in visits for label in spec.labels
            ]
            together = design.responses_together
        members = [structure.on_schedule(visits, counts) for counts in together]
    if spec.labels and not is_stacked:
        members = [Kronecker(member, spec.labels) for member in members]
    _check_size(structure, sum(len(member.param_names) for member in members), design)
    return (
        Grouped(dict(zip(levels, members, strict=True))) if spec.groups else members[0]
    )


def _check_size(structure: Structure, n_params: int, design: Design) -> None:
    request = f"structure={structure.name!r} would have {n_params:,} correlations"
    advice = "Use fewer visits or groups, or a simpler structure."
    check_limit(n_params, MOST_COLUMNS, request, advice)
    if not design.spec.requirements.implies_schedule:
        return
    stats = design.stats
    # The derivative of the largest subject's covariance is held for each parameter.
    check_request(
        6 * n_params * stats.most_rows**2, f"structure={structure.name!r}", advice
    )
    # The likelihood is then unbounded, and a large fit would take minutes to show it.
    if structure.owns_variances and stats.n_subjects <= stats.most_rows:
        request += f" for only {stats.n_subjects} subjects"
        check_limit(n_params, _MOST_UNSUPPORTED, request, advice)

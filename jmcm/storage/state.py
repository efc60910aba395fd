"""A model, and any fit of it, to and from the plain data of the format."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import pandas as pd
import scipy

from jmcm.arguments import listing
from jmcm.core.partitions import NoPartitions, Partitions
from jmcm.data.columns import as_column, is_text
from jmcm.data.encodings import decoded
from jmcm.data.frames import column_names, get_column
from jmcm.data.model_frame import ModelFrame
from jmcm.design.compiler import rebuild
from jmcm.design.design import Design
from jmcm.inference.estimates import Estimates
from jmcm.inference.parameters import Parametrization
from jmcm.observations.base import Observation
from jmcm.observations.margins.links import (
    LINKS,
    get_link,
    is_same_link,
    power_link,
    power_of,
)
from jmcm.observations.registry import Family, get_family, has_same_variance
from jmcm.solvers.equations import Equations, ScoreSums
from jmcm.solvers.gee.squares import GEEEquations
from jmcm.solvers.gee.weighted import WeightedEquations
from jmcm.solvers.gee.working import QuasiEquations
from jmcm.solvers.kernel.partial import linear_problem
from jmcm.solvers.kernel.varying import TwoStepEquations
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Ending, Solution
from jmcm.storage.fingerprints import check_fingerprints, fingerprints
from jmcm.storage.privacy import (
    check_private,
    public_dropout_terms,
    row_findings,
    with_findings,
    without_rows,
)
from jmcm.storage.records import Callers, RecordReader, RecordWriter
from jmcm.storage.schema import ENDING_FIELDS, FORMAT
from jmcm.storage.values import Json
from jmcm.structures.base import Structure
from jmcm.structures.correlation.carma import CARMA
from jmcm.structures.registry import BY_NAME, get_structure
from jmcm.typing import Array, FamilyLike, Link

_EQUATIONS = {
    "score": Equations,
    "reml": RestrictedEquations,
    "gee": GEEEquations,
    "two-step": TwoStepEquations,
    "quasi": QuasiEquations,
    "weighted": WeightedEquations,
}
#: The attribute of `Ending` that each stored key fills.
ENDING_ATTRIBUTES = {key: key for key in ENDING_FIELDS.split()} | {
    "staying": "dropout_model"
}
OF_SOLUTION = ("params", "llf", "is_free", "penalty", "curves")


class Parts(NamedTuple):
    """What a model is made of."""

    design: Design
    structure: Structure
    link: Link | None
    observation: Observation

    @classmethod
    def of(cls, estimates: Estimates) -> "Parts":
        """Recover the parts of the model that was fitted."""
        model = estimates.problem.model
        return cls(
            estimates.design, model.structure.plain, model.link, model.observation
        )


class SavedModel(NamedTuple):
    """A model as a file describes it. `method` is given where it decides the likelihood."""

    design: Design
    structure: Structure
    link: Link | None
    family: Family
    method: str | None = None


class Packed(NamedTuple):
    """The JSON of the format, its arrays, and the caller's objects that it only names."""

    manifest: Json
    arrays: list[Array]
    named: dict[str, object]


def pack(parts: Parts, estimates: Estimates | None) -> Packed:
    """Write a model and its fit. If the fit has findings, those stand in for the rows."""
    design, structure, link, observation = parts
    model: dict[str, object] = {
        "spec": design.spec,
        "n_dropped": design.n_dropped,
        "structure": _write_structure(structure),
        "link": _write_link(link),
        "nu": None,
        **observation.arguments(),
        "family": _write_family(observation.arguments()["family"]),
    }
    if not isinstance(design.panels, NoPartitions) and not (
        estimates and estimates.findings
    ):
        model["rows"] = design.visits.only(
            "Saving with data=True, pickling or copying"
        ).table
        model["source"] = _write_source(design)
    else:
        design = (
            design if isinstance(design.panels, NoPartitions) else without_rows(design)
        )
        model |= _of_rows(design)
    model["fingerprints"] = fingerprints(design)
    is_stripped = design is not parts.design
    writer = RecordWriter()
    sections = {
        "model": model,
        "fit": estimates
        and _write_fit(_public(estimates) if is_stripped else estimates),
    }
    written = {
        name: section and {key: writer.write(value) for key, value in section.items()}
        for name, section in sections.items()
    }
    manifest = {"jmcm_format": FORMAT, "needs": sorted(writer.named), **written}
    if is_stripped:
        check_private(parts.design, manifest, writer.arrays)
    return Packed(manifest, writer.arrays, writer.named)


def unpack(packed: Packed) -> tuple[SavedModel, dict[str, Any] | None]:
    """Read a model, and the fields of any fit."""
    manifest = packed.manifest
    check_version(manifest["jmcm_format"])
    if missing := [name for name in manifest["needs"] if name not in packed.named]:
        raise ValueError(
            f"This fit uses the caller's own {listing(missing, None)}, which a file cannot "
            f"hold. Pass it as jmcm.load(path, namespace={{{missing[0]!r}: ...}})."
        )
    reader = RecordReader(packed.arrays, packed.named)
    model, fit = (
        section and {key: reader.read(value) for key, value in section.items()}
        for section in (manifest["model"], manifest["fit"])
    )
    if "rows" in model:
        design = rebuild(model["spec"], _as_text(model["rows"]), model["n_dropped"])
        if model.get("source") is not None:
            design = replace(design, source=pd.DataFrame(model["source"]))
    else:
        absent: tuple[Partitions, Partitions] = NoPartitions(), NoPartitions()
        design = Design(
            model["spec"],
            *absent,
            model["totals"],
            model["n_dropped"],
            model["summaries"],
        )
        with_findings(design, model["of_rows"])
    check_fingerprints(design, model.get("fingerprints", {}), manifest["needs"])
    saved = SavedModel(
        design,
        _read_structure(model["structure"]),
        _read_link(model["link"]),
        get_family(model["dist"], model["nu"], _read_family(model.get("family"))),
        "ml" if model.get("by_likelihood") else None,
    )
    return saved, fit


def check_version(version: int) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT:
        raise ValueError(
            f"This fit is in format {version}, which is newer than this release of jmcm, "
            f"whose latest is {FORMAT}. Upgrade jmcm to open it."
        )


def read_fit(fit: Mapping[str, Any], design: Design, problem: Problem) -> Estimates:
    """Join a fit's fields to its model's problem."""
    solved = (
        problem
        if fit["partialled"] is None
        else linear_problem(problem, *fit["partialled"])
    )
    kind, settings = fit["equations"]
    details = {ENDING_ATTRIBUTES[key]: value for key, value in fit["details"].items()}
    solution = Solution(
        problem=solved,
        equations=_EQUATIONS[kind](solved.model, **settings),
        score_sums=ScoreSums(*fit["score_sums"]),
        ending=Ending(fit["n_iter"], fit["failure"], **details),
        **{name: fit[name] for name in OF_SOLUTION},
    )
    parametrization = Parametrization(design.spec, problem.model)
    errors = fit["uncertainty"], fit["cov_type"], fit["findings"]
    return Estimates(
        design, problem, parametrization, fit["procedure"], solution, *errors
    )


def _public(estimates: Estimates) -> Estimates:
    """Leave out the rows of the dropout model's table that are named by labels."""
    if estimates.solution.ending.dropout_model is None:
        return estimates
    names, values, errors = estimates.solution.ending.dropout_model
    kept = public_dropout_terms(estimates.design, names)
    public = list(compress(names, kept)), values[kept], errors[kept]
    return replace(estimates, solution=estimates.solution.ended(dropout_model=public))


def _write_fit(estimates: Estimates) -> dict[str, object]:
    solution, partialled = estimates.solution, None
    if solution.curves:  # whose equations are of the data less the curves
        panel = solution.problem.panels.only("kernel()")
        partialled = panel.response, panel.mean.linear, panel.variance.offset
    (kind,) = (
        name for name, kind in _EQUATIONS.items() if type(solution.equations) is kind
    )
    settings = {
        key: value for key, value in vars(solution.equations).items() if key != "model"
    }
    if estimates.findings is not None and isinstance(
        solution.equations, WeightedEquations
    ):
        settings = {
            key: value[:, :0] for key, value in settings.items()
        }  # a column a subject
    details = {
        key: value
        for key, attribute in ENDING_ATTRIBUTES.items()
        if (value := getattr(solution.ending, attribute)) is not None
    }
    return {
        **{name: getattr(solution, name) for name in OF_SOLUTION},
        "n_iter": solution.ending.n_iter,
        "failure": solution.ending.failure,
        "details": details,
        "score_sums": list(solution.score_sums),
        "equations": (kind, settings),
        "partialled": partialled,
        "procedure": estimates.procedure,
        "uncertainty": estimates.uncertainty,
        "cov_type": estimates.cov_type,
        "findings": estimates.findings,
    }


def _of_rows(design: Design) -> dict[str, object]:
    return {
        "spec": design.spec,
        "totals": design.stats,
        "summaries": design.summaries,
        "of_rows": row_findings(design),
    }


def _as_text(table: ModelFrame) -> ModelFrame:
    """Decode the columns of bytes that format 1 may hold, as new data are decoded."""
    columns = {
        name: as_column(decoded(pd.Series(column)), name) if is_text(column) else column
        for name, column in table.columns.items()
    }
    return replace(table, columns=columns)


def _write_source(design: Design) -> dict[Hashable, pd.Series] | None:
    """Keep the model's own columns in all the rows, with those whose response is empty."""
    if design.source is None or design.grid is None:
        return None
    names = [
        name
        for name in design.spec.description.all_columns
        if name in column_names(design.source)
    ]
    return {
        name: get_column(design.source, name).reset_index(drop=True) for name in names
    }


def _write_family(source: Any) -> object:
    if source is None or isinstance(source, str):
        return source
    if not type(source).__module__.startswith("statsmodels."):
        return Callers("family", source)
    settings = {
        name: getattr(source, name)
        for name in ("alpha", "var_power")
        if hasattr(source, name)
    }
    stored = type(source).__name__, settings
    is_stock = has_same_variance(source, _read_family(stored))
    return stored if is_stock else Callers("family", source)


def _read_family(stored: Any) -> FamilyLike:
    if not isinstance(stored, tuple):
        return stored
    from statsmodels.genmod import families  # slow to import

    return getattr(families, stored[0])(**stored[1])


def _write_structure(structure: Structure) -> object:
    if type(structure) is not BY_NAME.get(structure.name):
        return Callers(structure.name, structure)
    return structure.name, [structure.n_components] if isinstance(
        structure, CARMA
    ) else []


def _read_structure(stored: Any) -> Structure:
    if isinstance(stored, tuple):
        return BY_NAME[stored[0]](*stored[1])
    return get_structure(stored() if isinstance(stored, type) else stored)


def _write_link(link: Link | None) -> object:
    if link is None:
        return None
    kind = type(link)
    if kind.__module__.startswith("statsmodels."):
        if kind.__name__ == "Power":
            return power_of(link)
        for name, class_name in LINKS.items():
            if kind.__name__ == class_name and is_same_link(link, get_link(name)):
                return name
        if stored := _write_distribution(link):
            return stored
    return Callers("link", link)


def _write_distribution(link: Link) -> dict[str, object] | None:
    """Describe a link that is the quantile function of one of SciPy's distributions."""
    given = getattr(link, "dbn", None)
    stored = {
        "class": type(link).__name__,
        "distribution": getattr(getattr(given, "dist", given), "name", None),
        "args": list(getattr(given, "args", ())),
        "keywords": getattr(given, "kwds", {}),
    }
    with suppress(AttributeError, TypeError):
        if is_same_link(link, _read_link(stored)):
            return stored
    return None


def _read_link(stored: Any) -> Link | None:
    if isinstance(stored, dict):
        from statsmodels.genmod.families import links  # slow to import

        make = getattr(scipy.stats, stored["distribution"])
        return getattr(links, stored["class"])(
            make(*stored["args"], **stored["keywords"])
        )
    return power_link(stored) if isinstance(stored, int | float) else get_link(stored)

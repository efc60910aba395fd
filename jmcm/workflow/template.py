"""What all the models of a search have in common."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, cast

import pandas as pd

from jmcm.arguments import folded
from jmcm.data.frames import RowOrder, Unconverted, as_frame
from jmcm.data.keys import name_keys
from jmcm.data.schedule import reusable
from jmcm.design.learnt import Memory
from jmcm.design.multivariate.stacking import is_mvbind, several_responses_error
from jmcm.model.call import format_call
from jmcm.model.compiled import CompiledModel, compile_formulas
from jmcm.typing import Data, ScheduleLike


@dataclass(frozen=True)
class Template:
    """The data and the arguments that a search does not vary, ready to send to workers."""

    data: pd.DataFrame
    caller: Mapping[str, object]
    arguments: Mapping[str, Any]
    fit_options: Mapping[str, Any]
    memory: Memory = field(default_factory=Memory)

    @classmethod
    def of(
        cls,
        formulas: Sequence[object],
        data: Data,
        visible: Mapping[str, object],
        arguments: Mapping[str, object],
        fit_options: Mapping[str, object],
    ) -> Self:
        if is_mvbind(formulas[0]) or "responses" in fit_options:
            raise several_responses_error(
                "A search by select() or select_covariance()",
                "its candidates describe one response. Fit a few structures with "
                "joint_model(), and rank them with jmcm.compare().",
            )
        words = set(re.findall(r"\w+", " ".join(map(str, formulas))))
        frame = as_frame(data, [*formulas, *arguments.values()])
        if unconverted := Unconverted.of(data, frame):
            frame = frame.drop(columns=unconverted.names)
        keys = {
            key: arguments[key] for key in ("groups", "time", "weights", "clusters")
        }
        frame, names = name_keys(frame, **keys)
        if names["time"] == RowOrder():
            raise ValueError("A search needs time=, as its models are functions of it.")
        # Only what the formulas can mean is sent to the workers.
        caller = {
            name: visible[name]
            for name in words & visible.keys()
            if name not in frame.columns or callable(visible[name])
        }
        schedule = reusable(cast(ScheduleLike, arguments["schedule"]))
        return cls(
            frame, caller, {**arguments, **names, "schedule": schedule}, fit_options
        )

    @property
    def quick_options(self) -> dict[str, Any]:
        """The options of a fit of which only the likelihood is wanted."""
        return {**self.fit_options, "cov_type": "robust", "information": None}

    def model(self, formula: str, **varied: Any) -> CompiledModel:
        return compile_formulas(
            formula, self.data, self.caller, **{**self.arguments, **varied}
        ).for_method(folded(self.fit_options.get("method")))

    def candidate(self, formula: str, **varied: Any) -> CompiledModel:
        """Compile a model that is only to be scored, reusing the formulas of earlier ones."""
        return self.model(formula, memory=self.memory, **varied)

    def plain(self, formula: str) -> CompiledModel:
        """Compile the mean with independent visits, to show any fault in the call."""
        return self.model(formula, structure="independence")

    def call(self, formula: str, **varied: object) -> str:
        """Write a model's call, for a frame named ``data``."""
        return format_call(formula, {**self.arguments, **varied}, self.fit_options)

"""The plot of the subjects' trajectories, which needs no model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from jmcm.data.frames import as_frame, column_names, get_column
from jmcm.design.multivariate.stacking import is_mvbind, several_responses_error
from jmcm.formula.namespace import caller_names
from jmcm.formula.parsing import as_code
from jmcm.model.compiled import compile_formulas
from jmcm.reporting.plots.trajectories import plot_trajectories
from jmcm.typing import AxesLike, Data, Key

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_PANELS = 12


def plot_subjects(
    response: str,
    data: Data,
    *,
    groups: Key,
    time: Key,
    by: Hashable = None,
    axes: AxesLike = None,
) -> "Figure":
    """Draw each subject's responses over time, with the mean of all subjects.

    With more than 200 subjects in a panel, a fixed random sample of 200 is drawn. A binary
    response is drawn as a row of coloured marks for each subject, under the proportion.

    Parameters
    ----------
    response : str
        A column, or an expression such as ``"sqrt(cd4)"``.
    data : DataFrame
    groups, time : str
        As in `joint_model`.
    by : str, optional
        A column, such as the arm, with a panel for each of its values.
    axes : sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Figure
    """
    if is_mvbind(response):
        raise several_responses_error(
            "plot_subjects()", "its panels share one scale. Call it for each in turn."
        )
    frame = as_frame(data, [response, groups, time, by])
    if by is not None and (count := get_column(frame, by).nunique()) > _MOST_PANELS:
        raise ValueError(
            f"by={by!r} has {count} values, and a figure holds {_MOST_PANELS} panels."
        )
    left = f"Q({response!r})" if response in column_names(frame) else f"I({response})"
    right = "1" if by is None else f"C({as_code(by)})"
    column = get_column(frame, response) if response in column_names(frame) else None
    has_two_labels = (
        column is not None and column.dtype.kind == "O" and column.nunique() == 2
    )
    model = compile_formulas(
        f"{left} ~ {right}",
        frame,
        caller_names(),
        structure="independence",
        groups=groups,
        time=time,
        family="binomial" if has_two_labels else None,
    )
    return plot_trajectories(model.design, response, by, axes)

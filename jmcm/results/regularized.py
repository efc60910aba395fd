"""The result of a selection of terms."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import pandas as pd

from jmcm.arguments import frame_as_html
from jmcm.data.portable import PortableTables
from jmcm.inference.diagnostics.fit_notes import failed_checks
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.diagnostics.rules import notes_of
from jmcm.reporting.plots.axes import one_axes
from jmcm.reporting.plots.path import plot_path
from jmcm.reporting.tables.layout import Report, number
from jmcm.reporting.tables.text_table import TextTable
from jmcm.results.joint_results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = {
    "bic": "BIC",
    "aic": "AIC",
    "qic": "QIC",
    "pseudo_bic": "pseudo-BIC",
    "pseudo_aic": "pseudo-AIC",
}


@dataclass(frozen=True)
class Path(PortableTables):
    """The selections at each α, and the shrunken estimates at the one that was chosen."""

    table: pd.DataFrame
    #: Each term's size under the quadratic approximation, in a row for each α.
    sizes: pd.DataFrame
    #: The row that was chosen.
    place: int
    params: pd.Series
    converged: bool
    penalty: str
    #: What chose α, unless the user did.
    criterion: str | None
    #: The places of each penalized term's parameters.
    terms: dict[str, Array]
    #: Whether a penalized term is part of an interaction.
    has_interactions: bool
    call: str | None
    #: The parameters on their boundary in the full fit, which the shrunken estimates keep.
    held: tuple[str, ...] = ()


class RegularizedResults:
    """The terms that a penalty selected. Made by `JointModel.fit_regularized`.

    `selected` names the terms, and `params` has the shrunken estimates. Standard errors, tests,
    predictions and tables come from `refit`, the ordinary fit of the selected model.
    """

    def __init__(self, path: Path, refit: JointResults) -> None:
        self._path, self._refit = path, refit

    def __repr__(self) -> str:
        return f"<RegularizedResults: {self._caption}>"

    def _repr_html_(self) -> str:
        return frame_as_html(pd.DataFrame({"selected": self.selected}), self._caption)

    @property
    def selected(self) -> list[str]:
        """The penalized terms that stay, such as ``"variance.age"``."""
        return list(self._path.table["selected"].iloc[self._path.place])

    @property
    def params(self) -> pd.Series:
        """The shrunken estimates of the full model, with exact zeros for the removed terms.

        A parameter that is on its boundary in the full fit is held there.
        """
        return self._path.params.copy()

    @property
    def alpha(self) -> float:
        """The strength of the penalty: the middle one, if several select the best model."""
        return float(self._path.table["alpha"].iloc[self._path.place])

    @property
    def path(self) -> pd.DataFrame:
        """A row for each α, with the terms that it selects and the criteria of their refit.

        Where ``exact`` is False, the terms are those of the quadratic approximation to the
        likelihood. Giving that α as ``alpha=`` finds the true maximum, whose terms may differ.
        """
        return self._path.table.copy()

    @property
    def call(self) -> str | None:
        """Code that fits the selected model to a frame named ``data``, or None for arrays.

        Any other value that was not a column, such as ``subset``, goes by its argument's name.
        """
        return self._path.call

    def refit(self) -> JointResults:
        """Return the fit of the selected model, without a penalty and to the same rows.

        It keeps the main effects of a selected interaction. Its standard errors and tests
        ignore the selection, and so are optimistic.

        Returns
        -------
        JointResults
        """
        return self._refit

    def summary(self) -> Report:
        """Show each penalized term's shrunken and refitted estimates.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        path, refitted = self._path, self._refit.params
        how = f"chosen by {_CRITERIA[path.criterion]}" if path.criterion else "as given"
        facts = [
            ["Penalty:", path.penalty],
            ["Alpha:", f"{self.alpha:.4g}, {how}"],
            ["Terms:", f"{len(self.selected)} of {len(path.terms)} selected"],
            ["Subjects:", str(self._refit.n_subjects)],
            ["Rows used:", str(self._refit.nobs)],
            ["Rows dropped:", str(self._refit.n_dropped)],
        ]
        in_refit = self._refit.edf_by_term.keys()
        rows = [
            [name, number(value), number(refitted[name]) if name in refitted else ""]
            for term, places in path.terms.items()
            if term in in_refit
            for name, value in zip(
                path.params.index[places], path.params.iloc[places], strict=True
            )
        ]
        tables = [TextTable(facts, "ll", title="Selection of terms")]
        if rows:
            headers = ["", "shrunken", "refitted"]
            tables.append(TextTable(rows, "lrr", headers, "Penalized terms that stay"))
        return Report(tables, self._notes())

    def plot_path(self, ax: AxesLike = None, *, axes: AxesLike = None) -> "Figure":
        """Draw the size of each term against α, and the criterion of the refits below it.

        Parameters
        ----------
        ax, axes : Axes or sequence of Axes, optional
            One, for the sizes, or two.

        Returns
        -------
        Figure
        """
        path = self._path
        if path.criterion is None:
            raise ValueError("There is no path, as alpha was given. Leave alpha out.")
        criterion = path.table[path.criterion].where(path.table["converged"])
        return plot_path(
            path.table["alpha"].to_numpy(),
            path.sizes,
            self.selected,
            criterion.rename(_CRITERIA[path.criterion]),
            path.place,
            one_axes(ax, axes),
        )

    def save(self, path: str | os.PathLike[str]) -> NoReturn:
        """Refuse to write a file, which holds one fit.

        Parameters
        ----------
        path : str or path-like
        """
        raise ValueError(
            "A selection of terms cannot be saved as a file. Save the selected model, with "
            "refit().save(path). The path is a DataFrame, which has to_csv()."
        )

    @property
    def _caption(self) -> str:
        return (
            f"the {self._path.penalty} selected {len(self.selected)} of "
            f"{len(self._path.terms)} terms, at alpha = {self.alpha:.4g}"
        )

    def _notes(self) -> list[str | Remark]:
        path, in_refit = self._path, self._refit.edf_by_term.keys()
        notes: list[str | Remark] = []
        if not path.converged:
            notes.append("The search for the shrunken estimates did not converge.")
        if path.held:
            notes.append(
                f"The shrunken estimates keep {', '.join(path.held)} on the boundary, as in "
                "the full fit. The refits do not."
            )
        always = [t for t in in_refit if t not in path.terms and "Intercept" not in t]
        effects = estimates_of(self._refit).spec.description.effects
        always += [formula.text for formula in effects]
        if always:
            notes.append(f"Not penalized, and in the model too: {', '.join(always)}.")
        unselected = [term for term in path.terms if term not in self.selected]
        if mains := [term for term in unselected if term in in_refit]:
            notes.append(f"Kept only as parts of interactions: {', '.join(mains)}.")
        if removed := [term for term in unselected if term not in in_refit]:
            notes.append(f"Removed: {', '.join(removed)}.")
        if path.has_interactions:
            notes.append(
                Remark(
                    "With an interaction, the selection depends on the reference levels of its "
                    "factors and on the origins of its covariates.",
                    "It does not if the main effects are in keep.",
                )
            )
        if path.criterion:
            notes.append(
                f"Only the models on the path were compared, so other terms may give a lower "
                f"{_CRITERIA[path.criterion]}."
            )
        if n_failed := int((~path.table["converged"]).sum()):
            notes.append(f"At {n_failed} values of alpha the refit failed.")
        statement = (
            "Standard errors after a selection are optimistic, so none is shown."
        )
        return [
            *notes,
            *notes_of(estimates_of(self._refit), failed_checks),
            Remark(statement, "refit() gives those that ignore the selection."),
        ]

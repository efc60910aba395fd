"""Functions of the parameters, with their standard errors."""

import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.intervals.estimate_set import EstimateSet
from jmcm.reporting.tables.estimates import estimates_table
from jmcm.reporting.tables.layout import Report


class DeltaMethodResults:
    """Functions of the parameters. Made by `JointResults.delta_method`."""

    def __init__(self, estimates: EstimateSet, on_errors: list[str | Remark]) -> None:
        self._estimates, self._on_errors = estimates, on_errors

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, their tests against zero and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            With the columns of `MarginalMeans.summary_frame`, and a row for each value.
        """
        return self._estimates.frame(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out `summary_frame` for text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame = self.summary_frame(alpha)
        notes: list[str | Remark] = [
            Remark("Each test is against zero.", "To test a ratio, take its logarithm.")
        ]
        if frame["std_err"].isna().any():
            notes.append(
                "A value has no standard error if it depends on a parameter that has none, "
                "or if the function has no derivative at the estimates."
            )
        table = estimates_table(frame, alpha, "Delta method")
        return Report([table], [*self._on_errors, *notes])

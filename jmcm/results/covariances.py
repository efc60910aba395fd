"""The results' fitted covariances and correlations, with their standard errors."""

from collections.abc import Hashable, Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.intervals.estimate_set import EstimateSet
from jmcm.prediction.covariance_errors import covariance_estimates
from jmcm.prediction.covariances import fitted_matrix, inflation, to_correlation
from jmcm.reporting.tables.estimates import covariance_notes, estimates_table
from jmcm.reporting.tables.layout import Report
from jmcm.results.parameters import ParameterResults
from jmcm.typing import Data, Vector


class CovarianceResults:
    """Standard deviations and correlations. Made by `JointResults.get_covariance`."""

    _notes: Sequence[str | Remark] = ()  # pickles of earlier releases have none

    def __init__(
        self, effects: list[EstimateSet], notes: Sequence[str | Remark] = ()
    ) -> None:
        self._effects = effects
        self._notes = notes

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, their standard errors and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            With the columns of `MarginalMeans.summary_frame`, and indexed by the quantity and
            its two times. Intervals are symmetric in the logarithm of a standard deviation,
            and in Fisher's z of a correlation, which is tested against zero. With several
            responses a last level names the response, or the pair as ``"earlier -> later"``.
        """
        return pd.concat(
            [each.frame(alpha) for each in self._effects if len(each.index)]
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out `summary_frame` for text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        title = "Standard deviations and correlations"
        return Report(
            [estimates_table(self.summary_frame(alpha), alpha, title, has_tests=False)],
            list(self._notes),
        )


class CovarianceMethods(ParameterResults):
    """The fitted covariance of a subject. A part of `JointResults`."""

    def covariance(
        self,
        subject: Hashable = None,
        *,
        at: Data | None = None,
        times: Vector | None = None,
    ) -> pd.DataFrame:
        """Return the fitted covariance on the visit schedule, or of one subject's visits.

        Parameters
        ----------
        subject : hashable, optional
            A value of the ``groups`` column.
        at : dict or DataFrame, optional
            Without a subject: the covariates on which the covariance depends. A single value
            is held at all the visits. With `times`, a covariate may have a value for each. One
            that the time fixes, such as a centred age, need not be given.
        times : sequence, optional
            Without a subject: the times at which a new subject is seen, in order. A fit with
            a schedule takes only its planned visits.

        Returns
        -------
        DataFrame
            In time order, labelled by time and then by any several responses. A subject's has
            only its observed rows. What no subject informs is NaN. Under the t
            it is ν/(ν − 2) times the scale matrix. For a non-Gaussian family, a subject's
            matrix is that of its responses, and the schedule's is that of Pearson residuals.
            Under a discrete likelihood it is that of the latent vector, and it is averaged
            over any random scale.

        Notes
        -----
        In a discrete mixed model the latent vector is Zb plus the response's own noise. For a
        binomial or an ordinal response that is the noise of one trial, with the variance π²/3
        under the logit link. For a count its variance is log(1 + 1/μ + α) (Nakagawa, Johnson
        and Schielzeth, 2017). The population mean μ is taken at the subject's rows, or at the
        mean's covariates in `at`, or else it is averaged over the fitted rows.
        """
        return inflation(self._estimates) * self._scale_matrix(subject, at, times)

    def correlation(
        self,
        subject: Hashable = None,
        *,
        at: Data | None = None,
        times: Vector | None = None,
    ) -> pd.DataFrame:
        """Return the fitted correlation on the visit schedule, or of one subject's visits.

        Under a discrete likelihood this is the latent correlation, not that of the responses.

        Parameters
        ----------
        subject, at, times
            As in `covariance`.

        Returns
        -------
        DataFrame
        """
        return to_correlation(self._scale_matrix(subject, at, times))

    def get_covariance(
        self,
        subject: Hashable = None,
        *,
        at: Data | None = None,
        times: Vector | None = None,
    ) -> CovarianceResults:
        """Estimate the standard deviations and correlations, with errors and intervals.

        Under a random intercept alone, the correlation is the intraclass correlation.

        Parameters
        ----------
        subject, at, times
            As in `covariance`.

        Returns
        -------
        CovarianceResults

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> formula = "distance ~ age + (1 | child)"
        >>> result = jmcm.joint_model(formula, children, time="age").fit()
        >>> result.get_covariance(times=[8, 14]).summary_frame()["estimate"].round(2).tolist()
        [2.51, 2.51, 0.68]
        """
        matrix = fitted_matrix(self._estimates, subject, at, times)
        notes = covariance_notes(self._estimates)
        notes += matrix.noise.notes if matrix.noise else []
        return CovarianceResults(covariance_estimates(self._estimates, matrix), notes)

    def _scale_matrix(
        self, subject: Hashable, at: Data | None, times: Vector | None
    ) -> pd.DataFrame:
        estimates = self._estimates
        matrix = fitted_matrix(estimates, subject, at, times).frame(estimates.predictor)
        return matrix.rename_axis(columns="latent") if estimates.is_latent else matrix

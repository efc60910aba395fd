"""Any covariance of the visits, times any covariance of several responses."""

from jmcm.structures.visits.unstructured import Unstructured


class Separable(Unstructured):
    """Σ_visits ⊗ Σ_responses. A row's log variance is its response's part plus its visit's."""

    name = "separable"
    title = "any covariance of the visits, times any of the responses"

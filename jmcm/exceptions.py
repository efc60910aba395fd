"""Exceptions that a program may want to catch, and a warning that it may want to filter."""

from numpy.linalg import LinAlgError

__all__ = ["EmptyWindowError", "FitError", "SmallSampleWarning", "UnidentifiedError"]


class FitError(ValueError):
    """A model cannot be fitted to these data, or not in the way that was asked.

    The searches skip such a model, and resampling leaves out such a sample. Any other error
    stops them.
    """


class UnidentifiedError(FitError):
    """The data cannot tell some of a formula's columns apart."""


class EmptyWindowError(FitError):
    """A window holds too little data to estimate its coefficients."""


#: What a failed fit may raise: a refusal, or NumPy's error for a singular matrix.
FIT_FAILURES = (FitError, LinAlgError)


class SmallSampleWarning(UserWarning):
    """A test rejects too often, because its standard errors need more subjects."""

"""Exceptions that a program may want to catch, and a warning that it may want to filter."""

__all__ = ["EmptyWindowError", "SmallSampleWarning", "UnidentifiedError"]


class UnidentifiedError(ValueError):
    """The data cannot tell some of a formula's columns apart."""


class EmptyWindowError(ValueError):
    """A window holds too little data to estimate its coefficients."""


class SmallSampleWarning(UserWarning):
    """A test rejects too often, because its standard errors need more subjects."""

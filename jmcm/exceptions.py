"""Errors that a program may want to catch. Each is also a ValueError."""

__all__ = ["EmptyWindowError", "UnidentifiedError"]


class UnidentifiedError(ValueError):
    """The data cannot tell some of a formula's columns apart."""


class EmptyWindowError(ValueError):
    """A window holds too little data to estimate its coefficients."""

"""Checks of a fit, the warnings and advice that follow from them, and influence."""

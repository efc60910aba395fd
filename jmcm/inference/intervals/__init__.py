"""Estimates of any quantities, with their tests, intervals and bands."""

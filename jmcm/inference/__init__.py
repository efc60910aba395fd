"""Estimates in; standard errors, tests, predictions and resamples out."""

"""Estimates in; standard errors and tests out."""

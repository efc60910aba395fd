"""Correlations with a few named parameters, one file each."""

from jmcm.structures.correlation.base import Correlation

__all__ = ["Correlation"]

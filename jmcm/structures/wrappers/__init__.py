"""Factors that wrap the factor of any structure, one file each."""

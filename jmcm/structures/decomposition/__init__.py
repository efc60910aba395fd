"""Decompositions whose entries follow the dependence formula, one file each."""

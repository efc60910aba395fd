"""Marginal means: the rows that they average, and tests of several at once."""

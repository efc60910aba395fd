"""A data frame and formulas in; checked, sorted arrays, penalties and names out."""

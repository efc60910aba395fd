"""The estimators of standard errors that ``cov_type`` names, one file each."""

"""Kernel solvers: the methods of Chen et al. (2011) and of Fan and Wu (2008)."""

"""Maximum likelihood and REML: the objective, where to start, and the search."""

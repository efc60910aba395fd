"""A user's frame in; checked, complete, sorted columns out."""

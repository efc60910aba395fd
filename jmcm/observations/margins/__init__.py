"""Links, and the distribution of one response given its linear predictor."""

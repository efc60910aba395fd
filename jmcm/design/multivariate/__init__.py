"""Several responses, which are stacked as rows."""

"""Factors of long series, in time and memory that grow in step with the visits."""

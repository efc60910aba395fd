"""Penalties that set whole terms to zero, and the estimates under them."""

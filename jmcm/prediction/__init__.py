"""Fitted components, forecasts and simulated responses."""

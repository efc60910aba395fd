"""Correlations between the visits of a schedule, whatever their spacing."""

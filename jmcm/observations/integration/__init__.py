"""Integrals over a subject's random effects, and over rectangles."""

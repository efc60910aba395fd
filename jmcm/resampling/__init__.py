"""Fits repeated on other subjects."""

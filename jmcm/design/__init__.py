"""Columns and terms in; matrices, penalties and visit patterns out."""

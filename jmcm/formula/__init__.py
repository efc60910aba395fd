"""A formula's text in; terms that can be evaluated on any rows out."""

"""Opening what was saved or pickled, by this release or an earlier one."""

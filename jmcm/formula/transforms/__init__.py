"""The functions of a formula that learn from the data, one file each."""

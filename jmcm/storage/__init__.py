"""Models and fits as plain data, in a format that later releases read."""

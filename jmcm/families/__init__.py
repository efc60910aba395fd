"""How a response scatters about its mean, and the link functions."""

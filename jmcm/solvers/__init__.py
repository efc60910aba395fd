"""Arrays and a structure in; estimates, scores and information out."""

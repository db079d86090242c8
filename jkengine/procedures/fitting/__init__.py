"""How good is what fixed rows give? Refits on resamples of the rows stand in for fits on other data."""

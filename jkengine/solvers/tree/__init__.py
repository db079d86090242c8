"""Random trees for options."""

"""Linear programs with many stages, whose candidates are policies."""

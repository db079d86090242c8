"""Linear programs with many stages, by stochastic dual dynamic programming."""

"""The simulated likelihood of mixed logit, and its optimiser."""

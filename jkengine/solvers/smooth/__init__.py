"""Solvers in JAX for any smooth objective."""

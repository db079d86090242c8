"""Solvers that use the structure of a portfolio."""

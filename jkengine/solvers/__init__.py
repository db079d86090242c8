"""Batched solvers, one subfolder a family."""

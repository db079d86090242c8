"""Objectives that users write in JAX."""

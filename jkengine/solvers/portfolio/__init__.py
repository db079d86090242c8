"""Portfolios: ``utility`` for a utility within bounds alone, and ``constrained`` for all others."""

"""Choosing between several decisions."""

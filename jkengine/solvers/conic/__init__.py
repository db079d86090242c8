"""Convex programs in conic form, which Clarabel solves."""

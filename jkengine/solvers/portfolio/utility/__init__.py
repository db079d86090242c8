"""Portfolios of expected utility, within bounds alone."""

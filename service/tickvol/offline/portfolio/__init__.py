"""Portfolios over tick files and data frames, by the service's own engine."""

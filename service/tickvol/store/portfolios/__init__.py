"""Portfolios in the store: their definitions, their members' samples, and what their owners commit."""

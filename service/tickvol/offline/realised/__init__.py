"""Realised measures of past variance, over tick files and frames."""

"""Value at risk set against what happened, over tick files and data frames."""

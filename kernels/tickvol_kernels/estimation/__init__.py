"""Estimators and their diagnostics. `registry` lists them."""

"""The daily return series that have published estimates."""

import polars as pl

SP500_START = {"start": 1.275486517}  # The mean square of `sp500_1980_1987`.


def daily(real_data, name):
    """One column of returns, or a column for each series."""
    return pl.read_csv(real_data / "daily" / f"{name}.csv").drop("date", strict=False).to_numpy().squeeze()

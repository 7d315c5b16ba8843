"""`tickvol record`: a service's messages, kept as Parquet files."""

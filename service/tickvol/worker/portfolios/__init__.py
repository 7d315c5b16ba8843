"""Runs portfolios: `members` samples them in each partition, and a `runner` owns each one."""

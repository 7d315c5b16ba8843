"""The fault run, which docs/fault-run.md describes, and what the other system tests share with it."""

import numpy as np

from tests.support.service import Service, wait_until

CONFIG = 'history = 10_000_000\nmax_history = 100_000_000\n[instruments."*"]\nclock = "ticks:10"\n'


def start_roles(stack, folder, url, roles, **settings):
    """A process for each role, all ready."""
    services = [Service(folder, "--redis", url, "--role", role, config=CONFIG, **settings) for role in roles]
    for service in services:
        stack.callback(service.kill)
        service.start(ready=False)
    for service in services:
        wait_until(service.ready, 280)
    return services


def check_counts(service, ticks):
    expected = dict(zip(ticks.symbols, np.bincount(ticks.records["symbol"]).tolist(), strict=True))
    for symbol, count in expected.items():
        service.wait_for_ticks(symbol, count)
    rows = [row for row in service.get("/v1/instruments")["instruments"] if row["symbol"] in expected]
    assert {row["symbol"]: (row["ticks"], row["late"]) for row in rows} == {
        symbol: (count, 0) for symbol, count in expected.items()
    }

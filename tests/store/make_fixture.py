"""Writes a small data folder that every later version must open: python -m tests.store.make_fixture

Run it once for each release that changes a stored format, and keep the folders of earlier releases.
"""

import asyncio
import json
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.support.in_process import caught_up, inside, market, part, published, send, until, working_store
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.keys import PartitionKeys, ServiceKeys

FIXTURES = Path(__file__).parent / "fixtures"
INSTRUMENTS = {"*": {"clock": "ticks:20", "particles": 64}}
TICKS = market(["BTC/USD", "SPY"], 2_400)
PROCESSED, LOGGED = 2_000, 2_200


async def write(folder):
    """Returns what a reader of the folder should find."""
    async with working_store(data_dir=folder, instruments=INSTRUMENTS) as store:
        await store.commands.configure("SPY", {"horizons": ["1m"]})
        await send(store, part(TICKS, 0, PROCESSED), "desk", 1)
        await send(store, market(["GONE"], 1))
        await store.commands.forget("GONE")
        await caught_up(store)
        facts = {"successor": (await store.history("GONE", 0, 0)).successor, "instruments": {}}
        for symbol in TICKS.symbols:
            epoch, last = (await store.history(symbol, 0, 0)).epoch, (await published(store, symbol))[-1]
            facts["instruments"][symbol] = {"epoch": epoch, "last": last}
    async with Store.open(Settings(data_dir=folder)) as store:
        await send(store, part(TICKS, PROCESSED, LOGGED), "desk", 2)
        with inside(store) as client:
            client.config_set("rdbcompression", "yes")
            client.delete(ServiceKeys.processes, *client.keys("*:flushed:*"))  # They name this machine.
            client.hdel(PartitionKeys(0, 1).head, "owner")
            client.bgrewriteaof()
            await until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
    return facts


def main():
    target = FIXTURES / version("tickvol")
    with tempfile.TemporaryDirectory() as folder:
        facts = asyncio.run(write(Path(folder)))
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(Path(folder) / "appendonlydir", target / "appendonlydir")
    for commands in target.glob("appendonlydir/*.incr.aof"):
        commands.write_bytes(b"")  # Only heartbeats came after the rewrite.
    (target / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
    print(f"Wrote {target}")


if __name__ == "__main__":
    main()

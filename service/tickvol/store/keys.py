"""The names of all keys, and which partition holds a symbol. Both are part of the stored format."""

import binascii
import itertools
import zlib

_SLOTS = 16_384  # Fixed by Redis Cluster.
_SERIES_HASHES = 32  # Chosen: a cluster moves a key at one go, so none should be very large.


def _slot(tag: str) -> int:
    return binascii.crc_hqx(tag.encode(), 0) % _SLOTS


def partition_of(symbol: str, partitions: int) -> int:
    return zlib.crc32(symbol.encode()) % partitions


class ServiceKeys:
    """What is not partitioned. None of it is touched for each tick."""

    slot = _slot("service")
    layout = "tickvol:{service}:layout"
    symbols = "tickvol:{service}:symbols"
    reservations = "tickvol:{service}:reservations"  # sorted set: when each symbol's first tick is due
    withdrawals = "tickvol:{service}:withdrawals"
    processes = "tickvol:{service}:processes"
    counters = "tickvol:{service}:counters"
    sources = "tickvol:{service}:sources"  # hash: the symbols that each source was told to follow
    portfolios = "tickvol:{service}:portfolios"  # hash of definitions
    portfolio_versions = "tickvol:{service}:portfolio-versions"

    @staticmethod
    def flushed(process: str) -> str:
        return f"tickvol:{{service}}:flushed:{process}"


class SeriesKeys:
    """The hashes that hold lasting series. `prefix` must have the hash tag of `slot`."""

    def __init__(self, prefix: str, slot: int) -> None:
        self.slot, self.heads = slot, prefix

    def blocks(self, owner: str) -> str:
        return f"{self.heads}:{binascii.crc_hqx(owner.encode(), 0) % _SERIES_HASHES}"


class PartitionKeys:
    def __init__(self, index: int, partitions: int) -> None:
        # The first tag that falls in this partition's share of the slots, so that shards get equal loads.
        tags = (f"{index}.{attempt}" for attempt in itertools.count())
        tag = next(tag for tag in tags if _slot(tag) * partitions // _SLOTS == index)
        self.index, self.partitions, self.slot = index, partitions, _slot(tag)
        self._prefix = prefix = f"tickvol:{{{tag}}}"
        self.head = f"{prefix}:head"  # hash: the log's positions, and the lease
        self.log = f"{prefix}:log"  # stream of ticks and orders
        self.producers = f"{prefix}:producers"  # hash of high-water marks
        self.producer_times = f"{prefix}:producer-times"  # sorted set: when each last wrote
        self.activity = f"{prefix}:activity"  # list: a whole table, then changes to it
        self.counters = f"{prefix}:counters"
        self.feed = f"{prefix}:feed"  # sharded channel
        self.series = SeriesKeys(f"{prefix}:series", self.slot)
        self.following = f"{prefix}:following"  # hash by portfolio: its members here
        # Hashes by symbol.
        self.sampling_clocks = f"{prefix}:sampling-clocks"
        self.instruments = f"{prefix}:instruments"
        self.snapshots = f"{prefix}:snapshots"
        self.estimates = f"{prefix}:estimates"
        self.forecast_states = f"{prefix}:outlooks"
        self.reports = f"{prefix}:reports"
        self.faults = f"{prefix}:faults"
        self.successors = f"{prefix}:successors"  # the epoch announced when the symbol was deleted

    @staticmethod
    def plan_field(symbol: str) -> str:
        """The field of `forecast_states` that has a symbol's plan. No symbol has a comma."""
        return f"{symbol},plan"

    def history(self, symbol: str) -> str:
        return f"{self._prefix}:history:{symbol}"

    def samples(self, portfolio: str, born: int) -> str:
        return f"{self._prefix}:samples:{portfolio}:{born}"

    def writer(self, name: str) -> str:
        return f"{self._prefix}:writer:{name}"

    def reply(self, request: str) -> str:
        return f"{self._prefix}:reply:{request}"


class PortfolioKeys(PartitionKeys):
    """A portfolio lies in the slot of the partition that its name hashes to, with a lease of its own."""

    def __init__(self, name: str, born: int, partitions: int) -> None:
        super().__init__(partition_of(name, partitions), partitions)
        self.name, self.born = name, born
        prefix = f"{self._prefix}:portfolio:{name}:{born}"
        self.head, self.log = f"{prefix}:head", f"{prefix}:losses"  # as lua/writer.lua needs them
        self.state = f"{prefix}:state"  # hash: its snapshot, figures and progress
        self.rows = f"{prefix}:rows"  # stream of the aligned rows since its snapshot
        self.messages = f"{prefix}:messages"  # hash by epoch and seq
        self.series = SeriesKeys(f"{prefix}:series", self.slot)
        own = (self.head, self.log, self.state, self.rows, self.messages)
        self.everything = (*own, self.series.heads, self.series.blocks(name))

    def __str__(self) -> str:
        return f"the portfolio {self.name}"

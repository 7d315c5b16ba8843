"""All that one commit changes in a partition, gathered so that it can be written atomically."""

import secrets
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import msgspec
from numpy.typing import NDArray

from tickvol.messages import Estimate, Event, InstrumentReport
from tickvol.store import formats
from tickvol.store.formats import Chunk, Instrument, Position, Reply, Snapshot, entry_id
from tickvol.store.keys import PartitionKeys

MOST_SYMBOLS = 3_000
"""How many histories one commit may touch. Each is a key, and proxies allow about 4,000 arguments."""

_CHUNK_MESSAGES = 64  # Chosen: the most in one entry of history.
_FIELDS_A_COMMAND = 1_000  # Derived: Lua's stack holds about 8,000 values.
_REPLY_SECONDS = 60  # Chosen: how long a command's reply is kept.
_WRITER_KEYS = 3  # Derived: the keys that lua/writer.lua takes first.
_command_head = struct.Struct("<HH").pack
_length = struct.Struct("<I").pack
_lines = msgspec.json.Encoder().encode_lines


def _chunks(
    messages: Sequence[Estimate | Event], most: int = _CHUNK_MESSAGES
) -> Iterator[tuple[Sequence[Estimate | Event], bytes]]:
    """Runs of messages that are small enough for one entry of history, each with its JSON Lines."""
    for start in range(0, len(messages), most):
        lines = _lines(some := messages[start : start + most])
        if len(lines) > formats.LARGEST_ENTRY_BYTES and most > 1:
            yield from _chunks(some, most // 2)
        else:
            yield some, lines


class Commit:
    """Gathers Redis commands for one partition. Nothing is written until `Partition.commit` takes it."""

    def __init__(self, keys: PartitionKeys) -> None:
        self.counts: Counter[str] = Counter()
        self.newest_entry = ""
        self._keys = keys
        self._key_numbers: dict[str, int] = {}
        self._commands: list[bytes] = []
        self._fields: dict[str, dict[str, Any]] = {}  # hash: {field: its value, or None to delete it}
        self._feed: list[Chunk] = []

    def __bool__(self) -> bool:
        return bool(self._commands or self._fields or self.counts)

    @property
    def room(self) -> int:
        """How many more symbols' histories it may touch."""
        return max(MOST_SYMBOLS - len(self._key_numbers), 0)

    def advance(self, offset: Position, consumed: int) -> None:
        self.newest_entry = entry_id(offset)
        self._set(self._keys.head, "offset", self.newest_entry)
        self._set(self._keys.head, "consumed", consumed)

    def trim_log(self, base: Position) -> None:
        """Drops the log before `base`. Each instrument must have a snapshot that new, or no ticks since."""
        self._set(self._keys.head, "base", entry_id(base))
        self._add("XTRIM", self._keys.log, "MINID", entry_id(base))

    def publish(self, symbol: str, messages: Sequence[Estimate | Event]) -> bytes | None:
        """Adds one symbol's next messages to its history and the feed.

        Returns the last estimate among them, encoded, which is now current.
        """
        epoch, history = messages[0].epoch, self._keys.history(symbol)
        for some, lines in _chunks(messages):
            self._feed.append(chunk := Chunk(symbol, epoch, some[0].seq, lines))
            self._add("XADD", history, f"{some[-1].seq}-0", "", encoded := formats.CHUNK.encode(chunk))
        for message in reversed(messages):
            if type(message) is Estimate:
                if len(messages) > 1:
                    line = (
                        lines[lines.rfind(b"\n", 0, -1) + 1 :] if message is some[-1] else _lines([message])
                    )
                    encoded = formats.CHUNK.encode(Chunk(symbol, epoch, message.seq, line))
                self._set(self._keys.estimates, symbol, encoded)
                return encoded
        return None

    def trim_history(self, symbol: str, first_seq: int) -> None:
        self._add("XTRIM", self._keys.history(symbol), "MINID", first_seq)

    def reset(self, symbol: str, epoch: str) -> None:
        """Drops the symbol's messages, and tells subscribers that its next will be in this epoch."""
        self._add("UNLINK", self._keys.history(symbol))
        self._set(self._keys.estimates, symbol, None)
        self._feed.append(
            Chunk(symbol, epoch, 0, _lines([{"type": "reset", "symbol": symbol, "epoch": epoch}]))
        )

    def remove(self, symbol: str) -> None:
        keys = self._keys
        for key in (keys.instruments, keys.snapshots, keys.forecast_states, keys.reports, keys.faults):
            self._set(key, symbol, None)
        self.forecast_state(keys.plan_field(symbol), None)

    def instrument(self, symbol: str, record: Instrument) -> None:
        self._set(self._keys.instruments, symbol, formats.INSTRUMENT.encode(record))

    def snapshot(self, symbol: str, at: Position, state: bytes) -> None:
        self._set(self._keys.snapshots, symbol, formats.SNAPSHOT.encode(Snapshot(at, state)))

    def forecast_state(self, symbol: str, forecast_state: bytes | None) -> None:
        self._set(
            self._keys.forecast_states,
            symbol,
            forecast_state and formats.FORECAST_STATE.encode(forecast_state),
        )

    def forecast_plan(self, symbol: str, plan: bytes) -> None:
        self.forecast_state(self._keys.plan_field(symbol), plan)

    def report(self, report: InstrumentReport) -> None:
        self._set(self._keys.reports, report.symbol, formats.REPORT.encode(report))

    def fault(self, symbol: str, fault: str | None) -> None:
        self._set(self._keys.faults, symbol, fault and formats.TEXT.encode(fault))

    def successor(self, symbol: str, epoch: str | None) -> None:
        self._set(self._keys.successors, symbol, epoch and formats.TEXT.encode(epoch))

    def activity(self, symbols: list[str], rows: NDArray[Any], gone: list[str], *, whole: bool) -> None:
        """Adds a part to the activity table. If `whole`, it replaces all earlier parts."""
        if whole:
            self._add("UNLINK", self._keys.activity)
            self._set(self._keys.head, "table", secrets.token_hex(8))
        self._add("RPUSH", self._keys.activity, formats.encode_activity(symbols, rows, gone))

    def reply(self, request: str, reply: Reply) -> None:
        self._add("SET", self._keys.reply(request), formats.REPLY.encode(reply), "EX", _REPLY_SECONDS)

    def command(self, name: str, key: str, *arguments: Any) -> None:
        """Adds any command on one key in the partition's slot. Fields are set after all such commands."""
        self._add(name, key, *arguments)

    def field(self, key: str, field: str, value: bytes | None) -> None:
        """Sets a field of any hash in the partition's slot, or deletes it if `value` is None."""
        self._set(key, field, value)

    def finish(self) -> tuple[list[str], list[Any]]:
        """The keys and arguments of lua/commit.lua. The commands are packed into one argument."""
        for key, fields in self._fields.items():
            written = [item for item in fields.items() if item[1] is not None]
            deleted = [name for name in fields if fields[name] is None] if len(written) < len(fields) else []
            for start in range(0, len(written), _FIELDS_A_COMMAND):
                self._add("HSET", key, *chain.from_iterable(written[start : start + _FIELDS_A_COMMAND]))
            for start in range(0, len(deleted), _FIELDS_A_COMMAND):
                self._add("HDEL", key, *deleted[start : start + _FIELDS_A_COMMAND])
        for name, amount in self.counts.items():
            if amount:
                self._add("HINCRBY", self._keys.counters, name, amount)
        if self._feed:
            self._add("SPUBLISH", self._keys.feed, formats.CHUNKS.encode(self._feed))
        return list(self._key_numbers), [b"".join(self._commands)]

    def _set(self, key: str, field: str, value: Any) -> None:
        if (fields := self._fields.get(key)) is None:
            fields = self._fields[key] = {}
        fields[field] = value

    def _add(self, command: str, key: str, *arguments: Any) -> None:
        """Packs one command, in the form that lua/commit.lua reads."""
        number = self._key_numbers.setdefault(key, len(self._key_numbers) + _WRITER_KEYS + 1)
        packed = self._commands
        packed.append(_command_head(number, len(arguments) + 1))
        for argument in (command, *arguments):
            data = argument if type(argument) is bytes else str(argument).encode()
            packed += (_length(len(data)), data)

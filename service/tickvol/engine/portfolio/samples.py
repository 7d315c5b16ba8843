"""Members' samples, each with the forecasts that its instrument had then."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import msgspec
import numpy as np

from tickvol.engine.portfolio.arrays import Packed, fill, pack
from tickvol.engine.state import Array
from tickvol.errors import StateError
from tickvol_kernels.live.portfolio.samples import SAMPLE

_decode = msgspec.msgpack.Decoder(tuple[list[str], Packed, list[bytes | None]]).decode


@dataclass(frozen=True, slots=True)
class Samples:
    """SAMPLE records, whose `member` is a place in `symbols`."""

    symbols: Sequence[str]
    records: Array
    states: Array
    """For each record, what `Engine.outlook` gave; or None if a later sample is known to replace it."""

    @classmethod
    def blank(cls, symbols: Sequence[str], count: int = 0) -> Self:
        return cls(symbols, np.zeros(count, SAMPLE), np.full(count, None))

    @classmethod
    def join(cls, symbols: Sequence[str], parts: Sequence["Samples"]) -> Self:
        """Puts them end to end, keeping only the samples of these symbols."""
        places = {symbol: place for place, symbol in enumerate(symbols)}
        records, states = [np.zeros(0, SAMPLE)], [np.full(0, None)]
        for part in parts:
            members = part.records["member"]
            if part.symbols is not symbols:
                members = np.array([places.get(symbol, -1) for symbol in part.symbols], np.int64)[members]
            records.append(kept := part.records[members >= 0])
            kept["member"] = members[members >= 0]
            states.append(part.states[members >= 0])
        return cls(symbols, np.concatenate(records, dtype=SAMPLE), np.concatenate(states))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, chosen: Any) -> "Samples":
        return Samples(self.symbols, self.records[chosen], self.states[chosen])

    def by_row(self) -> list["Samples"]:
        """Splits samples that are in order of row."""
        starts = np.flatnonzero(np.diff(self.records["row"], prepend=-1)).tolist()
        return [self[start:end] for start, end in zip(starts, [*starts[1:], len(self)], strict=False)]

    def encode(self) -> bytes:
        records = self.records.copy()
        used, records["member"] = np.unique(records["member"], return_inverse=True)
        return msgspec.msgpack.encode(([self.symbols[i] for i in used], pack(records), self.states.tolist()))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Reverses `encode`. Raises StateError."""
        try:
            symbols, packed, states = _decode(data)
            samples = cls.blank(symbols, len(states))
            fill(samples.records, packed)
        except (ValueError, TypeError) as error:
            raise StateError(f"a portfolio's stored samples cannot be read: {error}") from None
        samples.states[:] = states
        return samples

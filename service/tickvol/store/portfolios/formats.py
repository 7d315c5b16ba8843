"""What is stored of portfolios. The rules for changing it are those of `store/formats.py`."""

from typing import NamedTuple, Self

from msgspec import Struct

from tickvol.core.portfolios import PortfolioSettings
from tickvol.store.encoding import Format
from tickvol.store.formats import Position


class Version(NamedTuple):
    """Two times by the store's clock, in microseconds."""

    born: int
    """A portfolio that is deleted and made again has another, and so other keys."""
    changed: int

    @classmethod
    def parse(cls, text: bytes) -> Self:
        return cls(*map(int, text.split()))


class Definition(Struct):
    settings: PortfolioSettings
    in_file: PortfolioSettings | None = None
    """What the settings file last said, so that a restart undoes no change made through the API."""


class Following(Struct):
    """The members of one portfolio that lie in one partition."""

    version: Version
    symbols: list[str]


class SampleEntry(Struct):
    """An entry of a portfolio's samples in one partition, or of its own log of aligned rows."""

    samples: bytes
    changed: int = 0
    """The version of the definition that they were taken for."""
    kind: str = "minute"
    """`minute`; `first`, for members that have just joined; or `loss`, if the partition has lost data."""
    delay_seconds: float | None = None
    """How far the members' feeds run behind the wall clock, if any keeps pace with it."""


class Stamp(Struct, frozen=True):
    """Where a portfolio's messages stand. It changes with every commit."""

    epoch: str
    seq: int = 0
    first_seq: int = 1
    """The oldest that is still kept."""
    changed: int = 0
    """The version of the definition that is in use."""
    status: str = "warming"
    committed_at: float = 0.0
    """In seconds since 1970."""


class Progress(Struct):
    """What the owner needs, besides the snapshot and the log, to carry on."""

    settings: PortfolioSettings
    floors: dict[int, Position] = {}
    """By partition, the entry up to which every sample is in a closed row."""
    read: dict[int, Position] = {}
    """By partition, the last entry that had been read."""
    lost_at: int = 0
    """The last loss of its own writes that has led to a new epoch, as in lua/writer.lua."""


# The sizes from which values are compressed are chosen, so that small ones cost no time.
DEFINITION = Format("D", "definition", Definition)
FOLLOWING = Format("C", "list of members", Following)
CLOCK = Format("K", "sampling clock", tuple[int, int])
SAMPLES = Format("E", "samples", SampleEntry, large=1_024)
STAMP = Format("N", "stamp", Stamp)
PROGRESS = Format("G", "progress", Progress)
SNAPSHOT = Format("Z", "snapshot", bytes, large=4_096)
VIEW = Format("V", "figures", bytes, large=4_096)
MESSAGE = Format("J", "message", bytes, large=4_096)

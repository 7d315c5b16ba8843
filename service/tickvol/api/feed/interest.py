"""What one subscriber has asked for: symbols and globs, each in a mode."""

import re
from collections.abc import Mapping, Sequence, Set
from typing import Annotated, Literal

from msgspec import Meta, Struct

from tickvol.api.pacing import slices
from tickvol.core.batch import symbol_fault
from tickvol.core.instruments import glob_pattern
from tickvol.errors import TickvolError

MAX_GLOBS = 100  # Chosen: each is tried on every symbol.
_TOO_MANY_GLOBS = f"that is past the limit of {MAX_GLOBS} globs a connection"

Mode = Literal["latest", "all"]


class Position(Struct, gc=False):
    """The last message of a symbol that a subscriber has. Without an epoch, it is in the current one."""

    seq: Annotated[int, Meta(ge=0, lt=2**53)] = 0
    epoch: str | None = None


class Subscribe(Struct, tag_field="type", tag="subscribe"):
    symbols: list[str] = []
    mode: Mode | None = None
    after: dict[str, Position] | None = None
    """By symbol. A glob gives the position of the symbols that it matches and that have none of their own."""
    portfolios: list[str] | None = None


class Unsubscribe(Struct, tag_field="type", tag="unsubscribe"):
    symbols: list[str] = []
    portfolios: list[str] | None = None


def too_many_subscriptions(limit: int) -> TickvolError:
    return TickvolError(f"that is past the limit of {limit} symbols (max_subscriptions)")


async def _compiled(globs: Sequence[str]) -> dict[str, re.Pattern[str]]:
    return {glob: glob_pattern(glob) async for (glob,) in slices(globs, 1)}


async def positions(after: Mapping[str, Position], others: Sequence[str]) -> dict[str, Position]:
    """The symbols that `after` names, and those among the others that a glob in it matches."""
    globs = await _compiled([name for name in after if "*" in name])
    matched: dict[str, Position] = {}
    async for some in slices(others if globs else ()):
        matched |= {symbol: after[name] for symbol in some for name in globs if globs[name].fullmatch(symbol)}
    return matched | {name: at for name, at in after.items() if name not in globs}


class Interest:
    """Holds one subscriber's subscriptions. The caller must finish one change before it starts another."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._symbols: dict[str, Mode] = {}
        self._globs: dict[str, tuple[re.Pattern[str], Mode]] = {}

    def mode(self, symbol: str) -> Mode | None:
        """Returns the mode in which a symbol is wanted, or None if it is not.

        A symbol's own subscription outranks globs, and a later glob an earlier one.
        """
        if mode := self._symbols.get(symbol):
            return mode
        return next((mode for glob, mode in reversed(self._globs.values()) if glob.fullmatch(symbol)), None)

    async def among(self, symbols: Set[str]) -> list[str]:
        """Those of the symbols that are wanted. The set must not change meanwhile."""
        wanted: list[str] = []
        async for some in slices(list(symbols if self._globs else self._symbols)):
            wanted += [symbol for symbol in some if symbol in symbols and self.mode(symbol)]
        return wanted

    async def add(self, names: list[str], mode: Mode) -> None:
        """Adds all of them, or raises TickvolError and adds none."""
        symbols, globs = await self._sorted(names)
        glob_count = len(self._globs.keys() | globs)
        if glob_count > MAX_GLOBS:
            raise TickvolError(_TOO_MANY_GLOBS)
        if len(self._symbols) + len(symbols.keys() - self._symbols.keys()) + glob_count > self._limit:
            raise too_many_subscriptions(self._limit)
        patterns = await _compiled(globs)
        self._symbols |= dict.fromkeys(symbols, mode)
        for glob, pattern in patterns.items():
            self._globs.pop(glob, None)
            self._globs[glob] = (pattern, mode)

    async def check_positions(self, after: Mapping[str, Position], held: Set[str]) -> None:
        """Raises TickvolError if these cannot be kept beside the positions already held."""
        symbols, _ = await self._sorted(list(after))
        if symbols and len(symbols.keys() | held) > self._limit:
            raise too_many_subscriptions(self._limit)

    async def remove(self, names: list[str]) -> None:
        """A glob also removes the subscriptions that it covers, so `*` removes all."""
        symbols, globs = await self._sorted(names)
        patterns = (await _compiled(globs)).values()
        async for some in slices([*self._symbols, *self._globs] if globs else list(symbols)):
            for name in some:
                if name in symbols or any(glob.fullmatch(name) for glob in patterns):
                    self._symbols.pop(name, None)
                    self._globs.pop(name, None)

    async def _sorted(self, names: list[str]) -> tuple[dict[str, None], list[str]]:
        """Checks the names, and gives the distinct symbols and globs, each in the order asked."""
        if len(names) > self._limit:
            raise too_many_subscriptions(self._limit)
        symbols: dict[str, None] = {}
        globs: dict[str, None] = {}
        async for some in slices(names):
            for name in some:
                if fault := symbol_fault(name[:70].replace("*", "x")):
                    raise TickvolError(f"{name[:70]!r}: {fault}")
                (globs if "*" in name else symbols)[name] = None
        if len(globs) > MAX_GLOBS:
            raise TickvolError(_TOO_MANY_GLOBS)
        return symbols, list(globs)

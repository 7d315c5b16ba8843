"""Makes, changes and deletes portfolios, and reads what their owners have committed."""

from collections.abc import Callable, Mapping

from tickvol.core.portfolios import PortfolioSettings
from tickvol.errors import TickvolError
from tickvol.store.connections.client import Client, Script, retry, together
from tickvol.store.formats import COMMAND, Command
from tickvol.store.keys import PartitionKeys, PortfolioKeys, ServiceKeys, partition_of
from tickvol.store.log.rounds import append_command
from tickvol.store.log.writer import Writer
from tickvol.store.portfolios import formats
from tickvol.store.portfolios.formats import Definition, Following, Stamp, Version
from tickvol.store.portfolios.source import SampleSource
from tickvol.store.state.partition import Partition
from tickvol.store.state.series_reader import SeriesReader

_DEFINE = Script("define")
_DELETE = Script("define", flags="allow-oom")  # A delete must be able to make room.
_MESSAGES_A_READ = 200  # Chosen, to bound a reply's size.


class Portfolios:
    """A portfolio's members are sampled by their own partitions' workers, which learn of it from their logs.

    So every tick that is stored after `define` has returned counts. If a caller dies before every partition
    is told, the workers find the difference from the registry, and `tell` the rest.
    """

    def __init__(
        self,
        client: Client,
        writers: list[Writer],
        lease: Callable[[PartitionKeys], Partition],
        most: int,
        patience: float,
    ) -> None:
        self.lease = lease
        self._client, self._writers, self._most, self._patience = client, writers, most, patience
        self.source = SampleSource(client, [writer.keys for writer in writers])

    def keys(self, name: str, version: Version) -> PortfolioKeys:
        return PortfolioKeys(name, version.born, len(self._writers))

    async def versions(self) -> dict[str, Version]:
        fields = await self._client.call(ServiceKeys.slot, "HGETALL", ServiceKeys.portfolio_versions)
        return {
            name.decode(): Version.parse(text) for name, text in zip(fields[::2], fields[1::2], strict=True)
        }

    async def version(self, name: str) -> Version | None:
        text = await self._client.call(ServiceKeys.slot, "HGET", ServiceKeys.portfolio_versions, name)
        return None if text is None else Version.parse(text)

    async def definition(self, name: str) -> tuple[Version, Definition] | None:
        """Returns None if there is no such portfolio. Raises StateError if it is damaged."""
        if (data := await self._client.call(ServiceKeys.slot, "HGET", ServiceKeys.portfolios, name)) is None:
            return None
        version, _, encoded = data.partition(b"\n")
        return Version.parse(version), formats.DEFINITION.decode(encoded, f"the portfolio {name}")

    async def define(self, name: str, definition: Definition) -> Version:
        """Makes or changes a portfolio. Raises TickvolError if there is no room for another."""
        if not (text := await self._write(_DEFINE, name, formats.DEFINITION.encode(definition))):
            raise TickvolError(f"the service is at its limit of {self._most} portfolios (max_portfolios)")
        found = Version.parse(text), definition
        await together([self.tell(index, name, found) for index in range(len(self._writers))])
        return found[0]

    async def delete(self, name: str) -> bool:
        """Deletes a portfolio, and returns whether there was one."""
        if await self.version(name) is None:
            return False
        await self._write(_DELETE, name, b"")
        await together([self.tell(index, name, None) for index in range(len(self._writers))])
        return True

    async def declare(self, table: Mapping[str, PortfolioSettings]) -> None:
        """Defines those of the settings file's portfolios that are missing, or have changed in the file."""
        for name, settings in table.items():
            found = await self.definition(name)
            if found is None or found[1].in_file != settings:
                await self.define(name, Definition(settings, settings))

    async def tell(self, index: int, name: str, found: tuple[Version, Definition] | None) -> None:
        """Logs in one partition which members of a portfolio it holds, or that the portfolio is gone."""
        following = b""
        if found:
            symbols = found[1].settings.positions
            own = [symbol for symbol in symbols if partition_of(symbol, len(self._writers)) == index]
            following = formats.FOLLOWING.encode(Following(found[0], own))
        command = COMMAND.encode(Command("follow", name, changes=following))
        await append_command(self._writers[index], command, self._patience)

    async def stamp(self, keys: PortfolioKeys) -> Stamp | None:
        """None until the owner's first commit."""
        data = await self._client.call(keys.slot, "HGET", keys.state, "stamp")
        return None if data is None else formats.STAMP.decode(data, keys)

    async def view(self, keys: PortfolioKeys) -> tuple[Stamp, bytes] | None:
        """The latest stamp, and the figures that go with it, still in `formats.VIEW`."""
        stamp, view = await self._client.call(keys.slot, "HMGET", keys.state, "stamp", "view")
        return None if stamp is None else (formats.STAMP.decode(stamp, keys), view)

    async def messages(self, keys: PortfolioKeys, epoch: str, seqs: range) -> dict[int, bytes]:
        """Those of these messages that are still kept, as JSON, by `seq`."""
        found: dict[int, bytes] = {}
        for start in range(0, len(seqs), _MESSAGES_A_READ):
            some = seqs[start : start + _MESSAGES_A_READ]
            values = await self._client.call(
                keys.slot, "HMGET", keys.messages, *(f"{epoch}{n}" for n in some)
            )
            found |= {
                n: formats.MESSAGE.decode(data, keys) for n, data in zip(some, values, strict=True) if data
            }
        return found

    def series(self, keys: PortfolioKeys) -> SeriesReader:
        return SeriesReader(self._client, keys.series, keys.name)

    async def _write(self, script: Script, name: str, definition: bytes) -> bytes:
        keys = (ServiceKeys.portfolio_versions, ServiceKeys.portfolios)
        version: bytes = await retry(
            lambda: self._client.run(ServiceKeys.slot, script, keys, name, definition, self._most),
            self._patience,
        )
        return version

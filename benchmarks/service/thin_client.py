"""`tickvol`, with its connections to a Unix socket made of an asyncio protocol and hiredis alone."""

import asyncio
import runpy

import hiredis

from tickvol.store.connections.connection import Connection, Unavailable


class Thin(asyncio.Protocol):
    def __init__(self, connection):
        self._connection = connection
        self._reader = hiredis.Reader(replyError=connection._error)

    def connection_lost(self, exc):
        self._connection.close()

    def data_received(self, data):
        self._reader.feed(data)
        while (reply := self._reader.gets()) is not False:
            self._connection._deliver(reply)


async def dial(self, _address):
    try:
        transport, _ = await self._loop.create_unix_connection(lambda: Thin(self), self.node)
    except OSError as error:
        raise Unavailable(f"cannot reach the store: {error}") from None
    self._write = lambda command: transport.write(hiredis.pack_command(command))
    self._tasks = [asyncio.create_task(self._watch())]
    self.closed.add_done_callback(lambda _: transport.abort())


if __name__ == "__main__":
    Connection._dial = dial
    runpy.run_module("tickvol", run_name="__main__")

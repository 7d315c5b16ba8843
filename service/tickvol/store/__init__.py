"""All that knows Redis: the tick log, leases, commits, history, the feed and the embedded server."""

from tickvol.store.connections.connection import StoreError
from tickvol.store.log.appender import Producer
from tickvol.store.log.rounds import Stored
from tickvol.store.state.activity import Activity
from tickvol.store.state.feed import Message, Missed
from tickvol.store.state.reader import History
from tickvol.store.store import Status, Store

__all__ = ["Activity", "History", "Message", "Missed", "Producer", "Status", "Store", "StoreError", "Stored"]

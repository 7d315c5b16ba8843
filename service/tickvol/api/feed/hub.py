"""Follows the store's feed once for the whole process, and hands each message to those who want it."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import msgspec

from tickvol.api.activity import StatusMonitor
from tickvol.api.feed.interest import Interest
from tickvol.api.pacing import read_in_slices, slices
from tickvol.api.readiness import STORE_PATIENCE_SECONDS
from tickvol.api.replies import json_text
from tickvol.messages import Event
from tickvol.store import Message, Missed, Store, StoreError

_LAG_POLL_SECONDS = 0.5  # Derived: half the time between heartbeats, which report the lag.
_PUBLISH_MESSAGES = 256  # Tuned: handed out between pauses.
_event = msgspec.json.Decoder(Event)


class Recipient(Protocol):
    """What the hub needs of a subscriber. None of these methods may wait."""

    interest: Interest
    outbox: deque[Message]

    def notify(self, position: int) -> None:
        """Takes note that the outbox has gained messages, from this position in the feed on."""

    def tell_status(self, symbol: str, text: str) -> None:
        """Queues a status message, in place of any unsent one for the symbol."""

    def missed(self) -> None:
        """Takes note that the hub may have missed messages of any symbol."""


@dataclass(slots=True)
class Topic:
    """One symbol, as far as this process has followed the feed."""

    subscribers: set[Recipient]
    estimate: Message | None = None
    last_event_seq: int = 0
    event_times: dict[str, float] = field(default_factory=dict)


class Hub:
    """Puts each message of the feed in the outboxes of its symbol's subscribers, and waits for none."""

    def __init__(self, store: Store, monitor: StatusMonitor) -> None:
        self.store = store
        self.monitor = monitor
        self.subscribers: set[Recipient] = set()
        self.topics: dict[str, Topic] = {}
        self.position = 0
        """How many messages have passed: the clock by which a subscriber is found to be slow."""
        self.lag_seconds: float | None = None
        self._read: dict[str, Message] = {}
        monitor.on_change = self._announce

    async def enrol(self, subscriber: Recipient, symbols: Sequence[str] | None = None) -> None:
        """Takes note that the subscriber's interest in these symbols, or in any, may have changed."""
        self.subscribers.add(subscriber)
        async for some in slices(list(self.topics) if symbols is None else symbols):
            for symbol in some:
                if topic := self.topics.get(symbol):
                    followers = topic.subscribers
                    (followers.add if subscriber.interest.mode(symbol) else followers.discard)(subscriber)

    async def leave(self, subscriber: Recipient) -> None:
        self.subscribers.discard(subscriber)
        async for topics in slices(list(self.topics.values())):
            for topic in topics:
                topic.subscribers.discard(subscriber)

    async def current(self, symbols: list[str]) -> dict[str, Message]:
        """Reads estimates from the store. Equal ones are one object, however many subscribers hold them."""
        shared = {}
        async for _, estimates in read_in_slices(self.store.current, symbols):
            for symbol, estimate in estimates.items():
                if (known := self._read.get(symbol)) is None or known.text != estimate.text:
                    self._read[symbol] = known = estimate
                shared[symbol] = known
        return shared

    async def follow(self) -> None:
        """Hands out the store's feed until cancelled."""
        async with self.store.feed() as feed:
            self._missed()  # Someone may have subscribed already.
            async for item in feed:
                if isinstance(item, Missed):
                    self._missed()
                else:
                    async for messages in slices(item, _PUBLISH_MESSAGES):
                        self._publish(messages)

    async def watch_lag(self) -> None:
        """Keeps `lag_seconds` current until cancelled. It is None while the store does not answer."""
        while True:
            try:
                async with asyncio.timeout(STORE_PATIENCE_SECONDS):
                    self.lag_seconds = round((await self.store.status()).lag_seconds, 6)
            except (StoreError, TimeoutError):
                self.lag_seconds = None
            await asyncio.sleep(_LAG_POLL_SECONDS)

    def _topic(self, symbol: str) -> Topic:
        if symbol not in self.topics:
            self.topics[symbol] = Topic({each for each in self.subscribers if each.interest.mode(symbol)})
        return self.topics[symbol]

    def _publish(self, messages: Sequence[Message]) -> None:
        """Updates each message's topic, fills the outboxes, and then wakes each subscriber once."""
        topics = self.topics
        reached: set[Recipient] = set()
        for message in messages:
            topic = topics.get(message.symbol) or self._topic(message.symbol)
            if message.kind == "estimate":
                topic.estimate = message
            elif message.kind == "event":
                topic.last_event_seq = message.seq
                topic.event_times[_event.decode(message.text).kind] = time.time()
            else:
                del topics[message.symbol]
                self._read.pop(message.symbol, None)
            for subscriber in topic.subscribers:
                subscriber.outbox.append(message)
            reached |= topic.subscribers
        for subscriber in reached:
            subscriber.notify(self.position)
        self.position += len(messages)

    def _missed(self) -> None:
        """Forgets what may be out of date after a break in the feed, and tells the subscribers."""
        for topic in self.topics.values():
            topic.estimate, topic.last_event_seq = None, 0
        for subscriber in self.subscribers:
            subscriber.missed()

    def _announce(self, symbol: str, status: str) -> None:
        text = status_text(symbol, status)
        for subscriber in self._topic(symbol).subscribers:
            subscriber.tell_status(symbol, text)


def status_text(symbol: str, status: str) -> str:
    return json_text({"type": "status", "symbol": symbol, "status": status})

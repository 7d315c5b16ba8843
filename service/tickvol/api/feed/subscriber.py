"""Gets one subscriber its messages, in order and each once, at whatever pace it reads.

The hub only appends to the outbox, so no subscriber can hold up another. The live feed is a short cut:
whenever it does not simply continue from a symbol's cursor, that symbol is read from history instead.
"""

import asyncio
import itertools
from collections import deque

from msgspec import Struct

from tickvol.api.feed.hub import Hub, status_text
from tickvol.api.feed.interest import Interest, Mode, Subscribe, Unsubscribe, positions
from tickvol.api.pacing import large_read, pause, slices
from tickvol.api.replies import json_text
from tickvol.api.sockets import Socket
from tickvol.store import History, Message, StoreError

# All chosen.
# Outboxes hold only messages from the feed's last WINDOW, so together they keep no more than that alive.
WINDOW = 32_768
_MOST_EVENTS = 4_096  # Kept beyond the window for a slow subscriber in mode=latest.
_WRITE_MESSAGES = 128  # Written to the socket at once.
_PAGE_MESSAGES = 4_096  # Read from history in one round, over all its symbols.
_PAGE_SYMBOLS = 32  # Whose history is read in one round.
_RETRY_SECONDS = 0.5  # The wait after the store fails.
_EPOCH_LENGTH = 64  # Longer than any real epoch. No more is kept of one that a subscriber names.


class _Cursor(Struct, gc=False):
    """The last message sent for a symbol."""

    conflate: bool
    epoch: str | None = None
    seq: int = 0


class Subscriber:
    """Holds one connection's subscriptions and cursors, and sends what they call for."""

    def __init__(self, hub: Hub, socket: Socket, usual_mode: Mode, max_subscriptions: int) -> None:
        self.interest = Interest(max_subscriptions)
        self.outbox: deque[Message] = deque()
        self._hub = hub
        self._socket = socket
        self._usual_mode = usual_mode
        self._cursors: dict[str, _Cursor] = {}
        self._behind: dict[str, None] = {}  # In the order in which they will be read from history.
        self._statuses: dict[str, str] = {}
        self._starting: Subscribe | None = None
        self._replies: list[str] = []
        self._waiting_since: int | None = None
        self._may_lack_symbols = False
        self._work = asyncio.Event()
        self._turn = asyncio.Condition()

    def notify(self, position: int) -> None:
        """Wakes the sender, and cuts the outbox back if it has waited for more than WINDOW messages."""
        if self._waiting_since is None:
            self._waiting_since = position
            self._work.set()
        elif position - self._waiting_since > WINDOW:
            self._waiting_since = position
            self._shed()

    def tell_status(self, symbol: str, text: str) -> None:
        self._statuses[symbol] = text
        self._work.set()

    def missed(self) -> None:
        """Arranges for every symbol to be caught up from history."""
        self._behind |= dict.fromkeys(self._cursors)
        self._may_lack_symbols = True
        self._work.set()

    async def subscribe(self, request: Subscribe) -> None:
        """Adds subscriptions, which `fix_start` then confirms. Raises TickvolError and adds none."""
        request.mode = request.mode or self._usual_mode
        await self.interest.check_positions(request.after or {}, self._cursors.keys())
        await self.interest.add(request.symbols, request.mode)
        await self._interest_changed(request.symbols)
        self._starting = request

    async def request(self, request: Subscribe | Unsubscribe) -> None:
        """Applies a client's request.

        It first waits for the reply to the request before, which slows a client that asks faster than it
        reads. Raises TickvolError for a bad request.
        """
        async with self._turn:
            await self._turn.wait_for(lambda: not (self._starting or self._replies))
            if isinstance(request, Subscribe):
                await self.subscribe(request)
            else:
                await self.interest.remove(request.symbols)
                await self._interest_changed(request.symbols)
                self._replies.append(json_text({"type": "unsubscribed", "symbols": request.symbols}))
        self._work.set()

    async def fix_start(self) -> None:
        """Sets the cursors of newly subscribed symbols. Only then may the subscription be confirmed."""
        if (request := self._starting) is None:
            return
        await self._hub.monitor.refresh(exact=True)
        new: list[str] = []
        async for some in slices(await self._known()):
            new += [name for name in some if name not in self._cursors]
        asked = await positions(request.after or {}, new)
        estimates = await self._hub.current([name for name in new if name not in asked])
        self._starting = None
        async for some in slices([*asked, *estimates]):
            for symbol in some:
                start = asked.get(symbol) or estimates[symbol]
                if mode := self.interest.mode(symbol):
                    epoch = start.epoch and start.epoch[:_EPOCH_LENGTH]
                    self._cursors[symbol] = _Cursor(mode == "latest", epoch, start.seq)
                    if symbol in asked:
                        self._behind[symbol] = None
        async for some in slices([*new, *asked]):
            silent = self._hub.monitor.silent
            self._statuses |= {name: status_text(name, silent[name]) for name in some if name in silent}
        self._replies.append(
            json_text({"type": "subscribed", "symbols": request.symbols, "mode": request.mode})
        )
        self._replies.extend(estimate.text for estimate in estimates.values())

    async def deliver(self) -> None:
        """Sends until cancelled, waiting out the store's failures. Raises StateError for damaged data."""
        while True:
            self._work.clear()
            try:
                async with self._turn:
                    await self._round()
            except StoreError:
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                if not (self.outbox or self._behind or self._statuses):
                    await self._work.wait()

    async def _known(self) -> list[str]:
        return await self.interest.among(self._hub.monitor.activity.keys())

    async def _interest_changed(self, names: list[str]) -> None:
        """Brings the hub and the cursors into line with the subscriptions to these names."""
        named = None if any("*" in name for name in names) else names
        await self._hub.enrol(self, named)
        async for some in slices(list(self._cursors if named is None else self._cursors.keys() & named)):
            for symbol in some:
                if mode := self.interest.mode(symbol):
                    self._cursors[symbol].conflate = mode == "latest"
                else:
                    del self._cursors[symbol]

    def _cursor(self, symbol: str) -> _Cursor | None:
        """Returns the symbol's cursor, making one if need be; or None if it is no longer wanted."""
        if symbol not in self._cursors and (mode := self.interest.mode(symbol)):
            self._cursors[symbol] = _Cursor(conflate=mode == "latest")
        return self._cursors.get(symbol)

    async def _round(self) -> None:
        """Sends what is waiting now, so that neither live messages nor history can starve the other."""
        if self._starting or self._replies:
            await self.fix_start()
            await self._send(self._replies)
            self._replies = []
            self._turn.notify()
        statuses = list(self._statuses)
        if self.outbox:
            await self._send_outbox()
        if self._may_lack_symbols:
            await self._find_symbols()
        if self._behind:
            await self._send_history()
        # A status follows the messages that it overrules.
        if statuses:
            await self._send_statuses(statuses)

    async def _send_statuses(self, symbols: list[str]) -> None:
        async for some in slices(symbols):
            texts = {symbol: self._statuses.pop(symbol) for symbol in some if symbol not in self._behind}
            await self._send([text for symbol, text in texts.items() if self.interest.mode(symbol)])

    async def _send(self, texts: list[str]) -> None:
        async for some in slices(texts, _WRITE_MESSAGES):
            await self._socket.send(*some)

    async def _send_outbox(self) -> None:
        """Sends the live messages that are waiting now, as fast as the peer takes them."""
        outbox, position, left = self.outbox, self._hub.position, len(self.outbox)
        while left and outbox:
            await self._socket.writable()  # Before choosing what to send, so that it is the newest.
            count = min(left, len(outbox), _WRITE_MESSAGES)
            left -= count
            texts = [due.text for _ in range(count) if (due := self._next(outbox.popleft()))]
            self._socket.write(texts, shared=True)
            self._hub.store.counters.add("feed_sent", len(texts))
            if left:
                await pause()
        self._waiting_since = position if outbox else None

    def _next(self, message: Message) -> Message | None:
        """Returns what to send for a live message, if anything, and moves the cursor."""
        symbol = message.symbol
        if (cursor := self._cursors.get(symbol) or self._cursor(symbol)) is None:
            return None
        if message.kind == "reset":
            if cursor.epoch == message.epoch:
                return None
            del self._cursors[symbol]
            return message
        if symbol in self._behind:
            return None
        if cursor.epoch is None and cursor.seq == 0 and message.seq == 1:
            cursor.epoch = message.epoch
        if cursor.epoch != message.epoch or (message.seq > cursor.seq + 1 and not cursor.conflate):
            self._behind[symbol] = None
            return None
        if message.seq <= cursor.seq:
            return None
        if cursor.conflate and message.kind == "estimate":
            topic = self._hub.topics.get(symbol)
            if topic and topic.estimate and topic.estimate.epoch == message.epoch:
                if topic.last_event_seq > message.seq and topic.estimate is not message:
                    return None  # Its replacement must wait for the events between them.
                message = topic.estimate
        cursor.seq = message.seq
        return message

    def _shed(self) -> None:
        """Lets go of old messages: conflated in mode=latest, and otherwise left to history."""
        topics, kept, events = self._hub.topics, [], 0
        for message in self.outbox:
            cursor = self._cursors.get(message.symbol)
            conflate = cursor.conflate if cursor else self.interest.mode(message.symbol) == "latest"
            if conflate and message.kind == "estimate" and message.seq > 1:
                topic = topics.get(message.symbol)
                if topic and topic.estimate is message:
                    kept.append(message)
            elif (conflate or message.kind == "reset") and events < _MOST_EVENTS:
                kept.append(message)
                events += 1
            else:
                self._behind[message.symbol] = None
        self.outbox.clear()
        self.outbox.extend(kept)
        self._hub.store.counters.add("feed_overflows")

    async def _find_symbols(self) -> None:
        """Catches up with symbols whose first messages came while the feed was not being followed."""
        self._may_lack_symbols = False
        try:
            await self._hub.monitor.refresh(exact=True)
        except StoreError:
            self._may_lack_symbols = True
            raise
        known = await self._known()
        self._behind |= dict.fromkeys(known)

    async def _send_history(self) -> None:
        """Sends a page of history for each of the next few symbols that are behind."""
        symbols = list(itertools.islice(self._behind, _PAGE_SYMBOLS))
        # Taken off before the read, so that whatever is shed during it puts its symbol back.
        for symbol in symbols:
            del self._behind[symbol]
        cursors = {symbol: cursor for symbol in symbols if (cursor := self._cursor(symbol))}
        limit = _PAGE_MESSAGES // len(symbols)
        try:
            async with large_read():
                history = self._hub.store.history
                pages = await asyncio.gather(*(history(name, at.seq, limit) for name, at in cursors.items()))
        except StoreError:
            self._behind |= dict.fromkeys(symbols)
            raise
        for (symbol, cursor), page in zip(cursors.items(), pages, strict=True):
            texts = self._from_page(symbol, cursor, page)
            await self._send(texts)
            self._hub.store.counters.add("feed_sent", len(texts))

    def _from_page(self, symbol: str, cursor: _Cursor, page: History) -> list[str]:
        """Returns what to send for a page of history, and moves the cursor."""
        if (epoch := page.epoch or page.successor) is None:
            return []
        stale = cursor.epoch not in (None, epoch) or cursor.seq > page.last_seq
        cursor.epoch = epoch
        if stale:
            cursor.seq = 0
            self._behind[symbol] = None
            return [json_text({"type": "reset", "symbol": symbol, "epoch": epoch})]
        texts, messages = [], page.messages
        lost_to = messages[0].seq - 1 if messages else page.last_seq
        if lost_to > cursor.seq:
            texts.append(json_text({"type": "lost", "symbol": symbol, "from": cursor.seq + 1, "to": lost_to}))
            self._hub.store.counters.add("feed_lost", lost_to - cursor.seq)
        cursor.seq = messages[-1].seq if messages else page.last_seq
        if cursor.seq < page.last_seq:
            self._behind[symbol] = None
            if cursor.conflate:
                newest = next((each for each in reversed(messages) if each.kind == "estimate"), None)
                messages = [each for each in messages if each.kind != "estimate" or each is newest]
        return texts + [message.text for message in messages]

"""Appends ticks to the log. Frames that arrive during one write share the next, which is cheaper."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from tickvol.core.batch import TickBatch
from tickvol.settings import Settings
from tickvol.store.connections.client import Client, Script, together
from tickvol.store.connections.connection import StoreError
from tickvol.store.counters import Counters
from tickvol.store.keys import PartitionKeys, partition_of
from tickvol.store.log.admission import REQUEST_SYMBOLS, Admission
from tickvol.store.log.rounds import DUPLICATE, SEQ_DIGITS, Frame, Round, Stored
from tickvol.store.log.writer import Writer

log = logging.getLogger("tickvol.store")

_PRODUCER = Script("producer", flags="no-writes")
_MOST_QUEUED = 32_768  # Chosen: the ticks that may wait before senders are slowed.
_FRAME_WEIGHT = 8  # Chosen: each frame counts as this many more ticks.
# Chosen: the seconds between checks of a lagging partition.
_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 0.002, 1.5, 0.1


class Producer:
    """One sender's frames, stored in order. Once one fails all later ones do, so that none is skipped."""

    def __init__(self, appender: "Appender", name: str | None, last_seq: int | None) -> None:
        self.name = name
        self.last_seq = last_seq or 0
        """The last frame that was wholly stored when this object was made."""
        self.highest = -1 if last_seq is None else last_seq
        self.failure: str | None = None
        self._appender = appender

    async def submit(self, batch: TickBatch, seq: int | None = None) -> asyncio.Future[Stored]:
        """Queues a frame, waiting only while the store or the workers are behind."""
        appender = self._appender
        if appender.crowded:
            await appender.wait_for_room(batch)
        if len(batch.symbols) > REQUEST_SYMBOLS:
            with suppress(StoreError):  # The round will ask again, and fail the frame in its turn.
                await appender.admission.prepare(batch)
        return appender.enqueue(self, Frame(batch, None if seq is None else self.name, seq or 0))


class _Queued(NamedTuple):
    producer: Producer
    frame: Frame
    stored: asyncio.Future[Stored]


class Appender:
    """Queues all producers' frames, and stores them in rounds. The caller must run `write_rounds`."""

    def __init__(
        self,
        client: Client,
        settings: Settings,
        partitions: list[PartitionKeys],
        counters: Counters,
        check_disk: Callable[[], None],
    ) -> None:
        self.admission = Admission(client, settings, partitions)
        self.writers = [Writer(client, keys, counters) for keys in partitions]
        self.crowded = False
        self._client = client
        self._counters = counters
        self._check_disk = check_disk
        self._patience = settings.store_timeout_seconds
        self._max_producers = settings.max_producers
        self._max_backlog = max(1, settings.max_backlog // len(partitions))
        self._loop = asyncio.get_running_loop()
        self._queue: list[_Queued] = []
        self._weight = 0
        self._queued_at = 0.0
        self._lagging: set[int] = set()
        self._arrived, self._lagged, self._room = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def producer(self, name: str | None) -> Producer:
        """Opens a producer where it left off. Raises StoreError if there are already too many."""
        if name is None:
            return Producer(self, None, None)
        answers = await together(
            [
                self._client.run(keys.slot, _PRODUCER, (keys.producers, keys.producer_times), name)
                for keys in (writer.keys for writer in self.writers)
            ]
        )
        records, counts = zip(*answers, strict=True)
        if not any(records) and max(counts) >= self._max_producers:
            raise StoreError(
                f"the service is at its limit of {self._max_producers} producers a day (max_producers)"
            )
        return Producer(
            self,
            name,
            max((int(record[SEQ_DIGITS:]) for record in records if record[SEQ_DIGITS:]), default=None),
        )

    def enqueue(self, producer: Producer, frame: Frame) -> asyncio.Future[Stored]:
        """Queues a frame. The future gives its outcome, or a StoreError."""
        if not self._queue:
            self._queued_at = time.monotonic()
            self._arrived.set()
        self._queue.append(_Queued(producer, frame, stored := self._loop.create_future()))
        self._weight += len(frame.batch.records) + _FRAME_WEIGHT
        if self._weight > _MOST_QUEUED:
            self.crowded = True
        return stored

    async def wait_for_room(self, batch: TickBatch) -> None:
        """Waits until the queue has room, and no partition that this batch writes to is lagging."""
        count, began = len(self.writers), time.monotonic()
        homes = {0} if count == 1 else {partition_of(symbol, count) for symbol in batch.symbols}
        while self._weight > _MOST_QUEUED or homes & self._lagging:
            self._room.clear()
            await self._room.wait()
            self._counters.add("backpressure_seconds", -began + (began := time.monotonic()))

    async def write_rounds(self) -> None:
        """Stores all the frames that are waiting, again and again, until it is cancelled."""
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            queue, queued_at, self._queue, self._weight = self._queue, self._queued_at, [], 0
            self._made_room()
            try:
                await self._store(queue)
                self._counters.observe("append_seconds", time.monotonic() - queued_at, len(queue))
                self.admission.confirm()
            except StoreError as error:
                await self.admission.release()
                _fail(queue, str(error))
            except Exception as error:
                log.exception("Frames could not be stored")
                _fail(queue, f"the frame could not be stored: {error!r}")

    async def watch_backlogs(self) -> None:
        """Polls the lagging partitions, and lets their senders go on once the workers have caught up."""
        pause = _FIRST_PAUSE
        while True:
            if not self._lagging:
                self._lagged.clear()
                await self._lagged.wait()
                pause = _FIRST_PAUSE
            await asyncio.sleep(pause := min(pause * _PAUSE_GROWTH, _LONGEST_PAUSE))
            await asyncio.gather(*map(self._check_backlog, self._lagging))

    async def _check_backlog(self, index: int) -> None:
        keys = self.writers[index].keys
        with suppress(StoreError):  # Then the next write will wait, and say why if it gives up.
            appended, consumed = await self._client.call(
                keys.slot, "HMGET", keys.head, "appended", "consumed"
            )
            if int(appended or 0) - int(consumed or 0) > self._max_backlog:
                return
        self._lagging.discard(index)
        self._made_room()

    def _made_room(self) -> None:
        self.crowded = bool(self._lagging) or self._weight > _MOST_QUEUED
        self._room.set()

    async def _store(self, queue: list[_Queued]) -> None:
        """Stores one round, leaving out frames that are known repeats, and resolves each frame's future."""
        frames, repeats, highest = [], set(), dict[str, int]()
        for i, (producer, frame, _) in enumerate(queue):
            if producer.failure:
                _fail([queue[i]], producer.failure)
            elif frame.name is None:
                frames.append(frame)
                continue
            elif frame.seq > producer.highest and frame.seq > highest.get(frame.name, -1):
                producer.highest = highest[frame.name] = frame.seq
                frames.append(frame)
                continue
            repeats.add(i)
        outcomes = iter(await self._write(frames) if frames else ())
        for i, (_, _, stored) in enumerate(queue):
            outcome = DUPLICATE if i in repeats else next(outcomes)
            if not stored.done():
                stored.set_result(outcome)

    async def _write(self, frames: list[Frame]) -> list[Stored]:
        """Appends the frames, and notes which partitions are lagging. Raises StoreError."""
        self._check_disk()
        this_round = Round(frames, self.writers, self._patience)
        outcomes = await this_round.store(self.admission)
        if lagging := [
            index for index, backlog in this_round.backlogs.items() if backlog > self._max_backlog
        ]:
            self._lagging.update(lagging)
            self._lagged.set()
            self.crowded = True
        return outcomes


def _fail(queue: list[_Queued], reason: str) -> None:
    for producer, _, stored in queue:
        producer.failure = reason
        if not stored.done():
            stored.set_exception(StoreError(reason))

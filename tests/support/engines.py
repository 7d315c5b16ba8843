import numpy as np

from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol.messages import Estimate, Event


def engine(horizon_ns=None, **settings):
    chosen = InstrumentSettings.checked(settings)
    return Engine(lambda _: chosen, horizon_ns, epoch="e")


def feed(running, records, symbol="A"):
    return running.process(TickBatch([symbol], records))


def run(records, **settings):
    """A new engine's messages for one symbol's records, and its report."""
    running = engine(**settings)
    return feed(running, records).messages(), running.report("A")


def table(records, horizon_ns=None, **settings):
    return feed(engine(horizon_ns, **settings), records).table()


def estimates(messages):
    return [message for message in messages if isinstance(message, Estimate)]


def events(messages, kind, **fields):
    found = (message for message in messages if isinstance(message, Event) and message.kind == kind)
    return [event for event in found if all(getattr(event, name) == value for name, value in fields.items())]


def vol_at(messages, ts_ns):
    return [estimate.vol for estimate in estimates(messages) if estimate.ts_ns <= ts_ns][-1]


def signal(kind: Kind, ts_ns, size=np.nan):
    return np.array([(ts_ns, 0, size, 0, 0, kind)], RECORD)

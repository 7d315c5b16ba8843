"""The contract that every live filter keeps."""

import math

import msgspec
import numpy as np
import pytest

from tests.support.engines import engine, estimates, feed, run
from tests.support.markets import SECOND, market
from tickvol.core.batch import TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol_kernels.live.filters import live_filter_names

pytestmark = pytest.mark.parametrize("name", live_filter_names())


@pytest.fixture(scope="module")
def calm():
    return market(1, 2_400, pace=3, spread=0, leverage=0, bounce=1e-5).records


def figures(messages, name):
    return [estimate.filters[name] for estimate in estimates(messages) if estimate.status == "live"]


def assert_sound(messages, name):
    found = figures(messages, name)
    assert all(each["vol"] > 0 and each["variance"] > 0 for each in found)
    assert all(value is None or math.isfinite(value) for each in found for value in each.values())
    assert np.median([each["vol"] for each in found[-200:]]) == pytest.approx(0.6, rel=0.35)


def test_it_finds_the_level_and_can_be_the_headline(calm, name):
    messages, _ = run(calm, filters=[name], headline=name)
    assert_sound(messages, name)
    assert messages[-1].vol == pytest.approx(messages[-1].filters[name]["vol"])


def test_batches_restores_and_neighbours_change_nothing_and_memory_is_constant(calm, name):
    running, messages, sizes = engine(filters=[name]), [], set()
    for part in np.split(calm, [700, 701, 702, 1_500, 4_000]):
        feed(running, market(len(part), 20, vol=5).records, f"neighbour {len(part)}")
        messages += feed(running, part).messages()
        sizes.add(len(snapshot := running.snapshot("A")))
        running = engine(filters=[name])
        feed(running, calm[:9], "first in")
        running.restore(snapshot)
    assert messages == run(calm, filters=[name])[0]
    assert max(sizes) < 1.05 * min(sizes)


def test_it_leaves_other_instruments_and_the_headline_alone(calm, name):
    both = np.repeat(calm[:900], 2)
    both["symbol"][1::2] = 1
    running = Engine(lambda symbol: InstrumentSettings(filters=(name,) * (symbol == "B")), epoch="e")
    messages = running.process(TickBatch(["A", "B"], both)).messages()
    plain, extended = ([each for each in estimates(messages) if each.symbol == symbol] for symbol in "AB")
    assert plain == estimates(run(calm[:900])[0])
    assert [msgspec.structs.replace(each, symbol="A", filters={}) for each in extended] == [
        msgspec.structs.replace(each, filters={}) for each in plain
    ]


@pytest.mark.parametrize("clock", ["time:1s", "ticks:3"])
def test_it_survives_bad_prints_a_still_price_and_wild_ones(calm, name, clock):
    dirty = calm.copy()
    dirty["price"][500] *= 1.2
    dirty["price"][600:1_500] = dirty["price"][599]
    dirty["price"][1_600:1_700] *= np.exp(np.random.default_rng(2).normal(0, 3, 100))
    assert_sound(run(dirty, filters=[name], clock=clock)[0], name)


@pytest.mark.parametrize("days", [0.01, 3, 400])
def test_it_survives_a_long_gap(calm, name, days):
    broken = calm.copy()
    broken["ts_ns"][3_000:] += int(days * 86_400) * SECOND
    broken["price"][3_000:] *= 1.3
    assert_sound(run(broken, filters=[name])[0], name)


def test_it_can_be_switched_on_and_off_and_follows_a_change_of_clock(calm, name):
    running = engine()
    feed(running, calm[:1_000])
    running.configure("A", InstrumentSettings(filters=(name,)))
    feed(running, calm[1_000:2_000])
    running.configure("A", InstrumentSettings(filters=(name,), clock="ticks:12"))
    assert_sound(estimates(feed(running, calm[2_000:7_000]).messages())[2:], name)
    running.configure("A", InstrumentSettings())
    assert list(estimates(feed(running, calm[7_000:]).messages())[-1].filters) == ["gaussian", "particle"]

"""The two examples and `tickvol watch`, each run as a user would run it."""

import importlib.util
import re
import sys
from pathlib import Path

import pytest

from examples.position_size import changes, positions
from tests.cli.test_watch import estimate
from tests.support.output import Printer
from tests.support.service import Service, wait_until
from tests.support.trades import walk
from tickvol.client import Client, Disconnected, Heartbeat, Status

EXAMPLES = Path(__file__).parents[1] / "examples"
# Playwright, which the tests of the page need anyway, brings a recent Node.
NODE = Path(importlib.util.find_spec("playwright").origin).parent / "driver" / "node"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), stale_after="2s") as service:
        yield service


@pytest.fixture
def client(service):
    with Client(service.url, timeout=60) as client:
        yield client


def test_the_strategy_sizes_its_position_and_stands_down_when_trades_stop(service, client, tmp_path):
    ticks = walk("STRATEGY", 20_000)
    trickle = iter(ticks[10_000:])
    command = sys.executable, EXAMPLES / "position_size.py", "STRATEGY", service.ws_url
    with Printer(tmp_path, *command) as strategy, client.publisher() as publisher:
        client.configure("STRATEGY", calendar="24/7")  # With its hours known, it has vol_30d at once.
        publisher.send(ticks[:10_000])

        def holding(text):
            publisher.send(next(trickle))
            return re.search(r"hold (\S+) STRATEGY \(vol_30d (\S+)%\)\n$", text)

        units, vol = map(float, strategy.wait_for(holding).groups())
        assert 0.09 < units * 100 * (vol / 100) / 100_000 < 0.11
        strategy.wait_for(lambda text: text.endswith("hold 0 STRATEGY (stale)\n"))
        strategy.wait_for(holding)


@pytest.mark.parametrize(
    "doubt",
    [
        [Status("A", "stale"), estimate(vol_30d=0.4)],
        [Disconnected("")],
        [estimate(status="warming", vol_30d=0.4)],
        [estimate()],
    ],
    ids=["stale", "disconnected", "warming", "no vol_30d"],
)
def test_the_strategy_holds_nothing_while_in_doubt(doubt):
    feed = [estimate(vol_30d=0.4), Heartbeat(0), *doubt, Heartbeat(0)]
    before, *during = (units for units, _ in positions(feed))
    assert before == pytest.approx(100_000 * 0.10 / 0.4 / 64210.5)
    assert set(during) == {0}


def test_the_strategy_holds_nothing_while_the_service_is_behind():
    assert [units for units, _ in positions([estimate(vol_30d=0.4), Heartbeat(6), Heartbeat(None)])] == [0, 0]


def test_the_strategy_trades_only_when_the_steady_figure_moves():
    estimates = [
        estimate(vols=(vol,) * 3, vol_30d=steady) for vol, steady in ((0.2, 0.4), (0.9, 0.41), (0.9, 0.5))
    ]
    feed = [message for each in estimates for message in (each, Heartbeat(0))]
    assert [reason for _, reason in changes(positions(feed))] == ["vol_30d 40.0%", "vol_30d 50.0%"]


def test_watch_shows_a_symbol_until_ctrl_c(service, client, tmp_path):
    with client.publisher() as publisher:
        publisher.send(walk("WATCHED", 3_000) + walk("OTHER", 100))
    service.wait_for_ticks("WATCHED", 3_000)
    row = rf"WATCHED +\w+.* {client.estimate('WATCHED').vol:.1%} .* [▁-█]{{6}}"
    with Printer(tmp_path, *Service.program, "watch", "WATCH*", "--url", service.url) as watch:
        watch.wait_for(lambda text: re.search(row, text))
        assert watch.interrupt() == 130
    assert "OTHER" not in watch.log()
    assert "Traceback" not in watch.log()


def test_the_javascript_subscriber_gets_every_message_across_a_restart(service, client, tmp_path):
    ticks = walk("JS-A", 2_000)
    with Printer(tmp_path, NODE, EXAMPLES / "subscribe.js", "JS-*", service.ws_url) as node:
        node.wait_for(lambda text: "subscribed" in text)
        with client.publisher(patience=280) as publisher:
            publisher.send(ticks[:1_000])
            node.wait_for(lambda text: "JS-A #5 " in text)
            node.freeze()
            service.restart()
            publisher.send(ticks[1_000:] + walk("JS-B", 100))
        service.wait_for_ticks("JS-A", 2_000)
        service.wait_for_ticks("JS-B", 100)
        node.thaw()
        for symbol in ("JS-A", "JS-B"):
            last = client.history(symbol, last=1)[0].seq
            wait_until(lambda wanted=f"{symbol} #{last} ": wanted in node.log())
            assert re.findall(rf"{symbol} #(\d+)", node.log()) == [str(seq) for seq in range(1, last + 1)]

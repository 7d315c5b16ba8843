"""The client against scripted peers, for faults that a real service does not produce on demand."""

import contextlib
import json
import socket
import subprocess
import sys
import threading

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from tests.support.trades import walk
from tickvol.client import Client, Disconnected, Event, Lost, Refused, Unreachable
from tickvol.core.wire import decode_frame
from tickvol.errors import TickvolError


@contextlib.contextmanager
def peer(*scripts):
    """A websocket server that follows one script a connection, and then answers 503. Gives its address."""
    remaining = list(scripts)

    def converse(connection):
        with contextlib.suppress(ConnectionClosed):
            remaining.pop(0)(connection)

    def screen(connection, _):
        return None if remaining else connection.respond(503, "")

    with serve(converse, "127.0.0.1", 0, process_request=screen) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"ws://127.0.0.1:{server.socket.getsockname()[1]}"


def event(seq, **extra):
    return {"type": "event", "symbol": "A", "epoch": "e", "seq": seq, "ts_ns": 1, "kind": "new-kind"} | extra


def feed_script(requests, *messages, stay=False):
    def script(connection):
        requests.append(json.loads(connection.recv()))
        for message in ({"type": "subscribed"}, *messages):
            connection.send(json.dumps(message))
        if stay:
            connection.recv()

    return script


def test_a_resumed_feed_asks_from_its_cursors_and_drops_what_it_has_had():
    requests, lost = [], {"type": "lost", "symbol": "A", "from": 2, "to": 6}
    scripts = feed_script(requests, event(1), lost), feed_script(requests, event(6), event(7), stay=True)
    with peer(*scripts) as url, Client(url) as client:
        feed = client.subscribe("*", mode="all")
        first, gap, outage, resumed = (feed.receive(60) for _ in range(4))
    assert (first.seq, gap, type(outage), resumed.seq) == (1, Lost("A", 2, 6), Disconnected, 7)
    assert [request["after"] for request in requests] == [
        {},
        {"A": {"epoch": "e", "seq": 6}, "*": {"seq": 0}},
    ]


def test_messages_and_fields_from_a_later_version_are_passed_over():
    with (
        peer(feed_script([], {"type": "weather"}, event(1, colour="red"), stay=True)) as url,
        Client(url) as client,
    ):
        assert client.subscribe().receive(60) == Event("A", "e", 1, 1, "new-kind")


def test_a_feed_with_no_heartbeat_is_left_for_a_new_connection():
    scripts = feed_script([], stay=True), feed_script([], event(1), stay=True)
    with peer(*scripts) as url, Client(url, timeout=2) as client:
        feed = client.subscribe()
        assert "went silent" in feed.receive(60).reason
        assert feed.receive(60).seq == 1


def test_receive_can_time_out_and_be_called_again():
    with peer(feed_script([], stay=True)) as url, Client(url) as client:
        feed = client.subscribe()
        for _ in range(2):
            with pytest.raises(TimeoutError):
                feed.receive(0.01)


def test_a_feed_gives_up_when_its_patience_runs_out():
    with peer(feed_script([], event(1))) as url, Client(url) as client:
        messages = iter(client.subscribe(patience=0.1))
        assert [type(next(messages)) for _ in range(2)] == [Event, Disconnected]
        with pytest.raises(Unreachable, match=r"gave up after 0\.1 s"):
            next(messages)


def ingest_script(seen, read, acknowledge, *last_words):
    def script(connection):
        connection.send(json.dumps({"type": "hello", "last_seq": 0}))
        numbers = [decode_frame(connection.recv())[0] for _ in range(read)]
        seen.append((connection.request.path, numbers))
        for seq in numbers[:acknowledge]:
            connection.send(json.dumps({"type": "ack", "seq": seq, "accepted": 5_000, "rejected": []}))
        for message in last_words:
            connection.send(json.dumps(message))

    return script


def test_unacknowledged_frames_are_resent_under_the_same_name_and_numbers():
    seen, store_away = [], {"type": "error", "reason": "the store is away", "seq": 3, "retry": True}
    scripts = ingest_script(seen, 3, 1), ingest_script(seen, 2, 1, store_away), ingest_script(seen, 1, 1)
    with peer(*scripts) as url, Client(url) as client, client.publisher() as publisher:
        publisher.send(walk("A", 15_000))
    assert [numbers for _, numbers in seen] == [[1, 2, 3], [2, 3], [3]]
    assert len({path for path, _ in seen}) == 1
    assert (publisher.receipt.accepted, publisher.receipt.reconnects) == (15_000, 2)


def test_a_frame_that_the_service_will_never_take_is_not_resent():
    script = ingest_script([], 1, 0, {"type": "error", "reason": "past the limit", "seq": 1})
    with peer(script) as url, Client(url) as client:
        publisher = client.publisher()
        publisher.send(walk("A", 1))
        with pytest.raises(Refused, match="past the limit"):
            publisher.flush()


def test_a_wrong_address_fails_at_once_and_says_so():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with Client(address) as client:
            for attempt in (client.subscribe, client.publisher, client.instruments):
                with pytest.raises(Unreachable, match=f"nothing is listening at http://{address}"):
                    attempt()


@pytest.mark.parametrize("url", ["", "ftp://127.0.0.1", "ws://127.0.0.1:port", "ws://me:secret@127.0.0.1"])
def test_a_malformed_address_is_refused_without_echoing_a_password(url):
    with pytest.raises(TickvolError, match="address") as refusal:
        Client(url)
    assert "secret" not in str(refusal.value)


def test_the_client_loads_none_of_the_heavy_libraries():
    code = "import sys, tickvol.client; print({'numba', 'polars', 'redis', 'fastapi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"

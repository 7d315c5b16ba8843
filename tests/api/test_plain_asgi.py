"""Runs the core of the feed's and ingest's tests again, without uvicorn's private parts."""

import asyncio
import sys

import pytest
import uvicorn

from tests.api.harness import Api, receive
from tests.api.test_feed import (  # noqa: F401
    test_a_bad_address_is_refused_with_its_cause,
    test_a_subscriber_that_has_stopped_reading_cannot_keep_the_service_from_stopping,
    test_a_subscriber_that_keeps_resuming_under_load_sees_every_seq_once,
    test_a_symbol_yet_to_exist_is_followed_from_its_first_message,
    test_subscribers_that_stop_reading_hold_little_delay_no_one_and_catch_up,
    test_subscribers_to_a_quiet_symbol_leave_nothing_behind,
)
from tests.api.test_ingest import (  # noqa: F401
    test_a_frame_that_cannot_be_stored_is_never_acknowledged,
    test_a_named_producer_may_resend,
    test_a_sender_is_slowed_while_no_worker_keeps_up_and_loses_nothing,
    test_a_sender_may_write_every_frame_before_reading_an_ack,
    test_every_form_of_frame_gives_the_same_messages,
    test_frames_in_flight_are_answered_in_order_each_for_its_own_ticks,
    test_ticks_sent_just_before_closing_are_kept,
)
from tickvol.api import server, sockets
from tickvol.api.sockets import direct

VERSION = uvicorn.__version__


@pytest.fixture(scope="module", autouse=True)
def another_uvicorn():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(uvicorn, "__version__", "9.0.0")
        patch.delattr(direct, "DirectSocket")
        yield


@pytest.mark.parametrize("change", [None, "version", "module", "method"])
def test_the_fallback_is_chosen_and_logged_only_when_uvicorn_differs(change, monkeypatch, caplog):
    async def choose():
        return sockets.websocket_protocol()

    if change != "version":
        monkeypatch.setattr(uvicorn, "__version__", VERSION)
    if change == "module":
        monkeypatch.delattr(sockets, "direct")
        monkeypatch.delitem(sys.modules, direct.__name__)
        monkeypatch.setitem(sys.modules, direct.WebSocketsSansIOProtocol.__module__, None)
    if change == "method":
        monkeypatch.delattr(direct.WebSocketsSansIOProtocol, "run_asgi")
    assert asyncio.run(choose()) == ("auto" if change else direct.Protocol)
    assert caplog.text.count("plain ASGI") == bool(change)


def test_the_service_stops_without_uvicorns_list_of_connections(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(server, "_transports", lambda running: running.renamed_state)
    with Api(tmp_path) as api, api.connect_narrowly("/v1/feed?symbols=A&mode=all") as link:
        assert receive(link)["type"] == "subscribed"
        api.trade("A", 4_000, step_ms=1_000)
        api.stop()
    assert caplog.text.count("left to uvicorn's timeout") == caplog.text.count("plain ASGI") == 1

"""Exchanges on loopback, which a test makes trade, repeat itself, hang up or fall silent."""

import contextlib
import json
import socket
import threading
import time
from http import HTTPStatus

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.frames import Opcode
from websockets.sync.server import serve

from tests.support.service import wait_until
from tests.support.venue_candles import answer
from tests.support.venue_dialects import DIALECTS, KEY, SECRET, HangUp

KEYS = {"APCA_API_KEY_ID": KEY, "APCA_API_SECRET_KEY": SECRET, "MASSIVE_API_KEY": KEY}
CCXT = "ccxt:coinbaseexchange"
START_MS = 1_700_000_000_000


def stamp_ms(number):
    return START_MS + 250 * number


def price(number):
    return 2500 + 0.25 * (number * 7 % 5)


def only(*names):
    """Runs a test that takes the fixture `venue` on these venues alone."""
    return pytest.mark.parametrize("venue", names, indirect=True)


def expected(venue, *numbers, place=0):
    symbol = f"{venue.name}:{venue.symbols[place]}"
    return [(symbol, stamp_ms(number) * 10**6, price(number), 0.5) for number in numbers]


class MockVenue:
    def __init__(self, name):
        self.name = name
        self.dialect = DIALECTS[name]
        self.symbols = [self.spelt(symbol) for symbol in self.dialect.listed]
        self.handshake_status = None  # set it to turn connections away
        self.attempts = []  # when each handshake began
        self.heard = []
        self.market = None  # set it to a Market to serve candles
        self.on_candles = lambda path: None  # may wait, and may return an HTTP status to answer with
        self.candle_requests = []  # when each came
        self.connections = 0
        self._latest = None
        self._server = serve(self._converse, "127.0.0.1", 0, process_request=self._screen, ping_interval=None)
        url = f"ws://127.0.0.1:{self._server.socket.getsockname()[1]}"
        self.environ = KEYS | {f"TICKVOL_{name.upper().replace(':', '_')}_URL": url}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()

    def spelt(self, symbol):
        """As the user writes it."""
        return symbol.replace("-", "/") if self.name.startswith("ccxt") else symbol

    def spec(self, *more_symbols):
        return f"{self.name}:{','.join([*more_symbols, *self.symbols])}"

    @property
    def subscriptions(self):
        """The latest connection's dialect, with its `symbols` and `quoted`."""
        return self._latest[1] if self._latest else self.dialect()

    def wait_for_subscriber(self, connection=1):
        """Until that connection, or a later one, has subscribed to all that is listed."""
        listed = set(self.dialect.listed)
        wait_until(lambda: self.connections >= connection and listed <= self._latest[1].symbols)

    def say(self, *messages):
        _send(self._latest[0], messages)

    def message(self, number, place=0, **details):
        symbol = self.dialect.listed[place]
        return self.dialect().trade(symbol, number, stamp_ms(number), price(number), **details)

    def trade(self, *numbers, place=0):
        self.say(*(self.message(number, place) for number in numbers))

    def ignore_pings(self):
        """Leave the latest connection open, but let no pong through."""
        protocol = self._latest[0].protocol
        send = protocol.send_frame
        protocol.send_frame = lambda frame: frame.opcode is Opcode.PONG or send(frame)

    def drop(self):
        """End the connection with no closing handshake."""
        self._latest[0].socket.shutdown(socket.SHUT_RDWR)

    def _screen(self, connection, request):
        if "Upgrade" not in request.headers:
            return connection.respond(*self._rest(request))
        self.attempts.append(time.monotonic())
        status = self.handshake_status or (request.path != self.dialect.path and HTTPStatus.NOT_FOUND)
        return connection.respond(status, "") if status else None

    def _rest(self, request):
        if request.path in ("/products", "/currencies"):  # ccxt looks up the markets first.
            products = [{"id": symbol, "status": "online"} for symbol in self.dialect.listed]
            return HTTPStatus.OK, json.dumps(products if request.path == "/products" else [])
        self.candle_requests.append(time.monotonic())
        if status := self.on_candles(request.path):
            return status, ""
        if self.market is None:
            return HTTPStatus.UPGRADE_REQUIRED, "Only websockets are served here"
        return HTTPStatus.OK, json.dumps(answer(self.name, self.market, request))

    def _converse(self, connection):
        dialect = self.dialect()
        self._latest = connection, dialect
        self.connections += 1
        with contextlib.suppress(ConnectionClosed):
            try:
                _send(connection, dialect.greeting())
                for text in connection:
                    self.heard.append((time.monotonic(), text))
                    _send(connection, dialect.hear(text))
            except HangUp as last_words:
                _send(connection, last_words.args)


def _send(connection, messages):
    for message in messages:
        connection.send(message if isinstance(message, str | bytes) else json.dumps(message))

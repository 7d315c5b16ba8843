"""Each exchange's answer to a request for candles, with its limits, over one simulated market."""

import re
import time
from datetime import datetime
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from tests.support.venue_dialects import KEY, SECRET, rfc_3339

VOL = 0.5
_STEPS_A_MINUTE = 60


class Market:
    """A month of one price that never closes, with an annual volatility of VOL."""

    def __init__(self):
        self._first = (int(time.time()) // 3600 - 31 * 24) * 3600
        steps = np.random.default_rng(1).normal(0, VOL / 31_536_000**0.5, 32 * 1440 * _STEPS_A_MINUTE)
        self._prices = np.round(2500 * np.exp(np.cumsum(steps)), 4)

    def price(self, second):
        return float(self._prices[int(second) - self._first])

    def candle(self, start, seconds):
        """Open, high, low, close and volume. One that is still open shows a wild price."""
        if start + seconds > time.time():
            return [9e5] * 4 + [1.0]
        prices = self._prices[start - self._first : start - self._first + seconds + 1]
        return [float(each) for each in (prices[0], prices.max(), prices.min(), prices[-1], seconds)]

    def candles(self, seconds, first, last):
        """Those that start from `first` to `last` inclusive, each with its start in front."""
        first = -int(-max(first, self._first) // seconds) * seconds
        starts = range(first, int(min(last, time.time())) + 1, seconds)
        return [[start, *self.candle(start, seconds)] for start in starts]


def _epoch(text):
    return datetime.fromisoformat(text).timestamp()


def _binance(market, path, query, _):
    assert path == "/api/v3/klines" and int(query["limit"]) <= 1000
    seconds = 60 * int(query["interval"].removesuffix("m"))
    rows = market.candles(seconds, int(query["startTime"]) / 1000, int(query["endTime"]) / 1000)
    return [
        [at * 1000, *map(str, rest), (at + seconds) * 1000 - 1, "0", 9, "0", "0", "0"]
        for at, *rest in rows[: int(query["limit"])]
    ]


def _coinbase(market, path, query, _):
    assert re.fullmatch(r"/products/[A-Z-]+/candles", path)
    seconds, start, end = int(query["granularity"]), _epoch(query["start"]), _epoch(query["end"])
    assert (end - start) / seconds <= 300
    rows = market.candles(seconds, start, end)[::-1]
    return [[at, low, high, first, last, volume] for at, first, high, low, last, volume in rows]


def _kraken(market, path, query, _):
    assert path == "/0/public/OHLC" and query["interval"] in ("1", "5", "15", "30", "60")
    seconds = 60 * int(query["interval"])
    rows = market.candles(seconds, int(query["since"]) + 1, time.time())[-720:]
    rows = [[at, *map(str, prices), "0.1", str(volume), 9] for at, *prices, volume in rows]
    return {"error": [], "result": {"XXBTZUSD": rows, "last": rows[-2][0]}}


def _bybit(market, path, query, _):
    assert (path, query["category"]) == ("/v5/market/kline", "spot")
    rows = market.candles(60 * int(query["interval"]), int(query["start"]) / 1000, int(query["end"]) / 1000)
    rows = [
        [str(at * 1000), *map(str, rest), "0"] for at, *rest in rows[::-1][: min(int(query["limit"]), 200)]
    ]
    return {"retCode": 0, "retMsg": "OK", "result": {"symbol": query["symbol"], "list": rows}}


def _okx(market, path, query, _):
    assert path == "/api/v5/market/history-candles"
    seconds, after = 60 * int(query["bar"].removesuffix("m")), int(query["after"]) / 1000
    rows = market.candles(seconds, after - min(int(query["limit"]), 100) * seconds, after - 0.001)[::-1]
    rows = [
        [str(at * 1000), *map(str, rest), "0", "0", str(int(at + seconds <= time.time()))]
        for at, *rest in rows
    ]
    return {"code": "0", "msg": "", "data": rows}


def _alpaca(market, path, query, headers):
    assert re.fullmatch(r"/v2/stocks/[A-Z.]+/bars", path) and query["feed"] == "iex"
    assert (headers["APCA-API-KEY-ID"], headers["APCA-API-SECRET-KEY"]) == (KEY, SECRET)
    rows = market.candles(
        60 * int(query["timeframe"].removesuffix("Min")), _epoch(query["start"]), _epoch(query["end"])
    )
    # A page may hold fewer than were asked for.
    bars = [dict(zip("tohlcv", [rfc_3339(at * 1000), *rest], strict=True)) for at, *rest in rows[:2000]]
    return {"bars": bars or None, "next_page_token": "more" if rows[2000:] else None}


def _massive(market, path, _, headers):
    assert headers["Authorization"] == f"Bearer {KEY}"
    minutes, start, end = map(
        int, re.fullmatch(r"/v2/aggs/ticker/.+/range/(\d+)/minute/(\d+)/(\d+)", path).groups()
    )
    rows = market.candles(60 * minutes, start / 1000, end / 1000)
    bars = [dict(zip("tohlcv", [at * 1000, *rest], strict=True)) for at, *rest in rows]
    return {"status": "OK"} | ({"results": bars} if bars else {})


_ANSWERS = {
    "alpaca": _alpaca,
    "binance": _binance,
    "bybit": _bybit,
    "coinbase": _coinbase,
    "kraken": _kraken,
    "massive": _massive,
    "okx": _okx,
    "ccxt:coinbaseexchange": _coinbase,
}


def answer(name, market, request):
    url = urlsplit(request.path)
    return _ANSWERS[name](market, url.path, dict(parse_qsl(url.query)), request.headers)

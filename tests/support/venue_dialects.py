"""What each exchange says on one connection, written from its documentation and not from our parsers."""

import json
from datetime import UTC, datetime

KEY, SECRET = "the-key", "the-secret"


class HangUp(Exception):
    """Raised with the last messages to send."""


def rfc_3339(ms, digits=6):
    whole = datetime.fromtimestamp(ms // 1000, UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return f"{whole}.{f'{ms % 1000:03}'.ljust(digits, '0')}Z"


class Dialect:
    path = "/"
    listed = ()
    numbered = True  # whether ids rise by one

    def __init__(self):
        self.symbols = set()
        self.quoted = set()

    def greeting(self):
        return []

    def hear(self, text):
        return list(self.answer(json.loads(text)))

    def admit(self, symbol, action="subscribe", quotes=False):
        assert action.lower() in ("subscribe", "unsubscribe")
        held = self.quoted if quotes else self.symbols
        if symbol in self.listed:
            (held.add if action.lower() == "subscribe" else held.discard)(symbol)
        return symbol in self.listed


class Binance(Dialect):
    path = "/ws"
    listed = ("BTCUSDT", "ETHUSDT")

    def answer(self, request):
        if request.get("method") not in ("SUBSCRIBE", "UNSUBSCRIBE"):
            yield {"code": 2, "msg": "Invalid request", "id": request.get("id")}
            return
        for stream in request["params"]:
            symbol, kind = stream.split("@")
            if kind in ("trade", "bookTicker") and symbol.islower():
                self.admit(symbol.upper(), request["method"], kind == "bookTicker")
        yield {"result": None, "id": request["id"]}

    def trade(self, symbol, number, ms, price):
        fields = {"t": number, "p": f"{price:.2f}", "q": "0.50", "T": ms, "m": False, "M": True}
        return {"e": "trade", "E": ms + 2, "s": symbol} | fields

    def quote(self, symbol, ms, bid, ask):
        return {"u": 400900217, "s": symbol, "b": str(bid), "B": "31.2", "a": str(ask), "A": "40.6"}


class Coinbase(Dialect):
    listed = ("BTC-USD", "ETH-USD")

    def answer(self, request):
        assert {"matches", "ticker"} & set(request["channels"])
        if unknown := set(request["product_ids"]) - set(self.listed):
            yield {"type": "error", "message": "Failed to subscribe", "reason": f"{len(unknown)} not valid"}
            return
        for symbol in request["product_ids"]:
            for channel in {"matches", "ticker"} & set(request["channels"]):
                self.admit(symbol, request["type"], channel == "ticker")
        channels = [{"name": name, "product_ids": sorted(self.symbols)} for name in request["channels"]]
        yield {"type": "subscriptions", "channels": channels}

    def trade(self, symbol, number, ms, price):
        orders = {"maker_order_id": "m", "taker_order_id": "t", "side": "sell", "sequence": 17 * number}
        fields = {"size": "0.5", "price": f"{price:.2f}", "product_id": symbol, "time": rfc_3339(ms)}
        return {"type": "match", "trade_id": number} | orders | fields

    def quote(self, symbol, ms, bid, ask):
        fields = {"price": str(ask), "best_bid": str(bid), "best_ask": str(ask), "time": rfc_3339(ms)}
        return {"type": "ticker", "product_id": symbol, "sequence": 5} | fields

    def heartbeat(self, symbol, number, ms):
        fields = {"last_trade_id": number, "product_id": symbol, "time": rfc_3339(ms)}
        return {"type": "heartbeat", "sequence": 17 * number + 3} | fields


class Kraken(Dialect):
    path = "/v2"
    listed = ("BTC/USD", "ETH/USD")

    def greeting(self):
        data = {"version": "2.0.10", "system": "online", "api_version": "v2", "connection_id": 2**64 - 1}
        return [{"channel": "status", "type": "update", "data": [data]}]

    def answer(self, request):
        reply = {"method": request["method"], "req_id": request.get("req_id")}
        if request["method"] == "ping":
            yield reply | {"method": "pong"}
            return
        channel = request["params"]["channel"]
        assert (channel, request["params"].get("event_trigger")) in (("trade", None), ("ticker", "bbo"))
        for symbol in request["params"]["symbol"]:
            if self.admit(symbol, request["method"], channel == "ticker"):
                yield reply | {"success": True, "result": {"channel": channel, "symbol": symbol}}
            else:
                yield reply | {"success": False, "error": "Currency pair not supported", "symbol": symbol}

    def trade(self, symbol, number, ms, price):
        row = {"symbol": symbol, "side": "buy", "price": price, "qty": 0.5, "ord_type": "market"}
        row |= {"trade_id": number, "timestamp": rfc_3339(ms)}
        return {"channel": "trade", "type": "update", "data": [row]}

    def quote(self, symbol, ms, bid, ask):
        row = {
            "symbol": symbol,
            "bid": bid,
            "bid_qty": 1.0,
            "ask": ask,
            "ask_qty": 2.0,
            "timestamp": rfc_3339(ms),
        }
        return {"channel": "ticker", "type": "update", "data": [row]}


class Bybit(Dialect):
    path = "/v5/public/spot"
    listed = ("BTCUSDT", "ETHUSDT")
    numbered = False

    def answer(self, request):
        reply = {"success": True, "conn_id": "c1", "op": request["op"]}
        if request["op"] == "ping":
            yield reply | {"ret_msg": "pong"}
            return
        topics = [topic.rsplit(".", 1) for topic in request["args"]]
        if len(topics) <= 10 and {symbol for _, symbol in topics} <= set(self.listed):
            for kind, symbol in topics:
                self.admit(symbol, request["op"], {"publicTrade": False, "orderbook.1": True}[kind])
            yield reply | {"ret_msg": request["op"], "req_id": request["req_id"]}
        else:
            yield reply | {"success": False, "ret_msg": "Invalid symbol", "req_id": request["req_id"]}

    def trade(self, symbol, number, ms, price):
        row = {"T": ms, "s": symbol, "S": "Buy", "v": "0.50", "p": f"{price:.2f}", "BT": False, "seq": 66}
        row["i"] = str(2280000000000000000 + 7 * number)
        return {"topic": f"publicTrade.{symbol}", "type": "snapshot", "ts": ms + 2, "data": [row]}

    def quote(self, symbol, ms, bid, ask):
        book = {"s": symbol, "b": [[str(bid), "0.1"]], "a": [[str(ask), "0.2"]], "u": 18, "seq": 79}
        return {"topic": f"orderbook.1.{symbol}", "type": "snapshot", "ts": ms, "data": book}


class Okx(Dialect):
    path = "/ws/v5/public"
    listed = ("BTC-USDT", "ETH-USDT")

    def hear(self, text):
        return ["pong"] if text == "ping" else super().hear(text)

    def answer(self, request):
        reply = {"id": request["id"], "connId": "c1"}
        for argument in request["args"]:
            if self.admit(
                argument["instId"], request["op"], {"trades": False, "bbo-tbt": True}[argument["channel"]]
            ):
                yield reply | {"event": request["op"], "arg": argument}
            else:
                yield reply | {"event": "error", "code": "60018", "msg": "doesn't exist"}

    def trade(self, symbol, number, ms, price, count=1):
        row = {"instId": symbol, "tradeId": str(number), "px": str(price), "sz": "0.5", "side": "buy"}
        row |= {"ts": str(ms), "count": str(count), "source": "0", "seqId": 55}
        return {"arg": {"channel": "trades", "instId": symbol}, "data": [row]}

    def quote(self, symbol, ms, bid, ask):
        book = {"bids": [[str(bid), "4", "0", "2"]], "asks": [[str(ask), "3", "0", "1"]], "ts": str(ms)}
        return {"arg": {"channel": "bbo-tbt", "instId": symbol}, "data": [book]}


class Alpaca(Dialect):
    path = "/v2/iex"
    listed = ("MSFT", "BRK.B")
    numbered = False
    authenticated = False

    def greeting(self):
        return [[{"T": "success", "msg": "connected"}]]

    def answer(self, request):
        if request["action"] == "auth":
            if (request["key"], request["secret"]) != (KEY, SECRET):
                raise HangUp([{"T": "error", "code": 402, "msg": "auth failed"}])
            self.authenticated = True
            yield [{"T": "success", "msg": "authenticated"}]
        elif not self.authenticated:
            yield [{"T": "error", "code": 401, "msg": "not authenticated"}]
        else:
            change = set.update if request["action"] == "subscribe" else set.difference_update
            change(self.symbols, request["trades"])
            change(self.quoted, request.get("quotes", ()))
            lists = dict.fromkeys(("trades", "corrections", "cancelErrors"), sorted(self.symbols))
            yield [{"T": "subscription", "quotes": sorted(self.quoted), "bars": []} | lists]

    def trade(self, symbol, number, ms, price, conditions=("@",), tape="C"):
        fields = {"p": price, "s": 0.5, "c": list(conditions), "z": tape, "t": rfc_3339(ms, 9)}
        return [{"T": "t", "S": symbol, "i": number, "x": "V"} | fields]

    def quote(self, symbol, ms, bid, ask):
        return [
            {"T": "q", "S": symbol, "bp": bid, "bs": 1, "ap": ask, "as": 4, "c": ["R"], "t": rfc_3339(ms, 9)}
        ]


class Massive(Dialect):
    path = "/stocks"
    listed = ("MSFT", "BRK.B")
    numbered = False
    authenticated = False

    def greeting(self):
        return [[{"ev": "status", "status": "connected", "message": "Connected Successfully"}]]

    def answer(self, request):
        if request["action"] == "auth":
            if request["params"] != KEY:
                raise HangUp([{"ev": "status", "status": "auth_failed", "message": "authentication failed"}])
            self.authenticated = True
            yield [{"ev": "status", "status": "auth_success", "message": "authenticated"}]
        elif self.authenticated:
            for topic in request["params"].split(","):
                self.admit(topic[2:], request["action"], {"T.": False, "Q.": True}[topic[:2]])
                yield [{"ev": "status", "status": "success", "message": f"subscribed to: {topic}"}]

    def trade(self, symbol, number, ms, price, conditions=(14, 41)):
        fields = {"p": price, "s": 0, "ds": "0.5", "c": list(conditions), "t": ms, "q": 9 * number}
        return [{"ev": "T", "sym": symbol, "x": 4, "i": str(number), "z": 3} | fields]

    def quote(self, symbol, ms, bid, ask):
        return [{"ev": "Q", "sym": symbol, "bp": bid, "bs": 1, "ap": ask, "as": 4, "t": ms, "q": 7}]


class CoinbaseThroughCcxt(Coinbase):
    numbered = False  # ccxt promises nothing of ids.


DIALECTS = {
    "alpaca": Alpaca,
    "binance": Binance,
    "bybit": Bybit,
    "coinbase": Coinbase,
    "kraken": Kraken,
    "massive": Massive,
    "okx": Okx,
    "ccxt:coinbaseexchange": CoinbaseThroughCcxt,
}

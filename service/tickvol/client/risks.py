"""The feed of portfolios' risk, resumed across lost connections."""

from collections.abc import Hashable
from typing import Any

import msgspec

from tickvol.client.subscription import AsyncSubscription, decode
from tickvol.client.types import Message
from tickvol.messages import Risk


class AsyncRiskSubscription(AsyncSubscription):
    """Follows portfolios. In a `Status`, `Lost` or `Reset`, the `symbol` is the portfolio's name."""

    def _request(self) -> dict[str, Any]:
        request = super()._request()
        return request | {"symbols": [], "portfolios": request["symbols"]}

    def _decode(self, frame: bytes) -> Any:
        if frame.startswith(b'{"type":"risk"'):
            return msgspec.json.decode(frame, type=Risk)
        return decode(frame.replace(b'"portfolio":', b'"symbol":', 1))

    def _advance(self, message: Message) -> bool:
        if isinstance(message, Risk):
            return self._move(message.portfolio, message.epoch, message.seq)
        return super()._advance(message)

    def _replaces(self, message: Message) -> Hashable | None:
        if isinstance(message, Risk) and self._mode == "latest":
            return message.portfolio
        return super()._replaces(message)

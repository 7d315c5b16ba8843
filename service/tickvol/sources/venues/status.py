"""What a source tells operators about itself."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(slots=True)
class SourceStatus:
    name: str
    state: Literal["connecting", "connected", "down", "refused"] = "connecting"
    fault: str | None = None
    refused_symbols: dict[str, str] = field(default_factory=dict)
    last_trade_at: float | None = None
    trades: int = 0
    duplicates: int = 0
    filtered: int = 0
    invalid: int = 0
    gaps: int = 0
    missing: int = 0
    reconnects: int = 0
    quotes: int = 0

    @property
    def up(self) -> bool:
        return self.state == "connected"

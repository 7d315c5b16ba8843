"""Talk to a tickvol service: subscribe with automatic resume, query, and publish with safe resending."""

from tickvol.client.asynchronous import AsyncClient
from tickvol.client.blocking import Client, Publisher, Subscription
from tickvol.client.publisher import AsyncPublisher
from tickvol.client.subscription import AsyncSubscription
from tickvol.client.types import (
    Bar,
    Cursor,
    Disconnected,
    Heartbeat,
    Lost,
    Message,
    Quote,
    Receipt,
    Refused,
    Rejection,
    Reset,
    Status,
    Tick,
    Unreachable,
)
from tickvol.messages import Estimate, Event, Risk

__all__ = [
    "AsyncClient",
    "AsyncPublisher",
    "AsyncSubscription",
    "Bar",
    "Client",
    "Cursor",
    "Disconnected",
    "Estimate",
    "Event",
    "Heartbeat",
    "Lost",
    "Message",
    "Publisher",
    "Quote",
    "Receipt",
    "Refused",
    "Rejection",
    "Reset",
    "Risk",
    "Status",
    "Subscription",
    "Tick",
    "Unreachable",
]

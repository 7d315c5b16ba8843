"""`tickvol send`: tick files into a running service."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from tickvol.cli.support.files import FileOptions, TickFiles, open_ticks, tick_options
from tickvol.cli.support.progress import progress, say
from tickvol.cli.support.remote import DEFAULT_URL, Token, Url
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError

if TYPE_CHECKING:
    from tickvol.client import Client, Receipt
    from tickvol.core.batch import TickBatch

_SHORTEST_WAIT = 0.005  # Chosen: ticks due closer together than this share a frame.
_MOST_NAMED = 5  # Chosen so that the symbols with late ticks fit on a line.
_NOTABLE_WAIT = 30.0  # Chosen: a wait of more seconds than this is announced.
_FILTERING_PATIENCE, _FILTERING_POLL = 10.0, 0.02  # Chosen, in seconds.


@tick_options
def command(
    files: TickFiles,
    url: Url = DEFAULT_URL,
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", help="Send at X times real time, not as fast as the service acknowledges."),
    ] = None,
    token: Token = None,
    *,
    options: FileOptions,
) -> None:
    """Stream tick files into a service. After a lost connection it carries on, and repeats nothing."""
    from tickvol.client import Client

    if speed is not None and not 0 < speed < math.inf:
        raise TickvolError("--speed must be a number above zero")
    with Client(url, token=token) as client, open_ticks(files, options) as ticks:
        late_before = _late_counts(client)
        publisher, began = client.publisher(), time.monotonic()
        receipt = publisher.receipt
        try:
            with progress("Sending", len(ticks)) as advance:
                for batch in ticks if speed is None else _paced(ticks, speed):
                    publisher._send_batch(batch)
                    advance(len(batch))
                publisher.flush()
        except TickvolError as error:
            raise TickvolError(f"{error}; {_stored(receipt, len(ticks))} by then") from None
        except KeyboardInterrupt:
            say(f"Stopped: {_stored(receipt, len(ticks))} by then")
            raise
        _report(receipt, time.monotonic() - began)
        is_final = _await_filtering(client._lag_seconds)
        _report_late(ticks.spans, late_before, _late_counts(client), is_final=is_final)


def _late_counts(client: "Client") -> dict[str, int] | TickvolError:
    """Each instrument's count of late ticks, or why it cannot be read. An ack comes too early to say."""
    try:
        return {report.symbol: report.late for report in client.instruments()}
    except TickvolError as error:
        return error


def _report_late(
    symbols: Iterable[str],
    before: dict[str, int] | TickvolError,
    after: dict[str, int] | TickvolError,
    *,
    is_final: bool,
) -> None:
    if isinstance(before, TickvolError) or isinstance(after, TickvolError):
        cause = before if isinstance(before, TickvolError) else after
        say(f"Any ticks that were dropped as late could not be counted: {cause}")
        return
    late = +Counter({symbol: after.get(symbol, 0) - before.get(symbol, 0) for symbol in symbols})
    if not late:
        return
    named = [f"{symbol} ({count:,})" for symbol, count in late.most_common(_MOST_NAMED)]
    if len(late) > _MOST_NAMED:
        named.append(f"and {len(late) - _MOST_NAMED:,} more")
    say(
        f"The service dropped {'' if is_final else 'at least '}{late.total():,} as late, "
        f"being older than their instrument's latest tick: {', '.join(named)}"
    )
    say(
        "To load older history, first delete the instrument (DELETE /v1/instruments/SYMBOL), or rename it "
        "with --symbol. If another sender feeds it too, set its reorder_window"
    )


def _await_filtering(lag_seconds: Callable[[], float]) -> bool:
    """Waits a while for the workers, and returns whether they caught up.

    An ack means only stored. Waiting lets the next command read the final estimates.
    """
    stored_at = time.monotonic()
    try:
        while (waited := time.monotonic() - stored_at) < _FILTERING_PATIENCE:
            time.sleep(_FILTERING_POLL)
            if lag_seconds() <= waited:  # Whatever is left came later, from other senders.
                return True
        cause = "the workers are behind"
    except TickvolError as error:
        cause = str(error)
    say(f"Their estimates may take a while: {cause}")
    return False


def _paced(batches: Iterable["TickBatch"], speed: float) -> Iterator["TickBatch"]:
    """The same ticks, each given out when it is due. Delays do not add up: it catches up after one."""
    import numpy as np

    from tickvol.core.batch import TickBatch

    first_ns, began = None, time.monotonic()
    for batch in batches:
        stamps = batch.records["ts_ns"]
        first_ns = stamps[0] if first_ns is None else first_ns
        due = began + np.maximum.accumulate(stamps - first_ns) / SECOND / speed
        start = 0
        while start < len(batch):
            if (wait := due[start] - time.monotonic()) > _NOTABLE_WAIT:
                say(f"Waiting {wait:,.0f} s for the next tick: a higher --speed shortens such gaps")
            while (wait := due[start] - time.monotonic()) > 0:
                time.sleep(min(max(wait, _SHORTEST_WAIT), _NOTABLE_WAIT))
            end = int(np.searchsorted(due, time.monotonic(), "right"))
            yield TickBatch(batch.symbols, batch.records[start:end])
            start = end


def _stored(receipt: "Receipt", total: int) -> str:
    return f"{receipt.accepted:,} of {total:,} ticks were acknowledged"


def _report(receipt: "Receipt", seconds: float) -> None:
    reasons = [f"{reason} ({count:,})" for reason, count in receipt.rejected.most_common()]
    if not receipt.accepted:
        raise TickvolError(f"the service rejected every tick: {'; '.join(reasons)}")
    say(f"Stored {receipt.accepted:,} ticks in {seconds:.1f} s")
    if reasons:
        say(f"The service rejected {receipt.rejected.total():,}: {'; '.join(reasons)}")

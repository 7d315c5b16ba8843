"""The table alone. tests/test_subscribers.py runs the command against a service."""

from rich.console import Console

from tickvol.cli.support.board import Board
from tickvol.client import Disconnected, Estimate, Event, Heartbeat, Reset, Status
from tickvol.messages import StepForecast


def estimate(symbol="A", status="live", vols=(0.52, 0.41, 0.66), **more):
    ts_ns = 1_700_000_000 * 10**9
    return Estimate(symbol, "e", 1, ts_ns, status, ts_ns, 64210.5, 0.0, *vols, 1, StepForecast(), {}, **more)


def shown(*messages, names=("*",), most_rows=None, narrow=False):
    board, console = Board(list(names)), Console(width=80 if narrow else 120, color_system=None)
    for message in messages:
        board.note(message)
    with console.capture() as captured:
        console.print(board.render(most_rows, narrow=narrow))
    return [" ".join(line.split()) for line in captured.get().splitlines()[1:]]


def test_a_row_shows_the_estimate_and_the_last_event():
    jump = Event("A", "e", 2, 1_700_000_001 * 10**9, "jump")
    assert shown(estimate(), jump)[0] == "A live 64210.5 52.0% 41.0%-66.0% 22:13:20 jump 22:13:21"


def test_a_symbol_that_is_warming_or_has_not_traded_says_so():
    warming = estimate(status="warming", vols=(None, None, None), progress=0.25)
    assert shown(warming, names=["A", "B"])[:2] == ["A warming 25% 64210.5 22:13:20", "B waiting"]


def test_stale_holds_until_the_service_lifts_it():
    assert shown(Status("A", "stale"), estimate())[0].startswith("A stale")
    assert shown(estimate(), Status("A", "stale"), Status("A", "live"))[0].startswith("A live")


def test_a_lost_connection_and_a_lagging_service_are_plain_to_see():
    row, footer = shown(estimate(), Disconnected("it was lost"))
    assert (row[:9], footer) == ("A offline", "Reconnecting: it was lost")
    assert shown(estimate(), Disconnected(""), Heartbeat(12.0))[1] == "The service is 12 s behind its ticks"


def test_a_deleted_instrument_leaves_the_table():
    assert shown(estimate(), Reset("A", None))[0].startswith("No estimates yet")


def test_markup_in_a_symbol_stays_text():
    assert shown(estimate("[red]x[/] :smile:"))[0].startswith("[red]x[/] :smile: live")


def test_rows_that_do_not_fit_are_counted():
    rows = shown(*(estimate(f"S{number}") for number in range(2_000)), most_rows=3)
    assert len(rows) == 6
    assert rows[3].startswith("and 1,997 more")


def test_a_row_shows_the_steady_figure_the_spread_and_a_shifts_levels():
    shift = Event("A", "e", 2, 1_700_000_001 * 10**9, "shift", vol_before=0.2, vol_after=0.45)
    row, other, key, _ = shown(estimate(vol_30d=0.31, spread=1.5e-4), shift, estimate("B"))
    assert row == "A live 64210.5 1.5bp 52.0% 41.0%-66.0% 31.0% 22:13:20 shift 22:13:21 20.0%→45.0%"
    assert other == "B live 64210.5 52.0% 41.0%-66.0% 22:13:20"
    assert "vol_30d: next 30 days, for sizing" in key
    narrow = shown(estimate(vol_30d=0.31, spread=1.5e-4), shift, narrow=True)[0]
    assert narrow == "A live 64210.5 1.5bp 52.0% 31.0% shift 22:13:21 20.0%→45.0%"

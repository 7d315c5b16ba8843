import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tickvol.core.batch import Kind
from tickvol.sources.venues import SourceStatus, ledger
from tickvol.sources.venues.ledger import HOLE_SECONDS, Ledger
from tickvol.sources.venues.protocol import Trade


class Books:
    def __init__(self):
        self.status = SourceStatus("venue")
        self.ledger = Ledger(["A", "B"], self.status)

    def enter(self, *ids, now=0.0, ts_ns=None, symbol="A"):
        """Each trade's price is its id. Gives the prices released, with each gap as minus its size."""
        for number in ids:
            self.ledger.add(Trade(symbol, ts_ns or int(number), float(number), None, number), now)
        records = self.ledger.take(now).records
        shown = np.where(records["kind"] == Kind.GAP, -records["size"], records["price"])
        return [None if np.isnan(value) else int(value) for value in shown]


def test_a_first_trade_follows_a_gap_that_is_not_held_against_the_venue():
    books = Books()
    assert books.enter(5, 6) == [None, 5, 6]
    assert books.status.gaps == 0


def test_an_overtaken_trade_is_waited_for_and_put_back_in_its_place():
    books = Books()
    books.enter(1)
    assert books.enter(3, 4) == []
    assert books.enter(2, now=HOLE_SECONDS / 2) == [2, 3, 4]
    assert not books.ledger.holding


def test_a_trade_that_never_comes_becomes_a_gap_and_holds_up_no_other_symbol():
    books = Books()
    books.enter(1)
    assert books.enter(4) == []
    assert books.enter(9, symbol="B") == [None, 9]
    assert books.enter(now=HOLE_SECONDS) == [-2, 4]


def test_a_venue_that_begins_counting_again_is_followed():
    books = Books()
    books.enter(1000, 1001)
    assert books.enter(1, 2, ts_ns=5000) == [None, 1, 2]


def test_only_so_many_text_ids_are_remembered(monkeypatch):
    monkeypatch.setattr(ledger, "_REMEMBERED_IDS", 3)
    assert Books().enter("1", "2", "3", "1", "4", "1") == [None, 1, 2, 3, 4, 1]


@given(st.lists(st.tuples(st.integers(2, 30), st.floats(0, 2 * HOLE_SECONDS)), min_size=1))
def test_in_any_order_ids_come_out_rising_and_every_trade_is_accounted_for(arrivals):
    books, now = Books(), 0.0
    out = books.enter(1)[1:]
    for number, wait in arrivals:
        out += books.enter(number, now=(now := now + wait))
    out += books.enter(now=now + HOLE_SECONDS)
    kept = [value for value in out if value > 0]
    assert kept == sorted(set(kept))
    assert len(kept) + books.status.missing == max(number for number, _ in arrivals)
    assert books.status.trades + books.status.duplicates == 1 + len(arrivals)

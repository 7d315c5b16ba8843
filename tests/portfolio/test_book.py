"""The portfolio engine, against simulated truth and plain arithmetic."""

import msgspec
import numpy as np
import polars as pl
import pytest
from scipy import stats

import tickvol
from tests.support.books import HOUR_NS, SECOND_SD, START_NS, batch_of, learnt, plain, rows_of, ticks
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import Horizon
from tickvol.engine import Engine
from tickvol.engine.portfolio import Aligner, Book, Sampler, View
from tickvol.errors import StateError
from tickvol_kernels.live.portfolio import blending, tails

HOUR, DAY = Horizon.parse("1h"), Horizon.parse("1d")
BOOK = {"A": 1e6, "B": -8e5, "C": 2e5}


def correlations(frame, horizon="1h"):
    rows = tickvol.covariance(frame, horizon=horizon).filter(pl.col("symbol") != pl.col("other"))
    return dict(zip((rows["ts_ns"] - START_NS) // HOUR_NS, rows["correlation"], strict=True))


@pytest.fixture(scope="module")
def market():
    return ticks(1, 6, {"A": 3, "B": 8, "C": 40}, trading={"C": lambda hour: (hour < 2) | (hour > 3.3)})


@pytest.fixture(scope="module")
def book(market):
    return learnt(market, BOOK)


@pytest.mark.parametrize(("gaps", "hours"), [({"A": 5, "B": 30}, 48), ({"A": 20, "B": 150}, 150)])
def test_a_correlation_is_recovered_through_bounce_and_lag(gaps, hours):
    frame = ticks(2, hours, gaps, half_spread=3e-4)
    by_minute = frame.group_by(pl.col("ts_ns") // (60 * 10**9), "symbol").agg(pl.col("price").last().log())
    naive = by_minute.pivot("symbol", index="ts_ns").sort("ts_ns").fill_null(strategy="forward").drop_nulls()
    assert np.corrcoef(np.diff(naive["A"]), np.diff(naive["B"]))[0, 1] < 0.6
    found = correlations(frame)
    assert np.mean([found[hour] for hour in range(24, hours)]) == pytest.approx(0.8, abs=0.05)


def test_a_change_in_correlation_is_followed():
    found = correlations(ticks(3, 48, {"A": 8, "B": 15}, lambda hour: np.where(hour < 36, 0.8, 0.2)))
    assert found[36] == pytest.approx(0.8, abs=0.05)
    assert np.mean([found[hour] for hour in range(42, 48)]) == pytest.approx(0.2, abs=0.15)


def test_a_closed_member_is_missing_and_not_a_zero_return():
    found = correlations(ticks(4, 80, {"A": 15, "B": 15}, trading={"B": lambda hour: hour % 24 < 6}))
    assert found[77] == pytest.approx(0.8, abs=0.07)  # Zero returns would give 0.4.
    assert found[55] == pytest.approx(found[71], abs=0.01)


def test_risk_is_the_quadratic_form_of_the_members_own_forecasts(book):
    view, values = book.view(), np.array(list(BOOK.values()))
    covariance, correlation = view.covariance(HOUR)
    risk = view.risk(BOOK, HOUR, (0.975, 0.99))
    assert np.sqrt(covariance.diagonal()) == pytest.approx(SECOND_SD * 60, rel=0.35)
    assert correlation == pytest.approx(covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)))
    assert risk.variance == pytest.approx(values @ covariance @ values)
    parts = list(risk.positions.values())
    assert [part.share for part in parts] == pytest.approx(values * (covariance @ values) / risk.variance)
    assert [part.beta for part in parts] == pytest.approx(covariance @ values / risk.variance * 2e6)
    freedom = risk.degrees_of_freedom
    law = stats.t(freedom, scale=np.sqrt(risk.variance * (freedom - 2) / freedom))
    assert risk.value_at_risk["0.99"] == pytest.approx(law.ppf(0.99))
    beyond = stats.t(freedom).expect(lb=stats.t(freedom).ppf(0.975), conditional=True)
    assert risk.expected_shortfall["0.975"] == pytest.approx(beyond * law.kwds["scale"])


def test_sampling_changes_no_estimate_and_keeps_each_members_own_variance(market, book):
    batch, alone, sampled = batch_of(market), *(Engine(lambda _: InstrumentSettings()) for _ in range(2))
    sampler, outputs = Sampler(sampled), []
    sampler.follow(["A", "C"])
    sampler.process(batch, outputs.append)
    messages = [message for output in outputs for message in output.messages()]
    expected = alone.process(batch).messages()
    for symbol in BOOK:
        assert [m for m in messages if m.symbol == symbol] == [m for m in expected if m.symbol == symbol]

    replayed = tickvol.replay(market, every="1h", horizon="1h").filter(symbol="A")
    own = tickvol.covariance(market, horizon="1h").filter(symbol="A", other="A")
    assert own["covariance"].to_numpy()[-4:] == pytest.approx(replayed["variance"].to_numpy()[-4:], rel=1e-6)


def test_neither_batches_nor_a_restore_change_anything(market, book):
    batch, noise = batch_of(market), np.random.default_rng(0)
    rows = rows_of(batch, BOOK, np.sort(noise.integers(len(batch), size=300))).by_row()
    other = Book(BOOK)
    for number, row in enumerate(rows):
        other.apply(row)
        other = Book.restore(other.snapshot()) if number % 50 == 0 else other
    assert other.snapshot() == book.snapshot()
    assert plain(View.decode(book.view().encode()).risk(BOOK, DAY)) == plain(book.view().risk(BOOK, DAY))


def test_no_figure_uses_a_later_tick(market):
    cut = START_NS + 4 * HOUR_NS
    later = pl.col("ts_ns") >= cut
    changed = market.with_columns(
        pl.when(later).then(pl.col("price") * 1.0005).otherwise("price").alias("price")
    )
    one, other = (tickvol.risk(frame, BOOK, every="10m") for frame in (market, changed))
    assert one.filter(pl.col("ts_ns") <= cut).equals(other.filter(pl.col("ts_ns") <= cut))
    assert not one.equals(other)


def test_members_that_are_not_live_are_named_and_never_riskless(market):
    rows = tickvol.risk(market, {"A": 0, "C": 1e6}, every="30m", horizon="1h")
    quiet, warming = (rows.row(place, named=True) for place in (5, 0))
    assert (quiet["status"], quiet["not_live"]) == ("stale", "C=stale")
    assert quiet["variance"] > 0.3 * (1e6 * SECOND_SD * 60) ** 2
    assert warming["status"] == "warming"

    book = learnt(market.filter(symbol="A"), {"A": 1e6, "B": 0.0})
    assert book.view().risk({"A": 1e6, "B": 0.0}, HOUR).variance > 0
    risk = book.view().risk({"A": 1e6, "B": 1.0}, HOUR)
    assert (risk.variance, risk.value_at_risk["0.99"], risk.not_live) == (None, None, {"B": "unknown"})


def test_changing_members_keeps_what_was_learnt_of_the_rest(book):
    before = book.view().covariance(HOUR, ["A", "C"])
    changed = Book.restore(book.snapshot()).with_positions({"0": 1.0, "A": 5.0, "BB": 0.0, "C": -1.0})
    assert np.array_equal(changed.view().covariance(HOUR, ["A", "C"]), before)
    assert changed.view().statuses == ["unknown", "live", "unknown", "live"]


def test_the_matrix_is_positive_definite_with_twins_and_more_symbols_than_rows():
    frame = ticks(5, 0.4, {f"S{i:02}": 5 + 3 * i for i in range(40)})
    frame = pl.concat([frame, frame.filter(symbol="S00").with_columns(symbol=pl.lit("twin"))]).sort("ts_ns")
    view = learnt(frame, dict.fromkeys(frame["symbol"], 0.0)).view()
    known = [symbol for symbol, sd in zip(view.symbols, view.deviations(HOUR), strict=True) if sd > 0]
    assert len(known) > 30
    for horizon in (HOUR, Horizon.parse("4h"), DAY):
        assert np.linalg.eigvalsh(view.covariance(horizon, known)[1]).min() > 1e-5


@pytest.mark.parametrize("off_diagonal", [[1, 1, 1], [0.9, 0.9, -0.9]])
def test_contradictory_pairs_are_repaired(off_diagonal):
    matrix = np.eye(3)
    matrix[np.tril_indices(3, -1)] = matrix[np.triu_indices(3, 1)] = off_diagonal
    repaired = blending.positive_definite(matrix)
    assert np.linalg.eigvalsh(repaired).min() > 5e-5
    assert np.array_equal(repaired, repaired.T)
    assert np.array_equal(np.sign(repaired), np.sign(matrix))
    assert (repaired.diagonal() == 1).all()


def test_a_large_young_book_is_not_given_too_little_risk():
    frame = ticks(8, 0.7, {f"S{i:03}": 15 for i in range(150)}, lambda hour: 0.4)
    correlation = learnt(frame, dict.fromkeys(frame["symbol"], 1.0)).view().correlation(HOUR)
    assert correlation.mean() == pytest.approx(0.4, abs=0.15)
    assert np.linalg.eigvalsh(correlation).min() > 0.01


def test_tails_are_learnt():
    noise = np.random.default_rng(6)
    assert tails.degrees_of_freedom(noise.standard_t(4, 20_000)) == pytest.approx(4, abs=0.4)
    assert tails.degrees_of_freedom(noise.standard_normal(20_000)) > 25
    assert tails.degrees_of_freedom(np.zeros(10)) == pytest.approx(6, abs=0.1)


def test_a_stamp_far_ahead_does_not_carry_the_book_off(market):
    batch = batch_of(market)
    batch.records["ts_ns"][np.flatnonzero(batch.records["symbol"] == 0)[3_000]] += 1_000 * HOUR_NS
    rows = rows_of(batch, BOOK).records
    assert rows["row"].max() <= (START_NS + 6 * HOUR_NS) // (60 * 10**9)
    assert np.count_nonzero(rows["member"] == 0) > 350


def test_time_goes_back_once_no_member_is_ahead(market):
    aligner, rows = Aligner(Book(BOOK)), rows_of(batch_of(market), BOOK)
    leap = rows[[0]]
    leap.records["row"] += 10**6
    leap.records["passed"] += 10**6
    aligner.add(leap)
    assert len(aligner.close(aligner.reached)) == 1
    aligner.add(rows[-20:])
    assert aligner.close(aligner.reached).records["row"].max() == rows.records["row"].max()


def test_a_snapshot_is_restored_by_name_and_a_newer_one_is_refused(book):
    stored = msgspec.msgpack.decode(book.snapshot())
    del stored["arrays"]["scores"], stored["arrays"]["members"][1]["usual_gap"]
    stored["arrays"]["pairs"][1]["later"] = ["<f8", [], bytes(24)]
    restored = Book.restore(msgspec.msgpack.encode(stored))
    assert restored.view().risk(BOOK, HOUR).variance == book.view().risk(BOOK, HOUR).variance
    with pytest.raises(StateError, match="newer tickvol"):
        Book.restore(msgspec.msgpack.encode(stored | {"version": 2}))

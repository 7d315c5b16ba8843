"""Sets each span's forecasts beside its profit, and decides which spans can be scored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from tickvol.core.calendars import zone_of
from tickvol.core.instruments import InstrumentTable
from tickvol.core.portfolios import DEFAULT_HORIZON, parse_horizon
from tickvol.core.spans import Horizon
from tickvol.errors import TickvolError
from tickvol.offline.backtest import forecasts, rivals
from tickvol.offline.backtest.prices import Prices, read_prices
from tickvol.offline.backtest.report import MODELS, BadPrint, Report, column, summarise, time_text
from tickvol.offline.backtest.schedule import Close, Schedule, close_to_close, is_in_days, on_the_clock
from tickvol.offline.closes import ClosesAsBars
from tickvol.offline.frames import Note
from tickvol.offline.portfolio.options import Config
from tickvol.offline.portfolio.run import check_members
from tickvol.offline.replay.plan import Plan
from tickvol.sources.files import Ticks


@dataclass(frozen=True, slots=True)
class BacktestPlan:
    """A backtest's options, checked before any file is read."""

    positions: Mapping[str, float] | None
    instruments: InstrumentTable
    horizon: Horizon
    close: Close | None

    @classmethod
    def checked(
        cls,
        positions: Mapping[str, float] | None,
        config: Config,
        clock: str | None,
        horizon: str | None,
        close: str | None,
    ) -> Self:
        reach = parse_horizon(DEFAULT_HORIZON if horizon is None else horizon, "--horizon")
        if close is not None and not is_in_days(reach):
            raise TickvolError(f"--close needs a horizon of whole days, such as 1td, and not {reach}")
        if positions is not None and not any(positions.values()):
            raise TickvolError("every position is 0, so there is no profit or loss to test")
        instruments = Plan.checked(config, clock).instruments
        return cls(positions, instruments, reach, None if close is None else Close.parse(close))


def _held(ticks: Ticks, positions: Mapping[str, float] | None) -> dict[str, float]:
    if positions is not None:
        check_members(ticks, positions)
        return {symbol: value for symbol, value in positions.items() if value}
    if len(ticks.spans) != 1:
        raise TickvolError(
            f"the ticks have {len(ticks.spans):,} symbols: pick one with --symbol, "
            "or give a book as --position SYMBOL=VALUE"
        )
    return dict.fromkeys(ticks.spans, 1.0)


def _schedule(prices: Mapping[str, Prices], plan: BacktestPlan) -> tuple[Schedule, Close | None]:
    members = list(prices.values())
    if not is_in_days(plan.horizon):
        return on_the_clock(members, plan.horizon.span_ns), None
    settings = map(plan.instruments, prices)
    zones = {each.timezone or (each.calendar and zone_of(each.calendar)) for each in settings}
    close = plan.close or Close.usual(members, sorted(filter(None, zones)))
    return close_to_close(members, plan.horizon, close), close


def _unsettled(
    prices: Mapping[str, Prices], schedule: Schedule, ours: forecasts.Forecasts, horizon: Horizon
) -> list[tuple[str | None, str | None]]:
    """For each span, why its profit is not one horizon's, if it is not, and the symbols at fault."""
    begun = np.array([each.last(schedule.marks) >= 0 for each in prices.values()]).T.tolist()
    reasons: list[tuple[str | None, str | None]] = []
    traded_before = [True] * len(prices)
    for span, traded in enumerate(schedule.traded.T.tolist()):
        missing = []
        for member, symbol in enumerate(prices):
            status = ours.not_live[span].get(symbol)
            # Over wall-clock time the forecast allows for a member that is closed by its usual hours.
            is_silent = not traded[member] and (status != "closed" or horizon.trading_days)
            if is_silent or not begun[span][member] or (status == "stale" and not traded_before[member]):
                missing.append(symbol)
        if not any(traded):
            reasons.append(("closed", None))
        elif missing:
            reasons.append(("missing", ",".join(missing)))
        else:
            reasons.append(("gap" if schedule.has_gap[span] else None, None))
        traded_before = traded
    return reasons


def run_backtest(
    ticks: Ticks, plan: BacktestPlan, note: Note, progress: forecasts.Progress = lambda count: None
) -> tuple[Report, pl.DataFrame]:
    """Returns the report, and a row for each span. Raises TickvolError if the ticks hold no whole span."""
    held = _held(ticks, plan.positions)
    prices = read_prices(ticks, held, plan.instruments)
    schedule, close = _schedule(prices, plan)
    if len(marks := schedule.marks) < 2:
        raise TickvolError(f"the ticks hold no whole span of {plan.horizon}: choose a shorter --horizon")

    profits, bad_prints = np.zeros(len(marks) - 1), []
    for symbol, each in prices.items():
        at_marks, bad = each.at(marks)
        profits += held[symbol] * (at_marks[1:] / at_marks[:-1] - 1)
        bad_prints += [BadPrint(symbol, time_text(each.ts_ns[i]), float(each.values[i])) for i in bad]

    if plan.positions is None:
        ours = forecasts.of_symbol(
            ClosesAsBars(ticks, note), plan.instruments, plan.horizon, marks, note, progress
        )
    else:
        ours = forecasts.of_book(ticks, plan.positions, plan.instruments, plan.horizon, marks, note, progress)
    reasons = _unsettled(prices, schedule, ours, plan.horizon)
    settled = np.flatnonzero([reason is None for reason, _ in reasons])
    figures = np.full((len(MODELS), len(profits), len(rivals.FIGURES)), np.nan)
    figures[0] = ours.figures[:-1]
    figures[1, settled] = rivals.riskmetrics(profits[settled])
    figures[2, settled] = rivals.filtered_historical(profits[settled])
    is_known = np.isfinite(figures).all(axis=2)
    for span in settled.tolist():
        warming = [name for name, status in ours.not_live[span].items() if status in ("warming", "unknown")]
        if warming or not is_known[0, span]:
            reasons[span] = ("warming", ",".join(warming) or None)
        elif not is_known[:, span].all():
            reasons[span] = ("rivals warming", None)

    columns = {
        "ts_ns": marks[:-1],
        "end_ts_ns": marks[1:],
        "profit": profits,
        "left_out": pl.Series([reason for reason, _ in reasons], dtype=pl.String),
        "symbols": pl.Series([symbols for _, symbols in reasons], dtype=pl.String),
    }
    for model, rows in zip(MODELS, figures, strict=True):
        columns |= {column(model, name): each for name, each in zip(rivals.FIGURES, rows.T, strict=True)}
    spans = pl.DataFrame(columns, nan_to_null=True)
    return summarise(spans, held, plan.positions is None, plan.horizon, close, bad_prints), spans

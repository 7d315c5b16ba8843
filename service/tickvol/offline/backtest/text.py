"""A backtest's report as plain text."""

from collections.abc import Callable, Iterator
from functools import partial

from tickvol.offline.backtest.report import MODELS, Model, Report
from tickvol.offline.backtest.rivals import HISTORY
from tickvol.offline.backtest.statistics import BASEL_SPANS

_LISTED = 20  # Chosen: the most exceptions that are listed.
_NAMED = 4  # Chosen: the most positions, bad prints or runs of spans that a line names.
_REASONS = {
    "warming": "tickvol was warming",
    "rivals warming": f"the rivals need {HISTORY} spans of history",
    "closed": "the market was closed, or had no prices",
    "missing": "a member had no fresh price",
    "gap": "they hold a gap longer than a weekend and its holidays",
}


def _some(items: list[str]) -> str:
    return "; ".join(items[:_NAMED]) + f"; and {len(items) - _NAMED:,} more" * (len(items) > _NAMED)


def _amount(report: Report, value: float) -> str:
    if report.unit == "fraction":
        return f"{100 * value:#.3g}%"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _between(report: Report, start: str, end: str) -> str:
    """Two times, with their seconds only if a span can end between minutes."""
    length = 19 if report.horizon.endswith("s") else 16
    return f"{start[:length]} to {end[:length]}".replace("T", " ")


def title(report: Report) -> str:
    held = [f"{symbol} {value:+,.10g}" for symbol, value in report.positions.items()]
    subject = f"{next(iter(report.positions))}, long" if report.unit == "fraction" else _some(held)
    return f"{subject}: value at risk over {report.horizon}" + f", from {report.close}" * bool(report.close)


def _table(report: Report) -> Iterator[str]:
    amount, models = partial(_amount, report), list(report.models.values())

    def line(label: str, cells: list[str]) -> str:
        return f"{label:<40}" + "".join(f"{cell:>21}" for cell in cells)

    def row(label: str, cell: Callable[[Model], str | None]) -> str:
        return line(label, [cell(model) or "-" for model in models])

    yield line("", list(MODELS.values()))
    for level in ("0.99", "0.95"):
        records = [model.value_at_risk[level] for model in models]
        yield line(f"{float(level):.0%} value at risk", [each.verdict for each in records])
        counts = [f"{each.exceptions:,} ({each.rate:.1%})" for each in records]
        yield line(f"  exceptions, of {records[0].expected:,.1f} expected", counts)
        yield line("  exact binomial p", [f"{each.binomial_p_value:.3f}" for each in records])
        for label, name in (
            ("Kupiec", "kupiec"),
            ("Christoffersen independence", "independence"),
            ("Christoffersen conditional coverage", "conditional_coverage"),
        ):
            yield line(f"  {label} p", [f"{getattr(each, name).p_value:.3f}" for each in records])
        yield line("  mean value at risk", [amount(each.mean_value_at_risk) for each in records])
        yield line("  quantile loss (lower is better)", [amount(each.quantile_loss) for each in records])
    yield row("Basel traffic light", lambda model: model.traffic_light)
    if report.spans > BASEL_SPANS:
        yield row(f"  in the last {BASEL_SPANS} spans", lambda model: model.traffic_light_last_250)
    tails = [model.expected_shortfall_975 for model in models]
    yield line("97.5% expected shortfall", [each.verdict for each in tails])
    yield line(f"  tail losses, of {tails[0].expected:,.1f} expected", [f"{e.exceptions:,}" for e in tails])
    ratios = ["-" if each.loss_ratio is None else f"{each.loss_ratio:.2f}" for each in tails]
    yield line("  their size over the forecast", ratios)
    yield line("  Acerbi-Szekely Z2 (p)", [f"{each.z2:.2f} ({each.p_value:.3f})" for each in tails])


def _own_record(report: Report, own: Model) -> Iterator[str]:
    yield f"tickvol alone, on all {own.spans:,} spans that it could forecast: {own.traffic_light}"
    for level, record in reversed(own.value_at_risk.items()):
        yield (
            f"  {float(level):.0%}: {record.verdict}; {record.exceptions:,} beyond it, of "
            f"{record.expected:,.1f} expected (exact binomial p {record.binomial_p_value:.3f})"
        )
    breaches = own.exceptions["0.99"]
    worst = sorted(breaches, key=lambda each: each.value_at_risk / (each.loss or 1))[:_LISTED]
    which = f"the worst {_LISTED} of {len(breaches):,}; --json has all" if len(breaches) > _LISTED else "UTC"
    yield f"Losses beyond tickvol's 99% value at risk ({which}):" + " none" * (not breaches)
    for each in sorted(worst, key=lambda each: each.start):
        loss, limit = _amount(report, each.loss), _amount(report, each.value_at_risk)
        yield f"  {_between(report, each.start, each.end)}  lost {loss} against {limit}"


def _omissions(report: Report) -> Iterator[str]:
    for reason, meaning in _REASONS.items():
        if runs := [each for each in report.left_out if each.reason == reason]:
            count, beyond = sum(each.spans for each in runs), sum(each.beyond_99 for each in runs)
            lost = f" ({beyond:,} lost more than tickvol's 99% figure)" * bool(beyond)
            yield f"Left out {count:,} span{'s' * (count > 1)}, as {meaning}{lost}:"
            for each in runs[:_NAMED]:
                yield f"  {_between(report, each.start, each.end)}  {each.symbols or ''}".rstrip()
            if len(runs) > _NAMED:
                yield f"  and {len(runs) - _NAMED:,} more, which --json lists"
    if report.bad_prints:
        prints = [f"{each.symbol} {each.price:g} at {each.time}" for each in report.bad_prints]
        yield f"Bad prints at a span's end, replaced by the median around them: {_some(prints)}"


def lines(report: Report) -> Iterator[str]:
    yield title(report)
    if report.start is None or report.end is None:
        yield "Too few spans to judge: none could be scored. Give more history, or a shorter --horizon."
    else:
        yield f"{report.spans:,} spans scored, {_between(report, report.start, report.end)} UTC"
        if not report.enough_spans:
            yield (
                f"Too few spans to judge the 99% level, which needs {BASEL_SPANS}: "
                "a failure counts, but a green light shows little."
            )
        yield from ("", *_table(report), "")
    if report.tickvol_alone:
        yield from _own_record(report, report.tickvol_alone)
    yield from _omissions(report)

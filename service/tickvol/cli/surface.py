import datetime
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from tickvol.cli.support.files import TextOut, check_outputs
from tickvol.cli.support.fitting import AsJson, write_report
from tickvol.cli.support.models import kernel_errors
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.progress import progress, say
from tickvol.cli.support.remote import DEFAULT_URL, Token, Url
from tickvol.core.file_options import FileOptions, parse_columns
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError

_DAY_SECONDS = 86_400
_YEAR_SECONDS = 365 * _DAY_SECONDS


def _moment(text: str, timezone: str | None) -> int:
    from zoneinfo import ZoneInfo

    from tickvol.sources.files.dates import parse_zone

    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise TickvolError(f"--as-of takes a time like 2024-01-05T16:15-05:00, not {text!r}") from None
    if len(text) <= len("2024-01-05"):
        moment = moment.replace(hour=16)
    if moment.tzinfo is None:
        if (zone := parse_zone(timezone or "UTC")) is None:
            raise TickvolError(f"{timezone!r} is not a time zone: pass one like America/New_York")
        say(f"--as-of is read as {moment:%Y-%m-%d %H:%M} in {timezone or 'UTC (--timezone changes it)'}")
        fixed = (
            datetime.timezone(datetime.timedelta(seconds=zone // SECOND)) if isinstance(zone, int) else None
        )
        moment = moment.replace(tzinfo=fixed or ZoneInfo(str(zone)))
    return int(moment.timestamp()) * SECOND


def _bandwidth(text: str) -> tuple[float, float]:
    try:
        in_k, in_years = map(float, text.split(","))
    except ValueError:
        raise TickvolError(f"--bandwidth takes two numbers, like 0.05,0.25, not {text!r}") from None
    return in_k, in_years


def _add_forecasts(report: dict[str, Any], url: str, token: str | None, symbol: str) -> None:
    """Gives each expiry the service's variance over a span as long as its life, as far as forecasts reach."""
    from tickvol.client import Client, Refused

    for expiry in report["expiries"]:
        expiry |= {"forecast_variance": None, "forecast_vol": None}
    with Client(url, token=token) as client:
        for expiry in report["expiries"]:
            seconds = max(round(expiry["years"] * _YEAR_SECONDS), 1)
            try:
                forecast = client.forecast(symbol, f"{seconds}s")
            except Refused as refusal:
                if refusal.status != 422:
                    raise
                report["notes"].append(f"no forecast reaches {seconds / _DAY_SECONDS:.1f} days: {refusal}")
                return
            if forecast is None or forecast.variance is None:
                report["notes"].append(f"the service has no forecast yet for {symbol} at some expiries")
                continue
            expiry["forecast_variance"] = forecast.variance
            expiry["forecast_vol"] = math.sqrt(forecast.variance / expiry["years"])
            if forecast.status != "live":
                report["notes"].append(f"the service's status for {symbol} is {forecast.status}")
            apart = abs(forecast.ts_ns - (report["as_of_ns"] or forecast.ts_ns)) / SECOND / _DAY_SECONDS
            if apart > 1:
                report["notes"].append(f"the chain and the service's estimate are {apart:,.0f} days apart")


def _percent(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}%}"


def _text(report: dict[str, Any]) -> str:
    rows = []
    for each in report["expiries"]:
        variance = each["implied_variance"]
        row = {
            "days": f"{365 * each['years']:.2f}",
            "forward": f"{each['forward']:.6g}",
            "quotes": f"{each['quotes']:,}",
            "error": _percent(each["rmse_vol"]),
            "in spread": _percent(each["inside_spread"], 0),
            "ATM vol": _percent(each["atm_vol"]),
            "VIX method": _percent(math.sqrt(variance / each["years"]) if (variance or 0) > 0 else None),
        }
        rows.append(row | ({"forecast": _percent(each["forecast_vol"])} if "forecast_vol" in each else {}))
    lines = ["".join(f"{cell:>12}" for cell in row) for row in [rows[0], *(row.values() for row in rows)]]
    kinds = sorted({each["kind"] for each in report["arbitrage"]})
    arbitrage = f"{', '.join(kinds)}, in {len(report['arbitrage'])} places that --json lists"
    lines += [
        "",
        f"30-day index  {_percent(report['index_30d'], 4)}",
        f"Fit           {report['method']}, to {report['quotes']:,} quotes: "
        f"error {_percent(report['rmse_vol'])}, inside the spread {_percent(report['inside_spread'])}",
        f"Arbitrage     {arbitrage if kinds else 'none'}",
    ]
    if heston := report["heston"]:
        values = " ".join(f"{name}={value:.4g}" for name, value in heston["parameters"].items())
        lines.append(f"Heston        {values}: error {_percent(heston['rmse_vol'])}")
    lines += [f"Set aside     {count:,}: {reason}" for reason, count in report["set_aside"].items()]
    return "\n".join(lines)


def command(
    file: Annotated[Path, typer.Argument(metavar="CHAIN", help="Option quotes; - for standard input.")],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="mixture or ssvi, which have no arbitrage; or a smoother: kernel, local-linear, "
            "local-quadratic or price-kernel.",
        ),
    ] = "mixture",
    bandwidth: Annotated[
        str | None, typer.Option(metavar="K,YEARS", help="A smoother's, in log-moneyness and years.")
    ] = None,
    as_of: Annotated[str | None, typer.Option(metavar="TIME", help="When the chain was quoted.")] = None,
    rate: Annotated[float | None, typer.Option(metavar="R", help="The interest rate, like 0.05.")] = None,
    spot: Annotated[
        float | None, typer.Option(metavar="S", help="For where parity gives no forward.")
    ] = None,
    columns: Annotated[str, typer.Option(metavar="ROLE=NAME,...", help="Like strike=K,days=3.")] = "",
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="Of times that name none.")] = None,
    time_format: Annotated[str | None, typer.Option(metavar="FORMAT", help="Like dmy, mdy or ms.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The file's, if not Unicode.")] = None,
    symbol: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Set the service's forecasts for this beside the chain."),
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    plot: Plot = None,
    as_json: AsJson = False,
    out: TextOut = None,
) -> None:
    """Fit a volatility surface with no arbitrage to a chain of option quotes."""
    from tickvol.sources.chains import read_chain
    from tickvol_kernels import fit_surface, plot_surface

    check_outputs([file], out, plot)
    if rate is not None and not abs(rate) <= 1:
        raise TickvolError(f"--rate is a fraction, like 0.05, not {rate:g}")
    if spot is not None and not 0 < spot < math.inf:
        raise TickvolError(f"--spot must be a positive number, not {spot:g}")
    options = FileOptions(timezone=timezone, time_format=time_format, decimal=decimal, encoding=encoding)
    widths = None if bandwidth is None else _bandwidth(bandwidth)
    chain = read_chain(
        file, parse_columns(columns), options, _moment(as_of, timezone) if as_of else None, say
    )
    flags = {name: value for name, value in {"rate": rate, "spot": spot}.items() if value is not None}
    quotes: dict[str, Any] = chain.columns | flags
    with kernel_errors(), progress("Fitting", None):
        surface = fit_surface(**quotes, method=method, bandwidth=widths)
    report = {"as_of_ns": chain.as_of_ns, **surface.to_dict()}
    if symbol is not None:
        _add_forecasts(report, url, token, symbol)
    elif url != DEFAULT_URL:
        say("the service is not asked for forecasts without --symbol")
    report["notes"] = list(dict.fromkeys(report["notes"]))
    for note in report["notes"]:
        say(note)
    write_report(report if as_json else _text(report), out)
    if plot:
        save_plot(plot_surface(surface), plot)

import datetime
import json

import numpy as np
import polars as pl
import pytest
from pytest import approx

from tests.support.cli import tickvol
from tests.support.options import assert_no_arbitrage, heston_chain
from tests.support.service import Service
from tests.support.trades import walk
from tickvol.client import Client
from tickvol.core.file_options import FileOptions
from tickvol.sources.chains import read_chain
from tickvol_kernels import fit_surface

TERMS = ("--forward", 100, "--strike", 100, "--years", 1)
HESTON = [f"--set={each}" for each in ("v=0.0175", "kappa=1.5768", "theta=0.0398", "sigma=0.5751")]
DAYS = (14, 28, 35)


def report(*arguments):
    finished = tickvol(*arguments, "--json")
    assert finished.status == 0, finished.err
    return json.loads(finished.out)


def test_price():
    found = report("price", "--model", "heston", *TERMS, *HESTON, "--set", "rho=-0.5711")
    assert [found[name] for name in ("price", "implied_vol", "delta")] == approx(
        [5.785155, 0.1451396, 0.624916]
    )
    assert report("price", *TERMS, "--price", 7.965567455406, "--put")["implied_vol"] == approx(0.2)
    assert "7.965567455" in tickvol("price", *TERMS, "--set", "sigma=0.2").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--model", "heston", *HESTON], "needs a value for rho"),
        (["--model", "heston", *HESTON, "--set", "rho=2"], "rho must be"),
        (["--set", "vol=0.2"], "it takes sigma"),
        (["--set", "sigma=high"], "finite number"),
        (["--price", 101], "upper bound"),
        (["--set", "sigma=0.2", "--years", 0], "time to expiry"),
        (["--set", "sigma=0.2", "--spot", 100], "either --forward or --spot"),
    ],
)
def test_price_names_what_is_wrong(arguments, words):
    finished = tickvol("price", *TERMS, *arguments)
    assert finished.status == 1 and words in finished.err and finished.err.count("\n") == 1


def test_both_examples_of_the_vix_white_paper(real_data, tmp_path):
    lines = ["minutes,rate,strike,call_bid,call_ask,put_bid,put_ask"]
    for name, terms in {"near": "35924,0.0305%", "next": "46394,0.0286%"}.items():
        rows = (real_data / f"options/vix-paper-2014-{name}.tsv").read_text().splitlines()
        lines += [",".join([terms, *row.split()]) for row in rows]
    (tmp_path / "2014.csv").write_text("\n".join(lines) + "\n")
    for arguments, variances, index in [
        ([tmp_path / "2014.csv"], approx([0.01846292, 0.01882101], abs=1e-8), 0.136858),
        (
            [real_data / "options/vix-paper-2009.csv", "--rate", 0.0038],
            approx([0.472767, 0.366818]),
            0.612180,
        ),
    ]:
        found = report("surface", *arguments)
        assert [each["implied_variance"] / each["years"] for each in found["expiries"]] == variances
        assert found["index_30d"] == approx(index, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "first_days", "error", "inside"),
    [
        ("spx-2020-03-20", 2.99, 0.008, 0.97),
        ("spx-2024-01-05", 2.99, 0.002, 0.99),
        ("deribit-btc-2020-05-21", 0.36, 0.01, 0.97),
    ],
)
def test_real_chains_fit_closely_with_no_arbitrage(real_data, name, first_days, error, inside):
    chain = read_chain(real_data / f"options/{name}.csv", {}, FileOptions(), None, print)
    surface = fit_surface(**chain.columns)
    assert 365 * surface.expiries[0]["years"] == approx(first_days, abs=0.005)
    assert surface.rmse_vol < error and surface.inside_spread > inside and surface.arbitrage == []
    assert all(np.isfinite(each["local_vol"]).all() for each in surface.expiries)
    assert_no_arbitrage(surface)
    if name.startswith("deribit"):
        marks = pl.read_csv(real_data / f"options/{name}.csv")["mark_iv"].to_numpy() / 100
        fitted = surface.implied_vol(chain.columns["strike"], chain.columns["years"])
        assert np.median(np.abs(fitted - marks)) < 0.015


def layouts():
    """One chain, quoted at 16:00 in New York on 5 January 2024, in several forms."""
    rows = pl.DataFrame(heston_chain(DAYS)).with_columns(
        expiry=datetime.date(2024, 1, 5) + pl.duration(days=(365 * pl.col("years")).round()),
        type=pl.when("put").then(pl.lit("P")).otherwise(pl.lit("C")),
    )
    strike = (1_000 * pl.col("strike")).cast(int).cast(str).str.zfill(8)
    rows = rows.with_columns(
        option=pl.format("XSP{}{}{}", pl.col("expiry").dt.strftime("%y%m%d"), "type", strike)
    )
    wide = rows.filter(~pl.col("put")).join(rows.filter("put"), on=["years", "strike"])
    cboe = wide.select("expiry", "option", "bid", "ask", "strike", "option_right", "bid_right", "ask_right")
    dated = rows.select("expiry", "strike", "type", "bid", "ask", quote_date=pl.lit("2024-01-05"))
    return {
        "plain": rows.select("years", "strike", "put", "bid", "ask").write_csv(),
        "dated": dated.write_csv(separator=";", decimal_comma=True),
        "json": rows.select("option", "bid", "ask", timestamp=pl.lit("2024-01-05T21:00Z")).write_json(),
        "cboe": '\nMINI SPX,Last: 100\n"Date: January 5, 2024 at 4:00 PM EST",Bid: 99\n'
        "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask\n" + cboe.write_csv(include_header=False),
    }


@pytest.fixture
def chain(tmp_path):
    (tmp_path / "chain.csv").write_text(layouts()["plain"])
    return tmp_path / "chain.csv"


@pytest.mark.parametrize("layout", ["plain", "dated", "json", "cboe"])
def test_every_layout_gives_the_same_surface(layout, tmp_path):
    (tmp_path / "chain").write_text(layouts()[layout])
    found, expected = report("surface", tmp_path / "chain"), fit_surface(**heston_chain(DAYS))
    for name in "years", "forward", "atm_vol":
        assert [each[name] for each in found["expiries"]] == approx([e[name] for e in expected.expiries])
    assert found["index_30d"] == approx(expected.index_30d) and found["arbitrage"] == []


def test_the_exchanges_json_answers_are_unwrapped(tmp_path):
    expected = [each["atm_vol"] for each in fit_surface(**heston_chain(DAYS)).expiries]
    options = json.loads(layouts()["json"])
    about = dict.fromkeys(["symbol", "bid", "ask", "open", "high", "low", "close"], 1)
    rows = pl.DataFrame(heston_chain(DAYS)).with_columns(forward=100 * (0.03 * pl.col("years")).exp())
    today = datetime.date(2024, 1, 5)
    coins = [
        {
            "instrument_name": f"ETH-{today + datetime.timedelta(round(365 * years)):%d%b%y}"
            f"-{strike:g}-{'CP'[put]}".replace(".", "d"),
            "creation_timestamp": 1_704_441_600_000,  # 08:00 UTC on that day.
            "underlying_price": forward,
            "bid_price": bid * np.exp(0.05 * years) / forward or None,
            "ask_price": ask * np.exp(0.05 * years) / forward,
        }
        for years, strike, put, bid, ask, forward in rows.rows()
    ]
    for answer in {"data": {"options": options, **about}}, {"result": coins, **about}:
        (tmp_path / "chain.json").write_text(json.dumps(answer, indent=1))
        found = report("surface", tmp_path / "chain.json")
        assert [each["atm_vol"] for each in found["expiries"]] == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("strike,type,bid,ask\n100,C,1,2\n", "no column gives the expiry"),
        ("expiry,strike,type,bid,ask\n2024-03-15,100,C,1,2\n", "--as-of"),
        ("days,strike,bid,ask\n30,100,1,2\n", "call or put"),
        ("days,strike,type,bid,ask\n30,100,C,3,2\n", "bid above ask: 1"),
        ("days,strike,type,bid,ask,rate\n30,100,C,1,2,5.2\n", "as a fraction"),
        ("option,bid,ask\nSPY240119C00470000,1,2\nQQQ240119C00400000,1,2\n", "one underlying"),
        ("", "no quotes"),
    ],
)
def test_surface_names_what_is_wrong(text, words, tmp_path):
    (tmp_path / "chain.csv").write_text(text)
    finished = tickvol("surface", tmp_path / "chain.csv")
    assert finished.status == 1 and words in finished.err and finished.err.count("\n") == 1


def test_a_smoother_reports_its_arbitrage_and_is_drawn(chain, tmp_path):
    flags = ("--method", "kernel", "--bandwidth", "0.005,0.01", "--plot", tmp_path / "surface.png")
    finished = tickvol("surface", chain, *flags)
    assert "Arbitrage     butterfly" in finished.out
    assert (tmp_path / "surface.png").read_bytes().startswith(b"\x89PNG")


def test_forecasts_stand_beside_the_expiries_that_they_reach(tmp_path):
    pl.DataFrame(heston_chain((0.5, 60), half_spread=0)).write_csv(tmp_path / "chain.csv")
    with Service(tmp_path) as service, Client(service.url, timeout=60) as client:
        with client.publisher() as publisher:
            publisher.send(walk("X", 20_000))
        service.wait_for_ticks("X", 20_000)
        found = report("surface", tmp_path / "chain.csv", "--url", service.url, "--symbol", "X")
        near, far = found["expiries"]
        assert near["forecast_variance"] == approx(client.forecast("X", "12h").variance, rel=1e-3)
        assert near["forecast_vol"] == approx(np.sqrt(near["forecast_variance"] * 730))
        assert far["forecast_variance"] is None and any("reaches 60.0 days" in n for n in found["notes"])
        unknown = tickvol("surface", tmp_path / "chain.csv", "--url", service.url, "--symbol", "Y")
        assert unknown.status == 1 and "Y" in unknown.err

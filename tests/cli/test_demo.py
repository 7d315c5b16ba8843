import re
import time

import httpx
import numpy as np
import pytest

from tests.support.output import Printer
from tests.support.service import COMPILE_SECONDS, Service, wait_until
from tickvol.client import Client, Estimate, Event
from tickvol.sources.simulated import LISTINGS

SYMBOLS = [listing.symbol for listing in LISTINGS]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    (temporary := folder / "tmp").mkdir()
    # The settings of a real service, which the demo must keep away from.
    real = {"TICKVOL_DATA_DIR": str(folder / "real"), "TICKVOL_REDIS": f"unix://{folder}/real.sock"}
    env = real | {"TICKVOL_READ_TOKENS": "reader", "TMPDIR": str(temporary)}
    with Printer(folder, *Service.program, "demo", "--port", 0, env=env) as demo:
        announced = r"live at (http://127\.0\.0\.1:\d+)/ on a simulated market"
        demo.url = demo.wait_for(lambda text: re.search(announced, text), COMPILE_SECONDS)[1]
        demo.folder = folder
        yield demo


@pytest.fixture
def client(demo):
    with Client(demo.url, token="reader", timeout=60) as client:
        yield client


def truth(demo, symbol, token="reader", **query):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.get(
        f"{demo.url}/v1/demo/truth/{symbol}", params=query, headers=headers, trust_env=False, timeout=60
    )


def test_estimates_are_live_from_the_start_and_keep_moving(client):
    estimates = client.estimates()
    assert [(each.symbol, each.status) for each in estimates] == [(symbol, "live") for symbol in SYMBOLS]
    assert all(each.vol_30d and each.usual_vol for each in estimates)
    now_ns = time.time_ns()
    wait_until(
        lambda: (latest := client.estimate("sim:COIN")).ts_ns > now_ns and latest.vol != estimates[0].vol
    )
    assert not any(report.late for report in client.instruments())


@pytest.mark.parametrize("symbol", SYMBOLS)
def test_estimates_follow_the_true_volatility(demo, client, symbol):
    recent = client.history(symbol, start=time.time_ns() - 7_000 * 10**9, limit=10_000)
    history = [each for each in recent if isinstance(each, Estimate)]
    ts_ns, vol = np.array([(each.ts_ns, each.vol) for each in history[len(history) // 10 :]]).T
    true = truth(demo, symbol, seconds=7_200).json()
    assert true["simulated"] is True
    error = np.log(vol / np.interp(ts_ns, true["ts_ns"], true["vol"]))
    assert np.median(np.abs(error)) < (0.35 if symbol == "sim:THIN" else 0.2)


def test_its_book_is_live_and_its_hedge_lowers_the_risk(client):
    assert client.risk("sim:hedged").status == "live"
    positions = client.portfolios()["sim:hedged"]
    unhedged = client.what_if("sim:hedged", positions | {"sim:INDEX": 0})
    assert client.risk("sim:hedged").value_at_risk["0.99"] < 0.8 * unhedged.value_at_risk["0.99"]


def test_its_jumps_and_bad_prints_are_reported(client):
    kinds = {each.kind for each in client.history("sim:COIN", last=10_000) if isinstance(each, Event)}
    assert {"jump", "outlier"} <= kinds


def test_the_truth_needs_a_token_a_simulated_symbol_and_a_span_that_it_has(demo):
    assert len(truth(demo, "sim:FX", seconds=10).json()["vol"]) == 10
    assert truth(demo, "sim:FX", token="wrong").status_code == 401
    assert truth(demo, "SPY").status_code == 404
    assert truth(demo, "sim:FX", seconds=7_201).status_code == 422


def test_ctrl_c_leaves_nothing_behind(demo):
    assert list((demo.folder / "tmp").iterdir())
    assert demo.interrupt() == 0
    assert "Traceback" not in demo.log()
    assert not list((demo.folder / "tmp").iterdir())
    assert not (demo.folder / "real").exists()

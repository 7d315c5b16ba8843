"""Compares what this version gives with what a release gave."""

import numpy as np
import pytest

_BAR = ("symbol", "epoch", "ts_ns", "status", "last_trade_ts_ns", "price", "log_return", "seconds_per_year")


def assert_holds(found, known, tolerance, where=""):
    """Everything known must be found. A later version may add fields."""
    if isinstance(known, dict):
        for key, value in known.items():
            assert_holds(found[key], value, tolerance, f"{where}/{key}")
    elif isinstance(known, list):
        assert len(found) == len(known), where
        for index, pair in enumerate(zip(found, known, strict=True)):
            assert_holds(*pair, tolerance, f"{where}/{index}")
    else:
        assert found == (pytest.approx(known, rel=tolerance, abs=0) if isinstance(known, float) else known), (
            where
        )


def assert_carries_on(found, known):
    """The numbering and the bars are the release's, every field is still there, and the level is near."""
    assert [each["seq"] for each in found] == list(range(known[0]["seq"], known[0]["seq"] + len(found)))
    found, known = ([each for each in some if each["type"] == "estimate"] for some in (found, known))
    assert_holds(found, [{name: each[name] for name in _BAR} for each in known], 1e-9)
    pairs = [(ours, theirs) for ours, theirs in zip(found, known, strict=True) if theirs["vol"]]
    assert all(ours.keys() >= theirs.keys() for ours, theirs in pairs)
    assert np.median([abs(np.log(ours["vol"] / theirs["vol"])) for ours, theirs in pairs]) < 0.12
    for name, figures in known[-1]["filters"].items():
        assert found[-1]["filters"][name].keys() >= figures.keys()
        ratios = [ours["filters"][name]["vol"] / theirs["filters"][name]["vol"] for ours, theirs in pairs]
        assert np.median(np.abs(np.log(ratios))) < 0.2, name

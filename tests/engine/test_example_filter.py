"""The filter that docs/contributing.md writes, added as that page says, keeps the live filters' contract."""

import re
from pathlib import Path

import pytest

from tests.engine import test_live_filters as contract
from tests.engine.test_live_filters import calm  # noqa: F401
from tickvol_kernels.live import filters

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()


@pytest.fixture
def name(tmp_path, monkeypatch):
    name, module, attribute = re.search(r'"(\w+)": \("(\w+)", "(\w+)"\)', PAGE).groups()
    (tmp_path / f"{module}.py").write_text(re.search(r"```py\n(.*?)```", PAGE, re.DOTALL)[1])
    monkeypatch.setattr(filters, "__path__", [*filters.__path__, str(tmp_path)])
    monkeypatch.setitem(filters.LIVE_FILTERS, name, (module, attribute))
    return name


def test_it_keeps_the_contract(calm, name):  # noqa: F811
    contract.test_it_finds_the_level_and_can_be_the_headline(calm, name)
    contract.test_batches_restores_and_neighbours_change_nothing_and_memory_is_constant(calm, name)
    contract.test_it_leaves_other_instruments_and_the_headline_alone(calm, name)
    contract.test_it_survives_bad_prints_a_still_price_and_wild_ones(calm, name, "ticks:3")
    contract.test_it_survives_a_long_gap(calm, name, 3)
    contract.test_it_can_be_switched_on_and_off_and_follows_a_change_of_clock(calm, name)

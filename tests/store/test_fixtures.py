"""Data folders written by each release. A failure here means that users could not upgrade."""

import json
import tarfile

import pytest

from tests.store.make_fixture import FIXTURES, carry_on
from tests.support.released import assert_carries_on, assert_holds
from tests.support.service import Service


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("*.tar.xz")))
def test_a_release_s_data_folder_is_served_and_carried_on_as_that_release_did(tmp_path, name):
    with tarfile.open(FIXTURES / name) as archive:
        archive.extractall(tmp_path, filter="data")
    facts = json.loads((tmp_path / "facts.json").read_text())
    with Service(tmp_path, config=facts["config"]) as service:
        served = carry_on(service, facts["further"])
        assert "tickvol_store_losses_total 0" in service.http.get("/metrics").text
        assert "ERROR" not in service.log()
    assert_holds(served["before"], facts["served"]["before"], 0)
    for symbol, known in facts["served"]["after"].items():
        stored, found = len(served["before"][symbol]["messages"]), served["after"][symbol]
        assert found["messages"][:stored] == served["before"][symbol]["messages"]
        assert_carries_on(found["messages"][stored:], known.pop("messages")[stored:])
        del known["last_seq"]  # The method may raise other events.
    assert_holds(served, facts["served"], 0)

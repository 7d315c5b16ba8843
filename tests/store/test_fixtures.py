"""Data folders written by each release. A failure here means that users could not upgrade."""

import json
import tarfile

import pytest

from tests.store.make_fixture import FIXTURES, carry_on
from tests.support.service import Service

ROUNDING = 1e-6  # Relative. Processors differ in their vector widths and fused operations.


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
    assert_holds(served, facts["served"], ROUNDING)

import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def goldens(tmp_path_factory):
    """The folder of what release 0.1.0 made of simulated ticks."""
    folder = tmp_path_factory.mktemp("goldens")
    with tarfile.open(Path(__file__).with_name("goldens-0.1.0.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder

import json
import tarfile
from pathlib import Path

import llvmlite.binding
import pytest


@pytest.fixture(scope="session")
def goldens(tmp_path_factory):
    """The folder of what release 0.1.0 made of simulated ticks."""
    folder = tmp_path_factory.mktemp("goldens")
    with tarfile.open(Path(__file__).with_name("goldens-0.1.0.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="session")
def tolerance(goldens):
    """Relative: none on the kind of processor that made the goldens, and rounding on any other."""
    same = json.loads((goldens / "processor.json").read_text()) == llvmlite.binding.get_host_cpu_name()
    return 0 if same else 1e-6

"""The built wheel, outside the checkout: read-only, with no home folder, and not as root."""

import contextlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.support.in_process import market
from tests.support.service import Service, wait_until
from tests.support.traffic import Listener, Sender
from tests.system.faults import CONFIG
from tickvol.engine import warm_up
from tickvol_kernels.numerics.jit import _cache_root

NOBODY = {"user": 65_534, "group": 65_534, "extra_groups": []} if os.geteuid() == 0 else {}


@pytest.fixture(scope="module")
def site():
    """Not under tmp_path, which another user cannot enter."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        build = [sys.executable, "-m", "uv", "build", "--quiet", "--wheel", "--out-dir", folder]
        subprocess.run(build, cwd=Path(__file__).parents[2], check=True)
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder / "install")
        subprocess.run(["chmod", "-R", "a=rX", folder / "install"], check=True)
        yield folder


def python():
    """The one that runs the tests may be in root's home."""
    for program in (sys.executable, "/usr/bin/python{}.{}".format(*sys.version_info)):
        with contextlib.suppress(OSError):
            subprocess.run([program, "-S", "-c", ""], cwd="/", check=True, **NOBODY)
            return program
    pytest.skip("no Python of this version is open to other users")


def installed(site, name, **settings):
    (folder := site / name).mkdir()
    folder.chmod(0o777)
    # With -S, the editable install's pointer to the checkout is not read.
    path = os.pathsep.join([str(site / "install"), sysconfig.get_path("purelib")])
    env = {"PYTHONPATH": path, "HOME": "/nonexistent", "XDG_CACHE_HOME": "", "TMPDIR": str(folder)}
    service = Service(folder, config=CONFIG, env=env, **settings)
    service.program = (python(), "-S", "-m", "tickvol")
    return service


def test_a_first_start_takes_ticks_but_is_not_ready_while_it_compiles_and_can_be_stopped(site):
    service = installed(site, "cold", cache_dir="")
    service.start(ready=False, **NOBODY)
    try:
        wait_until(lambda: service.ready() or "Preparing" in service.log())
        assert "compiling" in service.http.get("/readyz").text
        assert service.http.post("/v1/ticks", json={"symbol": "A", "ts": 1.6e9, "price": 1}).json()[
            "accepted"
        ]
    finally:
        assert service.stop() == 0
    assert not (service.data_dir / "store.pid").exists()


def test_it_serves_with_a_cache_of_kernels_that_it_cannot_write(site):
    warm_up()
    cache = shutil.copytree(_cache_root(), site / "cache", ignore=shutil.ignore_patterns("*.tmp*"))
    subprocess.run(["chmod", "-R", "a=rX", cache], check=True)
    service = installed(site, "warm", cache_dir=cache)
    try:
        service.start(**NOBODY)
        with (
            Listener([service], "A") as listener,
            Sender([service], "p", market("A", 200), 100, 1e6) as sender,
        ):
            listener.expect(sender.finish())
    finally:
        assert service.stop() == 0

"""From starting `tickvol serve` to /readyz answering, with an empty kernel cache and then with that one."""

import time

from benchmarks.service.servers import Row, scratch, started


def measure(_scale):
    with scratch() as cache:
        for what, target in (("compiling the kernels", "60 s"), ("kernels cached", "5 s")):
            start = time.perf_counter()
            with started(cache_dir=cache):
                yield Row(f"Ready to serve, {what}, s", "", f"{time.perf_counter() - start:.1f}", "", target)

"""Measures the service beside its baselines, in one run, and prints a table. Linux only."""

import argparse

from benchmarks.service import fan_out, ingest, instruments, latency, portfolio, rest, start_up
from benchmarks.service.servers import Row

PARTS = {
    part.__name__.rpartition(".")[2]: part
    for part in (ingest, latency, rest, fan_out, instruments, portfolio, start_up)
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.service", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default, all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the length of each run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    print("|", " | ".join(name.capitalize() for name in Row._fields), "|")
    print("|---|--:|--:|--:|---|---|")
    for name in arguments.parts or PARTS:
        for row in PARTS[name].measure(arguments.scale):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()

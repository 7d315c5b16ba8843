"""Ticks stored, filtered and published, for 200 symbols, beside a websocket that only decodes them."""

from benchmarks.service.links import ESTIMATE, Drain, frame, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import Baseline, Row, Stopwatch, started


def decoding(frames):
    with started(Baseline) as server, websocket(server.port, "/decode") as link, Stopwatch(server) as watch:
        for data in frames:
            link.sendall(data)
        link.sendall(frame("[]"))
        link.recv(16)
    return watch


def serving(make_frames, count):
    """After five minutes of trades, so that every instrument is live, and with one subscriber to it all."""
    market = Market(200)
    with started() as service:
        market.pour(service, market.binary_frames(200 * 20 * 300))
        frames = make_frames(market, count)
        with Drain([websocket(service.port, "/v1/feed?symbols=*&mode=all")], ESTIMATE) as subscriber:
            watch = market.pour(service, frames)
    return frames, watch, subscriber.count


def measure(scale):
    many, few = round(3_000 * scale) * 1_000, round(600 * scale) * 1_000
    for what, make_frames, count, target in (
        ("JSON frames of 1,000", Market.json_frames, many, "at least 0.33; aim 0.5"),
        ("Binary frames of 1,000", Market.binary_frames, many, "none"),
        ("One JSON tick a frame", Market.lone_frames, few, "at least 0.33"),
    ):
        frames, ours, estimates = serving(make_frames, count)
        if make_frames is not Market.binary_frames:  # Those are set beside the same ticks as JSON.
            theirs = decoding(frames)
        yield Row(
            f"{what}, ticks/s",
            f"{count / theirs.seconds:,.0f}",
            f"{count / ours.seconds:,.0f}",
            f"{theirs.seconds / ours.seconds:.2f}",
            target,
            f"CPU a tick, store included: {ours.cpu / count * 1e6:.2f} µs against "
            f"{theirs.cpu / count * 1e6:.2f}; {count / estimates:.0f} ticks an estimate",
        )

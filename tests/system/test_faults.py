"""A short fault run, and proof that its checks can fail."""

import contextlib
import os
import random
import shutil
import signal
from types import SimpleNamespace

import pytest

from tests.support.service import wait_until
from tests.system.faults import load, oracle, rounds, sites
from tests.system.faults.checks import Exposure, Mismatch, check_stream


@pytest.mark.parametrize(
    ("deployment", "faults"),
    [
        ("embedded", ["kill service", "kill embedded store", "freeze service", "cut client mid-request"]),
        (
            "split",
            [
                *("kill API", "kill worker", "kill store", "freeze worker past a lease", "freeze store"),
                *("cut store before the reply", "cut command before the reply", "delay client connections"),
            ],
        ),
    ],
)
def test_faults_change_no_message(tmp_path, deployment, faults):
    """The split roles use the system's own redis-server, where there is one."""
    binary = shutil.which("redis-server")
    tally = rounds.run(tmp_path, deployment, len(faults), seed=1, binary=binary, only=faults, light=True)
    assert tally.faults.total() == len(faults)
    assert tally.load["messages"]
    if deployment == "split":  # Four quick faults can be over before the rarer kinds of load come up.
        assert all(tally.load[name] for name in ("risk messages", "late", "duplicates", "outliers"))


def test_an_embedded_store_that_dies_unasked_fails_the_run_though_it_is_started_again(tmp_path):
    with contextlib.ExitStack() as stack:
        site = sites.Embedded(stack, tmp_path, random.Random(1), "", None)
        site.check_alive()
        os.kill(first := site.apis[0].store_pid(), signal.SIGKILL)
        wait_until(lambda: site.stores[0].named_pid() not in (first, None))
        with pytest.raises(AssertionError, match="died unasked"):
            site.check_alive()


def feed(messages, epoch):
    return [message | {"epoch": epoch, "seq": seq} for seq, message in enumerate(messages, 1)]


def reset(epoch):
    return [{"type": "reset", "epoch": epoch}]


@pytest.fixture(scope="module")
def case():
    """One symbol's 60 frames with a DELETE among them, and what a faultless service makes of them."""
    stream = load.Stream(
        "one", 1, width=1, sizes=(8, 8), pause=None, clocks=["trade"], filters=[], tick_seconds=0.05
    )
    steps = [stream.frame() for _ in range(60)]
    symbol = steps[0].symbols[0]
    steps.insert(10, load.Delete(symbol))
    expected = oracle.undisturbed(stream.tables, steps)

    def check(messages, counts=expected.counts, exposed=None):
        exposures = [Exposure({symbol}, exposed)] if exposed else []
        return check_stream(stream.tables, steps, expected, {symbol: messages}, counts, exposures)

    def outcome(steps):
        result = oracle.undisturbed(stream.tables, steps)
        return result.lives[symbol][-1], result.counts

    deleted, kept = expected.lives[symbol]
    start = feed(deleted, "a") + reset("b")
    return SimpleNamespace(**locals())


def test_the_check_passes_an_exact_feed_and_one_cut_short_by_a_delete(case):
    assert not case.check(case.start + feed(case.kept, "b"))
    assert not case.check(feed(case.deleted[:5], "a") + reset("b") + feed(case.kept, "b"))


def nudged(messages, index):
    return [
        *messages[:index],
        messages[index] | {"ts_ns": messages[index]["ts_ns"] + 1},
        *messages[index + 1 :],
    ]


SPOILERS = {
    "dropped": lambda m: m[:-9] + m[-8:],
    "the last dropped": lambda m: m[:-1],
    "repeated": lambda m: m[:-8] + m[-9:],
    "swapped": lambda m: [*m[:-2], m[-1], m[-2]],
    "changed": lambda m: nudged(m, len(m) - 9),
    "changed before the delete": lambda m: nudged(m, 3),
    "one too many": lambda m: [*m, m[-1] | {"seq": m[-1]["seq"] + 1}],
    "no reset": lambda m: [each for each in m if each["type"] != "reset"],
    "a needless reset": lambda m: m + reset("c"),
    "reported lost": lambda m: [*m, {"type": "lost"}],
    "nothing": lambda _: [],
}


@pytest.mark.parametrize("exposed", [None, range(29, 34)])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_the_check_fails_a_spoilt_feed_even_after_a_failover(case, spoiler, exposed):
    with pytest.raises(Mismatch):
        case.check(SPOILERS[spoiler](case.start + feed(case.kept, "b")), exposed=exposed)


@pytest.mark.parametrize("name", oracle.COUNTS)
def test_the_check_fails_a_wrong_count(case, name):
    counts = case.expected.counts[case.symbol]
    with pytest.raises(Mismatch, match="counts"):
        case.check(case.start + feed(case.kept, "b"), {case.symbol: counts | {name: counts[name] + 1}})


def test_a_loss_passes_only_if_a_failover_could_cause_it_and_it_is_reported_and_all_else_is_exact(case):
    survived, counts = case.outcome(case.steps[:30] + case.steps[33:])
    published, stored = len(case.outcome(case.steps[:32])[0]), len(case.outcome(case.steps[:30])[0])
    reported = case.start + feed(case.kept[:published], "b") + reset("c") + feed(survived[stored - 1 :], "c")
    lost = sum(len(frame.valid) for frame in case.steps[30:33])
    assert case.check(reported, counts, range(29, 34))["ticks lost by failovers"] == lost
    for messages, exposed in [
        (reported, None),
        (reported, range(31, 36)),
        (reported[:-1], range(29, 34)),
        (nudged(reported, len(reported) - 9), range(29, 34)),
        (nudged(reported, len(case.start) + 3), range(29, 34)),
        (case.start + feed(survived, "b"), range(29, 34)),
    ]:
        with pytest.raises(Mismatch):
            case.check(messages, counts, exposed)


def test_a_late_copy_of_a_command_in_doubt_leaves_the_expectation_exact():
    stream = load.streams(3, ["garch"])[1]
    steps, copies = [], []
    for _ in range(20):
        steps += [stream.frame(), command := stream.command()]
        stream.doubt(command)
        copies.append(command)
    assert {type(command) for command in copies} == {load.Put, load.Delete}
    ending = [stream.frame() for _ in range(10)]
    late = oracle.undisturbed(stream.tables, steps + copies + ending)
    assert late == oracle.undisturbed(stream.tables, steps + ending)

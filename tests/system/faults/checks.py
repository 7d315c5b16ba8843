"""Compares what a service published and counted with what an undisturbed engine does."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tests.system.faults import oracle


class Mismatch(AssertionError):
    pass


@dataclass
class Exposure:
    """One partition's symbols in a stream, and the frames that a failover was allowed to lose."""

    symbols: set[str]
    steps: range


def check_stream(tables, steps, expected, received, counts, exposures=()):
    """Raises Mismatch unless all is exact, but for losses within `exposures` that new epochs reported.

    `received` holds each symbol's feed and `counts` each instrument's. Returns a tally of those losses.
    """
    faults, tally = {}, Counter()
    for symbol in sorted({*expected.lives, *received, *counts}):
        try:
            _check_counts(symbol, counts, expected)
            _check_lives(symbol, _epochs(symbol, received.get(symbol, [])), expected.lives.get(symbol, [[]]))
        except Mismatch as fault:
            faults[symbol] = fault
    for exposure in exposures:
        if hit := exposure.symbols & faults.keys() & expected.counts.keys():
            tally["ticks lost by failovers"] += _check_loss(
                tables, steps, expected, received, counts, Exposure(hit, exposure.steps)
            )
            tally["instruments given new epochs"] += len(hit)
            faults = {symbol: fault for symbol, fault in faults.items() if symbol not in hit}
    if faults:
        raise Mismatch(f"{len(faults)} symbols differ. {next(iter(faults.values()))}")
    return tally


def _check_counts(symbol, counts, expected):
    if counts.get(symbol) != expected.counts.get(symbol):
        raise Mismatch(f"{symbol} has the counts {counts.get(symbol)}, not {expected.counts.get(symbol)}")


def _epochs(symbol, feed, *, exposed=False):
    """A list of messages for each epoch, once it is sure that each was announced and is numbered from 1."""
    epochs, current, announced = [[]], None, False
    for message in feed:
        if message["type"] == "lost":
            raise Mismatch(f"{symbol} was sent {message}, though history is never trimmed")
        if message["epoch"] != current:
            if current is not None and not announced and message["type"] != "reset":
                raise Mismatch(f"{symbol} changed its epoch with no reset")
            if epochs[-1] or message["type"] == "reset":
                epochs.append([])
            current = message["epoch"]
        elif message["type"] == "reset" and epochs[-1]:
            if not exposed:
                raise Mismatch(f"{symbol} was reset to the epoch that it already had")
            epochs[-1] = []  # Its cursor was past the end of history, and the loss was not yet declared.
        if not (announced := message["type"] == "reset"):
            if message["seq"] != len(epochs[-1]) + 1:
                raise Mismatch(f"{symbol} was sent seq {message['seq']} after {len(epochs[-1])}")
            epochs[-1].append({key: value for key, value in message.items() if key != "epoch"})
    return epochs


def _check_lives(symbol, epochs, lives):
    """The last epoch must be whole. A DELETE drops history, so a subscriber may miss the end of others."""
    if len(epochs) > len(lives):
        raise Mismatch(f"{symbol} had {len(epochs)} epochs, with {len(lives) - 1} deletions")
    if epochs[-1] != lives[-1]:
        pairs = itertools.zip_longest(epochs[-1], lives[-1])
        got, wanted = next(pair for pair in pairs if pair[0] != pair[1])
        raise Mismatch(f"{symbol} was sent\n  {got}\nin place of\n  {wanted}")
    if not _begin(epochs[:-1], lives[:-1]):
        raise Mismatch(f"{symbol} was sent other messages than expected before a DELETE")


def _begin(epochs, lives):
    """Whether each epoch is the beginning of a life, in order."""
    remaining = iter(lives)
    return all(any(life[: len(epoch)] == epoch for life in remaining) for epoch in epochs)


def _check_loss(tables, steps, expected, received, counts, exposure):
    """Finds the one run of exposed frames whose loss explains all that was seen, and returns its ticks."""
    symbols = sorted(exposure.symbols)
    missing = [expected.counts[name]["ticks"] - counts.get(name, {}).get("ticks", 0) for name in symbols]
    totals = np.cumsum([[0] * len(symbols), *(_ticks(steps[i], symbols) for i in exposure.steps)], axis=0)
    # Frames with none of these symbols make no difference, so the runs that differ only by them are one.
    edges = np.unique(totals.sum(axis=1), return_index=True)[1]
    runs = itertools.combinations(edges, 2) if any(missing) else [(0, 0)]
    fault = Mismatch(f"{symbols[:5]} lack {missing[:5]} ticks, which no run of exposed frames explains")
    before = oracle.undisturbed(tables, steps[: exposure.steps.start], exposure.symbols).lives
    for first, stop in runs:
        if (totals[stop] - totals[first]).tolist() == missing:
            kept = steps[: exposure.steps.start + first] + steps[exposure.steps.start + stop :]
            survived = oracle.undisturbed(tables, kept, exposure.symbols)
            if any(counts.get(symbol) != survived.counts.get(symbol) for symbol in symbols):
                continue
            try:
                for symbol in symbols:
                    epochs = _epochs(symbol, received.get(symbol, []), exposed=True)
                    lives, silent = expected.lives[symbol], not before.get(symbol, [[]])[-1]
                    _check_renumbered(symbol, epochs, lives, survived.lives[symbol][-1], silent=silent)
                return sum(missing)
            except Mismatch as error:
                fault = error
    raise fault


def _ticks(frame, symbols):
    by_index = np.bincount(frame.valid["symbol"], minlength=len(frame.symbols)).tolist()
    by_name = dict(zip(frame.symbols, by_index, strict=True))
    return [by_name.get(symbol, 0) for symbol in symbols]


def _check_renumbered(symbol, epochs, lives, survived, *, silent):
    """A new epoch opens with the current estimate, and goes on from the state that the store kept.

    A symbol that was `silent` until the failover needs no reset, since no subscriber knew its epoch.
    """

    def unnumbered(messages):
        return [message | {"seq": 0} for message in messages]

    def before_loss(epoch):
        # Until the loss is noticed, the old epoch may go on from either state.
        return all(each in lives[-1][i : i + 1] + survived[i : i + 1] for i, each in enumerate(epoch))

    def after_loss(epoch, ends):
        rest = unnumbered(epoch[1:])
        return all(first in wanted for first in unnumbered(epoch[:1])) and any(
            wanted[end - len(rest) : end] == rest for end in ends
        )

    wanted = unnumbered(survived)
    splits = [
        i for i in range(len(epochs) - 1) if _begin(epochs[:i], lives[:-1]) and before_loss(epochs[i])
    ] + [i - 1 for i in range(len(epochs)) if silent and _begin(epochs[:i], lives[:-1])]
    if not splits:
        raise Mismatch(f"{symbol} differs from an undisturbed run, and no new epoch reports a loss")
    estimated = any(message["type"] == "estimate" for message in survived)
    if (
        not all(after_loss(epoch, range(len(wanted) + 1)) for epoch in epochs[max(splits) + 1 : -1])
        or not after_loss(epochs[-1], [len(wanted)])
        or (estimated and not epochs[-1])
        or (len(epochs[-1]) == 1 and not _is_current(unnumbered(epochs[-1])[0], wanted))
    ):
        raise Mismatch(f"{symbol} did not go on from the state that the store kept")


def _is_current(message, messages):
    return (
        message == messages[-1] or [message] == [each for each in messages if each["type"] == "estimate"][-1:]
    )

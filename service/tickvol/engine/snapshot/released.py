"""Reads format 1, which was the kernels' raw memory, and gives its fields to the stages that now own them.

`released.json` has that format's layouts. Both it and this file give version 1 of every stage, so a later
change belongs in that stage's own migrations.
"""

import functools
import json
from collections import defaultdict
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype

from tickvol.engine.snapshot.schema import fields_of
from tickvol_kernels.live.interface import Fields

_QUEUE_LENGTH = 32

# Five stages shared the record `tape`. These are its fields that kept their names, by their new records.
_TAPE = {
    "order": "ticks late latest_ns usual_gap early_run early_ns",
    "screen": "anchor price log_price usual_square usual_wait accepted accepted_ns changed_ns changes "
    "outliers held held_ns held_price held_move held_before grid_step grid_votes",
    "prices": "recent median path gain tracked tracking_gain d_tracked d_square roll usual_roll last_seen "
    "last_change",
    "noise": "pool_target pool_move pool_exposure pool_seconds pool_closed noise mean_square last_move "
    "noise_sum noise_weight observations pool_trades still",
    "bars": "clock bar_size clock_changed old_clock old_bar_size bars bars_since_change bar_trades "
    "bar_stamps bar_stamp_ns bar_end_ns last_end_ns fresh_trades reopening closed_ns last_stamp_ns last_path "
    "last_median last_log_price bar_jump closed_return mean_seconds mean_stamps",
}
# (part, field): (stage, field), or None for one that is no longer kept.
_MOVED: dict[tuple[str, str], tuple[str, str] | None] = {
    **{("tape", name): ("trades", f"{to}.{name}") for to, names in _TAPE.items() for name in names.split()},
    ("tape", "instrument"): None,
    ("tape", "without"): None,
    ("tape", "seq"): ("sequence", "seq"),
    ("tape", "waits"): ("trades", "order.gaps"),
    ("tape", "leaps"): ("trades", "order.waiting"),
    ("tape", "leap_ns"): ("trades", "order.waiting_ns"),
    ("tape", "leap_price"): ("trades", "order.waiting_price"),
    ("tape", "duplicates"): ("ids", "duplicates"),
    ("tape", "last_id"): ("ids", "last_id"),
    ("tape", "ids_vary"): ("ids", "varies"),
    ("tape", "id_doubt"): ("ids", "distrust"),
    ("tape", "fresh_ids"): ("ids", "fresh"),
    ("tape", "id_table"): ("ids", "table"),
    ("tape", "id_count"): ("ids", "count"),
    ("outlook", "broken"): None,
    ("outlook", "ladder"): ("forecast", "term_structure"),
    ("rungs", "doubt"): ("forecast", "horizons.covariance"),
    ("rungs", "lessons"): ("forecast", "horizons.effective_count"),
    ("gaussian.state", "doubt_in_learnt"): ("gaussian", "parameter_covariance"),
    **{
        (f"{name}.state", "doubt"): (name, "realised_variance")
        for name in ("gaussian", "particle", "gaussian-linear", "svl", "svlj")
    },
    **{(f"{name}.state", "watch"): (name, "cusum_state") for name in ("particle", "liu-west", "heston")},
}
# A part's fields go to this stage, under this prefix. Any other part is named after its stage.
_OWNERS = {"outlook": ("forecast", ""), "rungs": ("forecast", "horizons.")}


@functools.cache
def layouts() -> dict[str, tuple[np.dtype[Any], list[int]]]:
    """Each part's type and shape. A cloud's length depends on the settings, and is given as -1."""
    text = (files(__package__) / "released.json").read_text(encoding="utf-8")
    return {name: (descr_to_dtype(dtype), shape) for name, (dtype, shape) in json.loads(text).items()}


def read(parts: Mapping[str, memoryview]) -> dict[str, Fields]:
    """The fields of a snapshot's parts, by stage."""
    stages: defaultdict[str, Fields] = defaultdict(dict)
    for part, data in parts.items():
        dtype, shape = layouts()[part]
        name, _, suffix = part.partition(".")
        owner, prefix = _OWNERS.get(part, (name, ""))
        row = np.frombuffer(data, dtype).reshape(1, *shape)
        for field, values in fields_of(f"{name}:{suffix}" if dtype.names is None else name, row).items():
            if home := _MOVED.get((part, field), (owner, prefix + field)):
                queued = field.startswith("leap_")
                stages[home[0]][home[1]] = (
                    np.pad(values, (0, _QUEUE_LENGTH - len(values))) if queued else values
                )
    return stages

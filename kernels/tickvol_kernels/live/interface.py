"""What a stage is: the state that it owns, and how that is stored, started warm and described."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import Record

Fields = dict[str, NDArray[Any]]
"""One instrument's stored state by field name. A nested field's name is dotted, as in `screen.price`."""

WarmStart = Mapping[str, Any]
"""The keys of the instrument setting `start`, with None for those not given."""


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A stage keeps one record for each instrument, all zeros at first, and writes no other stage's.

    Snapshots are restored by field name, so a new field needs nothing more: it starts at zero. When a field's
    name, shape or meaning changes, raise `version` and add a migration.
    """

    state: np.dtype[Any]
    version: int = 1
    migrations: Mapping[int, Callable[[Fields], None]] = field(default_factory=dict)
    """By version, a function that changes that version's fields, in place, into the next one's."""
    start_warm: Callable[[Record, WarmStart], None] = lambda state, start: None
    """Sets up a new instrument's record from a warm start."""
    calibration: Callable[[Record], dict[str, Any]] = lambda state: {}
    """Gives this stage's keys of a warm start."""
    parameters: Callable[[Record, int], dict[str, float]] = lambda state, seconds_per_year: {}
    """Gives what it has learnt, under the names that users see, with NaN for what is unknown."""

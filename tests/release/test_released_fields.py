"""Snapshots are restored by name, so a field that is renamed without a migration would be lost in silence."""

import numpy as np

from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol.engine.snapshot import released, schema
from tickvol_kernels.live.filters import LIVE_FILTERS

DROPPED = {
    ("tape", "instrument"),
    ("tape", "without"),
    ("outlook", "broken"),
    ("gaussian.state", "fading_elapsed"),  # It marks a cache, which is computed again.
    ("gaussian.latest", "latest"),  # The Gaussian filter's state has the same figures.
}


def test_every_released_field_lands_in_a_present_one():
    engine = Engine()
    engine.configure("A", InstrumentSettings(filters=[name for name in LIVE_FILTERS if name != "particle"]))
    parts = engine._state.parts(engine._instruments[engine._rows["A"]])
    present = {
        (schema.owner_of(name), field)
        for name, part in parts.items()
        for field in schema.fields_of(name, part.row)
    }
    # Each released field is filled with a number of its own, and then looked for.
    stored, sources = {}, []
    for part, (dtype, shape) in released.layouts().items():
        row = np.zeros((1, *(16 if length < 0 else length for length in shape)), dtype)
        for field, values in schema.fields_of(
            part.replace(".", ":") if dtype.names is None else part, row
        ).items():
            sources.append((part, field))
            values[...] = len(sources)
        stored[part] = memoryview(row.tobytes())
    landed = set()
    for owner, fields in released.read(stored).items():
        if owner in parts:
            stage = parts[owner].stage
            for version in range(1, stage.version):
                fields = {name: values.copy() for name, values in fields.items()}
                stage.migrations[version](fields)
        landed |= {int(values.flat[0]) for name, values in fields.items() if (owner, name) in present}
    assert {source for mark, source in enumerate(sources, 1) if mark not in landed} == DROPPED

"""Copies a snapshot into an instrument's state, migrating each stage's fields to its present version."""

import zlib
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from tickvol.engine.snapshot import released, schema
from tickvol.engine.snapshot.envelope import Snapshot
from tickvol.engine.state import Part
from tickvol.errors import StateError
from tickvol_kernels.live.filters.interface import LiveFilter
from tickvol_kernels.live.interface import Fields, Stage


def fill(parts: Mapping[str, Part], snapshot: Snapshot) -> list[str]:
    """Fills zeroed parts, and returns the filters that could not be migrated and so must warm again.

    A field that was not stored stays zero, and one that is no longer known is dropped. Raises StateError if
    any other stage cannot be migrated.
    """
    try:
        if snapshot.schema == schema.describe(parts):
            for name, data in snapshot.parts.items():
                parts[name].row.reshape(-1).view(np.uint8)[:] = np.frombuffer(data, np.uint8)
            return []
        stored = _stored_fields(snapshot)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise StateError(f"the stored state is damaged: it does not match its schema ({error})") from None

    targets: defaultdict[str, Fields] = defaultdict(dict)
    for name, part in parts.items():
        targets[schema.owner_of(name)] |= schema.fields_of(name, part.row)
    warming = []
    for owner in sorted(targets.keys() & stored.keys()):
        try:
            _restore_stage(owner, parts[owner].stage, *stored[owner], targets[owner])
        except StateError:
            if not isinstance(parts[owner].stage, LiveFilter):
                raise
            warming.append(owner)
    return warming


def _stored_fields(snapshot: Snapshot) -> dict[str, tuple[int, Fields]]:
    """Each stage's version and fields."""
    if snapshot.format == 1:
        return {owner: (1, fields) for owner, fields in released.read(snapshot.parts).items()}
    stages: dict[str, tuple[int, Fields]] = {}
    for name, data in snapshot.parts.items():
        version, dtype, shape = schema.read(snapshot.schema)[name]
        _, fields = stages.setdefault(schema.owner_of(name), (version, {}))
        fields |= schema.fields_of(name, np.frombuffer(data, dtype).reshape(1, *shape))
    return stages


def _restore_stage(owner: str, stage: Stage, version: int, fields: Fields, targets: Fields) -> None:
    """Writes all of one stage's fields, or raises StateError and writes none."""
    what = f"the stored state of the stage {owner!r}"
    if version > stage.version:
        raise StateError(f"{what} has version {version}, from a newer tickvol; this reads {stage.version}")
    if version < stage.version:
        fields = {name: values.copy() for name, values in fields.items()}
    for old in range(version, stage.version):
        try:
            stage.migrations[old](fields)
        except (KeyError, ValueError) as error:
            raise StateError(f"{what} cannot be migrated from version {old}: {error!r}") from None
    shared = targets.keys() & fields.keys()
    if misfits := sorted(name for name in shared if np.shape(fields[name]) != targets[name].shape):
        raise StateError(f"{what} has {misfits[0]!r} in a shape that this tickvol does not expect")
    for name in shared:
        targets[name][...] = fields[name]

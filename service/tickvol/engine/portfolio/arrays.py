"""Packs arrays with their fields' names and types, so that a later version can read them by name."""

import math

import numpy as np
from msgspec import Struct

from tickvol.engine.state import Array


class Packed(Struct, array_like=True):
    """An array, a field at a time. A plain array has one field, with an empty name."""

    length: int
    fields: dict[str, tuple[str, tuple[int, ...], bytes]]
    """By name: its type, its shape within one element, and its bytes."""


def _columns(array: Array) -> dict[str, Array]:
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}


def pack(array: Array) -> Packed:
    columns = _columns(array).items()
    return Packed(len(array), {name: (c.dtype.str, c.shape[1:], c.tobytes()) for name, c in columns})


def fill(array: Array, packed: Packed) -> Array:
    """Copies into an array the stored fields that it has, and returns it. Its other fields are left alone.

    Raises ValueError if a field's shape has changed, which needs a migration.
    """
    for name, column in _columns(array).items():
        if name in packed.fields:
            kind, shape, data = packed.fields[name]
            if (packed.length, *shape) != column.shape or len(data) % max(math.prod(column.shape), 1):
                raise ValueError(f"the field {name!r} has another shape")
            column[...] = np.frombuffer(data, kind).reshape(column.shape)
    return array

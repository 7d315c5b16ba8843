"""Describes the parts of an instrument's state, and turns their bytes back into named fields.

A part is one array of a stage's. Its name is the stage's, and for a filter's plain arrays it has a suffix, as
in `particle:cloud`. The schema is JSON, compressed by zlib, with a PartSchema for each.
"""

import functools
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from tickvol.engine.state import Array, Part
from tickvol_kernels.live.interface import Fields


class PartSchema(msgspec.Struct, array_like=True):
    version: int  # its stage's
    dtype: Any  # as in the header of a .npy file
    shape: list[int]


def describe(parts: Mapping[str, Part]) -> bytes:
    return _encoded(
        tuple((name, stage.version, row.dtype, row.shape[1:]) for name, (stage, row) in parts.items())
    )


@functools.lru_cache(maxsize=256)
def _encoded(parts: tuple[tuple[str, int, np.dtype[Any], tuple[int, ...]], ...]) -> bytes:
    schemas = {
        name: PartSchema(version, dtype_to_descr(dtype), [*shape]) for name, version, dtype, shape in parts
    }
    return zlib.compress(msgspec.json.encode(schemas))


@functools.lru_cache(maxsize=256)
def read(schema: bytes) -> dict[str, tuple[int, np.dtype[Any], list[int]]]:
    """Each part's version, type and shape."""
    parts = msgspec.json.decode(zlib.decompress(schema), type=dict[str, PartSchema])
    return {name: (part.version, descr_to_dtype(part.dtype), part.shape) for name, part in parts.items()}


def owner_of(part: str) -> str:
    return part.partition(":")[0]


def fields_of(part: str, row: Array) -> Fields:
    """Views of one part's fields. `row` has a first axis of length one, and the views do not."""
    return {name: view.reshape(view.shape[1:]) for name, view in _leaves(part.partition(":")[2], row)}


def _leaves(name: str, array: Array) -> Iterator[tuple[str, Array]]:
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield from _leaves(f"{name}.{field}" if name else field, array[field])

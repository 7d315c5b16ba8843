"""An instrument's whole state as bytes, which describe themselves and are restored by field name.

envelope   the bytes of every version: header, parts and checksum
schema     how a part describes its fields
released   reads format 1, which had no schema
restoring  migrates stored fields, and copies them into a stage's state
"""

from tickvol.engine.snapshot.envelope import Snapshot, pack, unpack
from tickvol.engine.snapshot.restoring import fill

__all__ = ["Snapshot", "fill", "pack", "unpack"]

"""Small tick files, and what the reader makes of them."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from tickvol.sources.files import FileOptions, read_ticks


def ns(moment, fraction=0):
    """An ISO time with an offset, or in UTC, as nanoseconds."""
    return (
        int(datetime.fromisoformat(moment if moment[-6] in "+-" else f"{moment}Z").timestamp()) * 10**9
        + fraction
    )


@dataclass
class Reading:
    rows: list
    ids: list
    notes: str
    bad_rows: int
    table: pl.DataFrame

    @property
    def times(self):
        return [row[0] for row in self.rows]

    @property
    def symbols(self):
        return [row[1] for row in self.rows]

    @property
    def prices(self):
        return [row[2] for row in self.rows]


def read(*paths, **options):
    notes = []
    with read_ticks(paths, FileOptions(**options), notes.append, exact=True) as ticks:
        table = pl.concat(ticks.frames())
        ids = [each for batch in ticks for each in batch.records["id"].tolist()]
        assert len(ticks) == len(table)
        return Reading(table[:, :4].rows(), ids, "\n".join(notes), ticks.bad_rows, table)


def saved(folder, content, name="ticks.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path

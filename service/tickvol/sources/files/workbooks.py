"""Excel and OpenDocument workbooks. A sheet becomes tab-separated text, and is then read as any table is."""

import io
from dataclasses import replace

from python_calamine import CalamineError, CalamineWorkbook

from tickvol.errors import TickvolError
from tickvol.sources.files.streams import Stream

_LEADING_ROWS = 50  # Chosen: a sheet with data has two rows of numbers among these.


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "'").split())
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _has_data(workbook: CalamineWorkbook, name: str) -> bool:
    rows = workbook.get_sheet_by_name(name).to_python(nrows=_LEADING_ROWS)
    return sum(any(_text(cell).lstrip("-$")[:1].isdigit() for cell in row) for row in rows) > 1


def _sheet_name(label: str, workbook: CalamineWorkbook, wanted: str | None) -> str:
    sheets = workbook.sheet_names
    if wanted is None:
        filled = sheets if len(sheets) == 1 else [name for name in sheets if _has_data(workbook, name)]
        if len(filled) > 1:
            raise TickvolError(f"{label} has data in the sheets {', '.join(filled)}: pass --sheet NAME")
        return (filled or sheets)[0]
    for name in sheets:
        if name.casefold() == wanted.casefold():
            return name
    raise TickvolError(f"{label} has no sheet {wanted!r}; its sheets are {', '.join(sheets)}")


def sheet_as_text(stream: Stream, sheet: str | None) -> Stream:
    """The named sheet, or the only one with data. Line numbers are the sheet's row numbers."""
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(stream.content.read()))
        name = _sheet_name(stream.label, workbook, sheet)
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise TickvolError(
            f"{stream.label} cannot be read as a spreadsheet ({str(error)[:100]}): save it as CSV"
        ) from None
    margin = min((next(i for i, c in enumerate(row) if c != "") for row in rows if any(row)), default=0)
    text = "".join("\t".join(map(_text, row[margin:])) + "\n" for row in rows).encode("utf-8-sig")
    return replace(stream, start=text[:512], content=io.BytesIO(text), is_workbook=False)

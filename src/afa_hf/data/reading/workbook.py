"""From an xlsx workbook to a table of strings, indexed by row number."""

import datetime
import io
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import is_datum, is_timestamp
from afa_hf.data.reading.layout import SAMPLE_ROWS, Row, as_cells, find_layout, name_columns
from afa_hf.data.reading.names import listed
from afa_hf.errors import InputError


def read_workbook(data: bytes, sheet: str | None) -> pd.DataFrame:
    import openpyxl  # Slow to import, and most files are not workbooks.

    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = list(_rows(_named_sheet(book, sheet) if sheet else _data_sheet(book)))
    except (KeyError, OSError, SyntaxError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"The workbook cannot be opened ({error}). Save it again as xlsx or CSV.") from error
    layout = find_layout(rows[:SAMPLE_ROWS])
    body = as_cells(rows[layout.start :], range(layout.start + 1, len(rows) + 1))
    # A sheet's cells cannot slip sideways as text can, so one beyond the header is just a column without a name.
    width = max(map(len, rows))
    return name_columns(body, [[*row, *[""] * (width - len(row))] for row in rows[: layout.start + 1]], layout)


def _named_sheet(book: Any, name: str) -> Any:
    for sheet in book.worksheets:
        if sheet.title.strip().casefold() == name.strip().casefold():
            return sheet
    raise InputError(f"There is no sheet {name!r}. The sheets are {listed(book.sheetnames)}.")


def _data_sheet(book: Any) -> Any:
    """The visible sheet with the most rows of data, counting those with a date double."""

    def merit(sheet: Any) -> int:
        rows = itertools.islice(_rows(sheet), SAMPLE_ROWS)
        return sum(1 + any(map(is_timestamp, row)) for row in rows if any(map(is_datum, row)))

    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    best = max(sheets, key=merit)
    if len(sheets) > 1:
        note(f"Reading sheet {best.title!r} of {listed(sheet.title for sheet in sheets)}; --sheet picks another.")
    return best


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    width = 1
    for count, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [_spelled(value) for value in values]
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        file_limits.check_shape(count, width, file_limits.MAX_OBJECT_CELLS)
        yield row


def _spelled(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # Times filled down a column drift by milliseconds, and a date has no type of its own.
        rounded = pd.Timestamp(value).round("10ms")
        return rounded.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()

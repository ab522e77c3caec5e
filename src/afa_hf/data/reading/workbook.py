"""From a sheet of an xlsx, xls or ods workbook to a table of strings, indexed by row number."""

import datetime
import io
import re
import zipfile
import zlib

import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import Row, is_datum, is_timestamp
from afa_hf.data.reading.layout import SAMPLE_ROWS, as_cells, find_layout, name_columns
from afa_hf.data.reading.names import listed
from afa_hf.data.reading.source import ZIP_MAGIC
from afa_hf.errors import InputError

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_ODS_ROW_OR_CELL = re.compile(rb"<table:(?:covered-)?table-(row|cell)[\s/>][^<>]*")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,18})""")
_XLSX_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]+)(\d+)["'][^>/]*>""")


def read_workbook(data: bytes, sheet: str | None) -> pd.DataFrame:
    try:
        if data.startswith(ZIP_MAGIC):
            check_extents(zipfile.ZipFile(io.BytesIO(data)))
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            rows = _rows(_named_sheet(book, sheet) if sheet else _data_sheet(book))
    except BaseException as error:
        # On some damaged files calamine panics, which Python sees as an exception that cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, CalamineError | OSError | zlib.error | zipfile.BadZipFile):
            raise
        raise InputError(
            f"The workbook cannot be opened ({error}). Save it as xlsx or CSV, without a password."
        ) from error
    layout = find_layout(rows[:SAMPLE_ROWS])
    body = as_cells(rows[layout.start :], range(layout.start + 1, len(rows) + 1))
    # Rows of a sheet are all as wide as the widest, so a cell beyond the header is just a column without a name.
    return name_columns(body, rows[: layout.start + 1], layout)


def check_extents(archive: zipfile.ZipFile) -> None:
    """Calamine allocates the whole rectangle around a sheet's cells, so one stray cell could exhaust memory.

    An xls sheet needs no such check, as it has at most 65,536 rows of 256 cells.
    """
    for name in archive.namelist():
        if name == "xl/workbook.bin":
            raise InputError("This is a binary xlsb workbook. Save it as xlsx or CSV.")
        if name == "content.xml":
            for sheet in re.split(rb"<table:table[\s>]", archive.read(name)):
                file_limits.check_shape(*_ods_extent(sheet), file_limits.MAX_OBJECT_CELLS)
        elif name.startswith("xl/") and name.endswith(".xml"):
            file_limits.check_shape(*_xlsx_extent(archive.read(name)), file_limits.MAX_OBJECT_CELLS)


def _xlsx_extent(sheet: bytes) -> tuple[int, int]:
    height, columns = 0, set()
    for cell in _XLSX_FILLED_CELL.finditer(sheet):
        height = max(height, int(cell[2]))
        columns.add(cell[1])
    return height, max(map(_column_number, columns), default=0)


def _ods_extent(sheet: bytes) -> tuple[int, int]:
    height = width = row = column = 0
    for tag in _ODS_ROW_OR_CELL.finditer(sheet):
        count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(tag[0])) else 1
        row, column = (row + count, 0) if tag[1] == b"row" else (row, column + count)
        if b"office:value-type" in tag[0]:
            height, width = row, max(width, column)
    return height, width


def _column_number(letters: bytes) -> int:
    """1 for A, 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def _named_sheet(book: CalamineWorkbook, name: str) -> CalamineSheet:
    for title in book.sheet_names:
        if title.strip().casefold() == name.strip().casefold():
            return book.get_sheet_by_name(title)
    raise InputError(f"There is no sheet {name!r}. The sheets are {listed(book.sheet_names)}.")


def _data_sheet(book: CalamineWorkbook) -> CalamineSheet:
    """The visible sheet with the most rows of data, counting those with a date double."""

    def data_rows(sheet: CalamineSheet) -> int:
        return sum(1 + any(map(is_timestamp, row)) for row in _rows(sheet, SAMPLE_ROWS) if any(map(is_datum, row)))

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    titles = titles or [sheet.name for sheet in sheets]
    if not titles:
        raise InputError("The workbook has no sheet of cells. Save the data as xlsx or CSV.")
    best = max(map(book.get_sheet_by_name, titles), key=data_rows)
    if len(titles) > 1:
        note(f"Reading sheet {best.name!r} of {listed(titles)}; --sheet picks another.")
    return best


def _rows(sheet: CalamineSheet, limit: int | None = None) -> list[Row]:
    if sheet.end is None:
        return []
    last_row, last_column = sheet.end
    file_limits.check_shape(last_row + 1, last_column + 1, file_limits.MAX_OBJECT_CELLS)
    return [[_as_text(value) for value in row] for row in sheet.to_python(skip_empty_area=False, nrows=limit)]


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # Workbooks store whole numbers, such as ids, as floats.
    if isinstance(value, datetime.datetime):
        # Times filled down a column drift by milliseconds.
        return pd.Timestamp(value).round("10ms").isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()

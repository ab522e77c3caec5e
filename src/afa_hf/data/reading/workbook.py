"""From the sheets of an xlsx, xls or ods workbook to a table of cells, indexed by row number."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from afa_hf.data.notes import collect_notes, note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import MONTH_NAMES, Row, TypedNumber, as_text, is_datum, is_timestamp
from afa_hf.data.reading.date_columns import unfold_dates
from afa_hf.data.reading.layout import SAMPLE_ROWS, as_cells, find_layout, name_columns
from afa_hf.data.reading.names import listed
from afa_hf.data.reading.source import ZIP_MAGIC
from afa_hf.data.reading.time_columns import find_time_columns
from afa_hf.errors import InputError

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
SHEET = "sheet"
_PERIOD_TITLE = re.compile(rf"(?i)(?:{'|'.join(MONTH_NAMES)}|fy|q|week|sheet|[-_. \d])+|.*\b(?:19|20)\d\d")
_ODS_ROW_OR_CELL = re.compile(rb"<table:(?:covered-)?table-(row|cell)[\s/>][^<>]*")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,18})""")
_XLSX_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]+)(\d+)["'][^>/]*>""")


def read_workbook(data: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    """The named sheet, or else the one with the most data and those of its layout, by their titles."""
    try:
        if data.startswith(ZIP_MAGIC):
            check_extents(zipfile.ZipFile(io.BytesIO(data)))
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            return {sheet: _table(_rows(_named_sheet(book, sheet)))} if sheet else _data_sheets(book)
    except BaseException as error:
        # On some damaged files calamine panics, which Python sees as an exception that cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, CalamineError | OSError | zlib.error | zipfile.BadZipFile):
            raise
        raise InputError(
            f"The workbook cannot be opened ({error}). Save it as xlsx or CSV, without a password."
        ) from error


def join_sheets(tables: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """One table, and its column of titles if they tell series apart."""
    if len(tables) == 1:
        return next(iter(tables.values())), []
    table = pd.concat(tables.values())
    table.index = pd.Index([f"{row} of {title!r}" for title, own in tables.items() for row in own.index], name="line")
    titles = np.repeat(list(tables), list(map(len, tables.values())))
    if all(map(_PERIOD_TITLE.fullmatch, tables)):
        text = as_text(table)
        times = text[find_time_columns(text)].assign(**{SHEET: titles}).dropna().drop_duplicates()
        if times.drop(columns=SHEET).duplicated().mean() < 0.1:  # the stores 2001 and 2002 would share their times
            note(f"The sheets {listed(tables)} continue one another, and are read as one; --sheet picks another.")
            return table, []
    table = table.rename(columns={SHEET: f"{SHEET} (2)"})
    table.insert(0, SHEET, pd.Series(titles, table.index, object))
    note(f"Reading the sheets {listed(tables)}, which the column {SHEET!r} tells apart; --sheet picks another.")
    return table, [SHEET]


def _table(rows: list[Row]) -> pd.DataFrame:
    layout = find_layout(rows[:SAMPLE_ROWS])
    body = as_cells(rows[layout.start :], range(layout.start + 1, len(rows) + 1))
    # Rows of a sheet are all as wide as the widest, so a cell beyond the header is just a column without a name.
    return unfold_dates(name_columns(body, rows[: layout.start + 1], layout))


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


def _data_sheets(book: CalamineWorkbook) -> dict[str, pd.DataFrame]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    titles = titles or [sheet.name for sheet in sheets]
    if not titles:
        raise InputError("The workbook has no sheet of cells. Save the data as xlsx or CSV.")
    tops = {title: _rows(book.get_sheet_by_name(title), SAMPLE_ROWS) for title in titles}

    def whole(title: str) -> pd.DataFrame:
        return _table(tops[title] if len(tops[title]) < SAMPLE_ROWS else _rows(book.get_sheet_by_name(title)))

    # Rows with a date count double.
    best = max(titles, key=lambda t: sum(1 + any(map(is_timestamp, row)) for row in tops[t] if any(map(is_datum, row))))
    main, tables = whole(best), {}
    for title in titles:
        with collect_notes():
            table = main if title == best else whole(title) if _has_columns(tops[title], main) else None
        if table is not None and not _is_excerpt(table, main):
            tables[title] = table
            file_limits.check_shape(sum(map(len, tables.values())), main.shape[1], file_limits.MAX_OBJECT_CELLS)
    if len(tables) == 1 < len(titles):
        note(f"Reading sheet {best!r} of {listed(titles)}; --sheet picks another.")
    elif left_out := [title for title in titles if title not in tables]:
        note(f"Left out the sheets {listed(left_out)}, which have other columns or no rows of their own.")
    return tables


def _has_columns(rows: list[Row], main: pd.DataFrame) -> bool:
    try:
        return set(_table(rows)) == set(main)
    except InputError:
        return False


def _is_excerpt(table: pd.DataFrame, main: pd.DataFrame) -> bool:
    if len(table) >= len(main):
        return False
    return bool(pd.concat([main, table]).duplicated().iloc[len(main) :].all())


def _rows(sheet: CalamineSheet, limit: int | None = None) -> list[Row]:
    if sheet.end is None:
        return []
    last_row, last_column = sheet.end
    file_limits.check_shape(last_row + 1, last_column + 1, file_limits.MAX_OBJECT_CELLS)
    columns = zip(*sheet.to_python(skip_empty_area=False, nrows=limit), strict=True)
    return list(zip(*(map(_as_text, _without_drift(column)) for column in columns), strict=True))


def _without_drift(column: Sequence[object]) -> Sequence[object]:
    """Times filled down a column drift by milliseconds from the round ones that were meant."""
    times = {value for value in column if isinstance(value, datetime.datetime)}
    if not any(time.microsecond for time in times):
        return column
    for unit in (10**6, 10**5):  # microseconds
        drifts = {time: (time.microsecond + unit // 2) % unit - unit // 2 for time in times}
        if max(map(abs, drifts.values())) <= unit / 50:
            meant: dict = {time: time - datetime.timedelta(microseconds=drift) for time, drift in drifts.items()}
            if len(set(meant.values())) == len(times):
                return [meant.get(value, value) for value in column]
    return column


def _as_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(repr(value).removesuffix(".0"))  # Workbooks store whole numbers, such as ids, as floats.
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, milliseconds = divmod(round(abs(value.total_seconds()) * 1000), 60_000)
        sign = "-" * (value.days < 0)
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".removesuffix(".000")
    return str(value).strip()

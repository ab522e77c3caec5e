"""`read_table`: the steps from a file to a table, in order."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import NUMBER, first_cell, is_text, matches, mostly
from afa_hf.data.reading.delimited import read_delimited
from afa_hf.data.reading.encoding import to_utf8
from afa_hf.data.reading.names import listed, match_columns, names_a_date, names_a_time, names_an_id
from afa_hf.data.reading.numbers import NumberReader, is_label
from afa_hf.data.reading.source import ZIP_MAGIC, read_bytes
from afa_hf.data.reading.stray_rows import keep_data_rows
from afa_hf.data.reading.structured import is_json, read_json, read_parquet
from afa_hf.data.reading.time_columns import (
    JOINED_NAME,
    find_time_columns,
    holds_clocks,
    join_time_columns,
    unfold_month_grid,
)
from afa_hf.data.reading.times import parse_clocks, parse_times
from afa_hf.data.reading.workbook import read_workbook
from afa_hf.data.reading.zones import warn_about_clock_changes
from afa_hf.errors import InputError

# 03.2024 and 2024.03 are months, and a spreadsheet trims October to 2024.1.
_MONTH_WITH_POINT = r"(?:0?[1-9]|1[012])\.(?:19|20)\d\d|(?:1[789]|20)\d\d\.(?:0[1-9]|1[012]?)"


def read_table(
    source: str | Path,
    *,
    time: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    na_values: Sequence[str | float] | str | float = (),
    day_first: bool | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table of measurements as it was exported: times parsed, measurements as floats, text as text.

    Raises `ValueError`, naming the cell and the option that settles it, rather than guess at a value.

    Args:
        source: a text, Parquet, JSON or xlsx file, compressed or not, or "-" for standard input.
        time: the time column, or the columns that become one called "timestamp". Found if not given.
        id: columns of labels, which stay text even if they look like numbers.
        na_values: codes that mean "missing", such as -999.
        day_first: whether 01/02/2024 is in February.
        timezone: the zone of times that name none, and the zone that the result is in.
        time_format: a `strptime` format, or for numbers "unix", "excel" or "number".
        decimal: the decimal mark, "." or ",".
        encoding: the encoding of a text file.
        sheet: the name of the workbook sheet to read.
    """
    table, point_is_usual = _read_cells(read_bytes(source), encoding, sheet)
    if table.empty:
        raise InputError("The table has no rows. Export it again.")
    table = unfold_month_grid(table)
    time_columns = match_columns(table, time) or find_time_columns(table)
    table = keep_data_rows(table, time_columns)

    labels = match_columns(table, id)
    codes = [na_values] if isinstance(na_values, str | int | float) else na_values
    numbers = NumberReader(
        table.drop(columns=labels),
        decimal=decimal,
        na_values=[str(code) for code in codes],
        point_is_usual=point_is_usual,
    )
    if len(time_columns) > 1:
        if time is None:
            note(f"The time is made of the columns {listed(time_columns)}; --time names others.")
        times = join_time_columns(table[time_columns])
    else:
        times = (
            _prepared_times(table[time_columns[0]], numbers)
            if "%" not in (time_format or "")
            else table[time_columns[0]]
        )
    times = parse_times(times, day_first=day_first, timezone=timezone, time_format=time_format or _serial_format(times))
    if times.dtype.kind == "M" and times.dt.tz is None:
        warn_about_clock_changes(times)

    columns = {}
    for name, column in table.items():
        if name in time_columns:
            columns[times.name] = times
        else:
            parsed = column if name in labels or _holds_labels(column) else numbers.read(column)
            columns[f"{JOINED_NAME} (2)" if name == times.name else name] = (
                _composed(parsed) if is_text(parsed) else parsed
            )
    return pd.DataFrame({name: column.array for name, column in columns.items()}, copy=False)


def _read_cells(data: bytes, encoding: str | None, sheet: str | None) -> tuple[pd.DataFrame, bool]:
    """The unparsed table, and whether its format makes the point in 1.234 a decimal point."""
    if data.startswith(b"PAR1"):
        return read_parquet(data), True
    if data.startswith(ZIP_MAGIC):
        return read_workbook(data, sheet), True
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or password-protected Excel file. Save it as xlsx or CSV, without a password.")
    text = to_utf8(data, encoding)
    if not text or text.isspace():
        raise InputError("The file is empty. Export it again.")
    if re.match(rb"(?i)\s*<(?:!doctype|html|\?xml)", text):
        raise InputError("This is a web page or XML, not a table. Download the raw file, or save it as CSV.")
    if is_json(text):
        return read_json(text), True
    table, delimiter = read_delimited(text)
    return table, delimiter != ";"


def _prepared_times(times: pd.Series, numbers: NumberReader) -> pd.Series:
    """Undo what only a file does to times: clocks without dates, months that look like numbers, decimal commas."""
    if holds_clocks(times):
        seconds = pd.Series(parse_clocks(times), index=times.index, name=times.name).dt.total_seconds()
        if (wrong := seconds.isna() | (seconds.diff() < 0)).any():
            raise InputError(
                f"{first_cell(times, wrong)} is a time of day that does not follow the one before. "
                "Name the date column too, as in --time Date Time, or add one."
            )
        note(f"{times.name!r} has no dates, so its times are counted in seconds.")
        return seconds
    if is_text(times) and mostly(times, _MONTH_WITH_POINT) and matches(times, _MONTH_WITH_POINT).all():
        return times.str.replace(r"\.1$", ".10", regex=True).str.replace(".", "-")
    if is_text(times) and mostly(times, NUMBER) and not matches(times, r"-?\d+").all():
        parsed = numbers.read(times)
        return times if parsed.isna().any() else parsed
    return times


def _serial_format(times: pd.Series) -> str | None:
    """Recognise Unix times and spreadsheet serial dates by their range and the column's name."""
    if not names_a_time(times.name) or times.dtype.kind == "M" or not mostly(times, NUMBER):
        return None
    values = pd.to_numeric(times, errors="coerce")
    spells_dates = mostly(times, r"(?:19|20)\d\d(?:0[1-9]|1[012])[0-3]\d[012]\d")
    if not spells_dates and any(values.between(3e8 * unit, 4e9 * unit).all() for unit in (1, 1e3, 1e6, 1e9)):
        time_format, meaning = "unix", "Unix times"
    elif names_a_date(times.name) and values.between(20_000, 60_000).all():
        time_format, meaning = "excel", "a spreadsheet's serial dates"
    else:
        return None
    note(f"Read the numbers in {times.name!r} as {meaning}; --time-format number keeps them as they are.")
    return time_format


def _holds_labels(column: pd.Series) -> bool:
    is_fractional = column.dtype.kind == "f" or (is_text(column) and mostly(column, r"-?\d*[.,]\d+"))
    return (names_an_id(column.name) and not is_fractional) or is_label(column)


def _composed(labels: pd.Series) -> pd.Series:
    """One spelling for each accent, since macOS stores them as separate characters."""
    decomposed = [label for label in labels.dropna().unique() if not unicodedata.is_normalized("NFC", label)]
    return labels.str.normalize("NFC") if decomposed else labels

"""`read_table`: the steps from a file to a table, in order."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import accumulate, compress, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.notes import note, warn
from afa_hf.data.reading.cells import NUMBER, as_text, first_cell, is_text, matches, mostly, typed_cells
from afa_hf.data.reading.date_columns import unfold_dates
from afa_hf.data.reading.delimited import read_delimited
from afa_hf.data.reading.encoding import to_utf8
from afa_hf.data.reading.influx import is_influx, read_influx
from afa_hf.data.reading.json_tables import is_json, read_json
from afa_hf.data.reading.missing import KEEP_VALUES, Codes, as_numbers, codes_by_column, mask_sentinels, note_words
from afa_hf.data.reading.names import listed, match_columns, names_a_date, names_a_series, names_a_time, names_an_id
from afa_hf.data.reading.numbers import NumberReader, is_label
from afa_hf.data.reading.parquet import read_parquet
from afa_hf.data.reading.sentinels import is_code
from afa_hf.data.reading.source import ZIP_MAGIC, read_bytes
from afa_hf.data.reading.stray_rows import data_rows
from afa_hf.data.reading.time_columns import JOINED_NAME, find_time_columns, holds_clocks, join_time_columns
from afa_hf.data.reading.times import parse_clocks, parse_times
from afa_hf.data.reading.wide import plain_columns, read_together, stacked
from afa_hf.data.reading.workbook import XLS_MAGIC, join_sheets, read_workbook
from afa_hf.data.reading.zones import warn_about_clock_changes
from afa_hf.errors import InputError

# 03.2024 and 2024.03 are months, and a spreadsheet trims October to 2024.1.
_MONTH_WITH_POINT = r"(?:0?[1-9]|1[012])\.(?:19|20)\d\d|(?:1[789]|20)\d\d\.(?:0[1-9]|1[012]?)"
_DATE_WITH_POINTS = r"\d{1,2}\. ?\d{1,2}\. ?\d{2,4}(?:[, ].*)?"


class _Cells(NamedTuple):
    """A table before parsing, and what its format says about it."""

    table: pd.DataFrame
    time: str | None = None
    labels: Sequence[str] = ()
    point_is_usual: bool = True  # Whether 1.234 is a decimal unless other cells say otherwise.
    sheet_starts: Sequence[int] = ()  # Where each further sheet begins. Each may have its own footer.
    utc_columns: Collection[str] = ()


def read_table(
    source: str | Path | bytes,
    *,
    time: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    na_values: Codes = (),
    keep_values: Codes = (),
    ignore_absent: bool = False,
    day_first: bool | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table of measurements as it was exported: times parsed, measurements as floats, text as text.

    Raises `InputError`, naming the cell and the option that settles it, rather than guess at a value.

    Args:
        source: a text, Parquet, JSON, xlsx, xls or ods file, compressed or not; its bytes; or "-" for stdin.
        time: the time column, or the columns that become one called "timestamp". Found if not given.
        id: columns of labels, which stay text even if they look like numbers.
        na_values: codes that mean "missing", such as -999, or for one column "depth=-999" or `{"depth": -999}`.
        keep_values: numbers that are true readings although they look like such codes, written in the same ways.
        ignore_absent: whether to pass over codes for columns that this file lacks, rather than refuse them.
        day_first: whether 01/02/2024 is in February.
        timezone: the zone of times that name none, and the zone that the result is in.
        time_format: a `strptime` format, or for numbers "unix", "excel" or "number".
        decimal: the decimal mark, "." or ",".
        encoding: the encoding of a text file.
        sheet: the one sheet of a workbook to read, or the part of JSON that holds several tables.
    """
    cells = read_cells(read_bytes(source), encoding, sheet)
    if cells.table.empty:
        raise InputError("The table has no rows. Export it again.")
    time_columns = match_columns(cells.table, time or cells.time)
    labels = match_columns(cells.table, id) + list(cells.labels)
    plain = plain_columns(cells.table, named={*time_columns, *labels})
    table = as_text(cells.table.drop(columns=plain))
    time_columns = time_columns or find_time_columns(table)
    sheets = pairwise([0, *cells.sheet_starts, len(table)])
    keep = np.concatenate([data_rows(table.iloc[start:stop], time_columns) for start, stop in sheets])
    table, raw = (table, cells.table) if keep.all() else (table[keep], cells.table[keep])

    every_column = table.reindex(columns=raw.columns) if plain else table
    missing_codes = codes_by_column(every_column, na_values, ignore_absent=ignore_absent)
    kept_codes = codes_by_column(every_column, keep_values, ignore_absent=ignore_absent)
    numbers = _number_reader(raw, table.drop(columns=labels), plain, decimal, cells.point_is_usual)
    times = _written_times(table, time_columns, numbers, time_format)
    if len(time_columns) > 1 and time is None:
        note(f"The time is made of the columns {listed(time_columns)}; --time names others.")
    if timezone and times.name in cells.utc_columns and times.dt.tz is None:
        times = times.dt.tz_localize("UTC")
    times = parse_times(times, day_first=day_first, timezone=timezone, time_format=time_format or serial_format(times))
    if times.dtype.kind == "M" and times.dt.tz is None:
        warn_about_clock_changes(times)

    alike = [name for name in plain if missing_codes[name] == missing_codes[plain[-1]]]
    together = read_together(raw[alike], numbers, missing_codes[plain[-1]]) if plain else {}
    if rest := [name for name in plain if name not in together]:
        table = pd.concat([table, as_text(raw[rest])], axis="columns")
        numbers.typed |= {name: typed_cells(raw[name].to_numpy()) for name in rest}
    columns, suspects = _read_measurements(table.drop(columns=[*time_columns, *labels]), times, numbers, missing_codes)
    given = dict.fromkeys(code for codes in missing_codes.values() for code in codes)
    if not ignore_absent and (unmet := [code for code in given if code not in numbers.codes_met]):
        warn(f"No cell holds {listed(unmet)}, which --na-value names. Check how the file writes it.")
    coded = is_code(np.ravel(list(together.values()))).reshape(-1, len(raw))
    suspects += compress(together, map(np.any, coded))

    # The time takes the place of its first column.
    first_time = next(name for name in raw if name in time_columns)
    arrays = {name: own.array for name, own in (dict(table.items()) | columns | {first_time: times}).items()} | together
    order = [name for name in raw.columns.tolist() if name == first_time or name not in time_columns]
    names = {name: name for name in order} | {times.name: f"{JOINED_NAME} (2)"} | {first_time: times.name}
    table = pd.DataFrame({names[name]: arrays[name] for name in order}, copy=False)
    if kept := {name: as_numbers(codes) for name, codes in kept_codes.items() if codes}:
        table.attrs[KEEP_VALUES] = kept
    ids = match_columns(table, id) or (_likely_ids(table, times.name) if suspects else [])
    return mask_sentinels(table, [names[name] for name in suspects if names[name] not in ids], id=ids or None)


def _likely_ids(table: pd.DataFrame, time: Hashable) -> list[str]:
    """The columns that may tell series apart. A code is judged within its own series."""
    labels = (name for name in table if name != time and (names_a_series(name) or is_text(table[name])))
    return [name for name in labels if _tells_series_apart(table[name], table[time])]


def _number_reader(
    raw: pd.DataFrame, text: pd.DataFrame, plain: list[Hashable], decimal: str | None, point_is_usual: bool
) -> NumberReader:
    columns = dict(text.items())
    typed = {name: typed_cells(raw[name].to_numpy()) for name in columns if raw[name].dtype == object}
    if plain:
        columns[None], typed[None] = stacked(raw[plain]), typed_cells(raw[plain].to_numpy().ravel("F"))
    # Where dates are written 13.01.2024, a point is as likely to mark thousands.
    point_is_usual = point_is_usual and not any(mostly(own, _DATE_WITH_POINTS) for own in columns.values())
    return NumberReader(columns, decimal=decimal, point_is_usual=point_is_usual, typed=typed)


def _written_times(table: pd.DataFrame, names: list[str], numbers: NumberReader, time_format: str | None) -> pd.Series:
    if len(names) > 1:
        return join_time_columns(table[names])
    return table[names[0]] if "%" in (time_format or "") else _undo_file_spellings(table[names[0]], numbers)


def _read_measurements(
    table: pd.DataFrame, times: pd.Series, numbers: NumberReader, missing_codes: Mapping[Hashable, list[str]]
) -> tuple[dict[Hashable, pd.Series], list[Hashable]]:
    """The columns other than labels, parsed if they hold numbers, and the names of those that may hold sentinels."""
    columns, suspects = {}, []
    for name, cells in table.items():
        if _holds_labels(cells):
            continue
        column = numbers.read(cells, missing_codes[name])
        has_codes = column.dtype.kind == "f" and is_code(column.to_numpy()).any()
        if (has_codes or name in numbers.missing_words) and _tells_series_apart(cells, times):
            # Neither store 999 nor the store "online" is missing.
            column = cells if numbers.missing_words.pop(name, None) else column
        elif has_codes:
            suspects.append(name)
        columns[name] = column
    note_words(numbers.missing_words)
    # A column with no reading at all holds nothing but the words found in the others.
    if words := set().union(*numbers.missing_words.values()):
        empty = [name for name, column in columns.items() if is_text(column) and column.isin(words).all()]
        columns |= dict.fromkeys(empty, pd.Series(float("nan"), index=table.index))
    return columns, suspects


def read_cells(data: bytes, encoding: str | None, sheet: str | None) -> _Cells:
    """With a row for each time, whichever way the file's times run."""
    if data.startswith((ZIP_MAGIC, XLS_MAGIC)):
        sheets = read_workbook(data, sheet)
        table, labels = join_sheets(sheets)
        return _Cells(table, labels=labels, sheet_starts=list(accumulate(map(len, sheets.values())))[:-1])
    if data.startswith(b"PAR1"):
        table, in_utc = read_parquet(data)
        return _Cells(unfold_dates(table), utc_columns=in_utc)
    text = to_utf8(data, encoding)
    if not text or text.isspace():
        raise InputError("The file is empty. Export it again.")
    if re.match(rb"(?i)\s*<(?:!doctype|html|\?xml)", text):
        raise InputError("This is a web page or XML, not a table. Download the raw file, or save it as CSV.")
    if is_json(text):
        table, labels = read_json(text, sheet)
        return _Cells(table if labels else unfold_dates(table), labels=labels)
    if is_influx(text):
        return _Cells(*read_influx(text))
    table, delimiter = read_delimited(text)
    return _Cells(unfold_dates(table), point_is_usual=delimiter != ";")


def _undo_file_spellings(times: pd.Series, numbers: NumberReader) -> pd.Series:
    """Handle what only files have: clocks without dates, months that look like numbers, decimal commas."""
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


def serial_format(times: pd.Series) -> str | None:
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


def _tells_series_apart(column: pd.Series, times: pd.Series) -> bool:
    """Whether times repeat, and the column has about as many values as a time has rows."""
    rows_per_time = times.value_counts().max()
    if rows_per_time == 1 or column.hasnans or not 1 < column.nunique() <= 2 * rows_per_time:
        return False
    pairs = pd.DataFrame({"time": times.array, "value": column.array})
    return names_a_series(column.name) or not pairs.duplicated().any()

"""Tables whose times run across the page: a column for each date, or years by months. They become a row a reading."""

import datetime
import re
from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import DATUM, TIMESTAMP, Row, is_datum, is_missing, is_timestamp, matches, mostly
from afa_hf.data.reading.dates import month_number
from afa_hf.data.reading.names import calendar_part, listed, names_a_time
from afa_hf.data.reading.periods import FISCAL_YEAR
from afa_hf.data.reading.series_names import SERIES, name_series
from afa_hf.data.reading.time_columns import JOINED_NAME
from afa_hf.data.text import TEXT

VALUE = "value"
FEWEST_DATES = 3
SEARCHED_COLUMNS = 80  # the first dates must be among these
MOST_TITLES = 30  # lines above the header
_YEAR = re.compile(r"(?i)(?:x|y|yr|fy ?)?((?:1[5-9]|2[01])\d\d)(?: \[yr\d+\])?")  # R and the World Bank add letters


def find_date_header(rows: Sequence[Row]) -> tuple[list[int], Row] | None:
    """The numbers of the rows of a header that names columns by their dates, and the names."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    for position, index in enumerate(filled[:-1][:MOST_TITLES]):
        above = rows[index - 1] if index else ()
        levels, start = [index], rows[index][:SEARCHED_COLUMNS]
        if under_years := _with_years(start, above):
            levels, start = [index - 1, index], under_years
        if not (dated := date_positions(start)) or any(map(is_datum, start[: dated[0]])):
            continue
        below = [rows[other] for other in filled[position + 1 : position + 6]]
        if any(is_timestamp(cell) for row in below for cell in (row[0], *row[dated[0] : dated[-1] + 1])):
            return None
        # Numbers such as 2001, 2002 and 2003 are readings if their columns have names.
        names = ({*rows[other][dated[0] : dated[-1] + 1]} - {""} for other in filled[:position])
        if not is_timestamp(start[dated[0]]) and any(len(own) >= len(dated) for own in names):
            return None
        return levels, (under_years and _with_years(rows[index], above)) or rows[index]
    return None


def date_positions(names: Sequence[Hashable]) -> list[int]:
    """Of the names that are dates or years, if there are enough of them."""
    if sum(_period(name) is not None for name in names[:SEARCHED_COLUMNS]) < FEWEST_DATES:
        return []
    periods = {position: period for position, name in enumerate(names) if (period := _period(name))}
    if dates := [position for position, period in periods.items() if not period.isdigit()]:
        # A year among months heads their total.
        return dates if len({periods[position] for position in dates}) >= FEWEST_DATES else []
    steps = [int(later) - int(earlier) for earlier, later in pairwise(periods.values())]
    is_orderly = (min(steps) > 0 or max(steps) < 0) and (len(set(steps)) == 1 or np.median(np.abs(steps)) <= 1)
    return list(periods) if is_orderly else []


def unfold_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Any other table is returned as it is. The cells keep their types."""
    if table.empty:
        return table
    if dated := date_positions(list(table)):
        return _unfold_periods(table, dated)
    parts = {position: part for position, name in enumerate(table) if (part := _part_of_year(name))}
    for kind, count in (("month", 12), ("quarter", 4)):
        numbers = {position: number for position, (own, number) in parts.items() if own == kind}
        if sorted(numbers.values()) == list(range(1, count + 1)):
            return _unfold_years(table, kind, numbers)
    return table


def _unfold_periods(table: pd.DataFrame, dated: list[int]) -> pd.DataFrame:
    labels = _labels(table, dated)
    first = table.iloc[:, 0]
    counts_time = names_a_time(first.name) and calendar_part(first.name) not in ("month", "quarter")
    if dated[0] and (first.dtype.kind == "M" or mostly(first, TIMESTAMP) or (counts_time and mostly(first, DATUM))):
        return table  # the rows are the times, and the columns are vintages or tickers
    cells = table.iloc[:, dated].to_numpy()
    has_data = matches(pd.Series(cells.ravel(), dtype=TEXT), DATUM).reshape(cells.shape).any(axis=1)
    cells, labels = cells[has_data], labels[has_data]  # without footnotes and empty series
    periods = np.array([_period(table.columns[position]) for position in dated])
    note(f"The table has a column for each of {len(dated):,} dates; read as {JOINED_NAME!r} and {VALUE!r}.")

    for name in labels if periods[0].isdigit() else ():  # a row for each month, and a column for each year
        parts = [_part_of_year(cell, calendar_part(name) or "label") for cell in labels[name]]
        if (timed := np.array([part is not None for part in parts])).mean() > 0.6:
            months = np.array([_first_month(*part) for part in parts if part])
            return _long(labels[timed].drop(columns=name), _spelled(periods, months[:, None]), cells[timed])
    if len(labels) > 1 and not any(labels[name].is_unique and not labels[name].hasnans for name in labels):
        names, used = name_series(labels)
        labels = labels.drop(columns=SERIES, errors="ignore")
        labels.insert(0, SERIES, names)
        note(f"The column {SERIES!r} names each series by {listed(used) or 'its row'}.")
    return _long(labels, periods, cells)


def _unfold_years(table: pd.DataFrame, kind: str, numbers: dict[int, int]) -> pd.DataFrame:
    """A row for each year. A fiscal year may start in any month, and runs on into its second year."""
    before = table.iloc[:, : min(numbers)]
    # Columns 1 to 24 are hours, and Q1 to Q5 are questions.
    if {"13", "q5"} & {str(name).lower() for name in table} or any(map(_is_finer_than_a_year, before.items())):
        return table
    spelled = r"(?i)(?:fy ?)?\d{4}(?:\.0|[-/]\d\d|[-/]\d{4})?"
    found = [name for name in before if mostly(before[name], spelled)]
    named = [name for name in found if calendar_part(name) == "year"]
    if not (found := named or [name for name in found if mostly(before[name], r"\D*(?:1[789]|20)\d\d.*")]):
        return table
    years = before[found[0]].astype(TEXT)
    rows = matches(years, spelled)
    months = np.array([_first_month(kind, number) for number in numbers.values()])
    runs_on = matches(years[rows], FISCAL_YEAR)[:, None] & (months < months[0])
    first_years = years[rows].str.extract(r"(\d{4})").astype(int).to_numpy()
    note(f"The table has a column for each {kind}; read as {JOINED_NAME!r} and {VALUE!r}, without any summary columns.")
    labels = _labels(table, list(numbers)).drop(columns=found[0], errors="ignore")
    starts, cells = _spelled(first_years + runs_on, months), table.iloc[rows, list(numbers)].to_numpy()
    if (day := next((name for name in labels if calendar_part(name) == "day"), None)) is None:
        return _long(labels[rows], starts, cells)
    days = pd.to_numeric(labels[day][rows], errors="coerce").fillna(0).to_numpy(int)[:, None]
    dates = starts.astype("datetime64[D]") + days - 1
    exists = dates.astype("datetime64[M]") == starts.astype("datetime64[M]")  # not the 30th of February
    return _long(labels[rows].drop(columns=day), dates.astype(str), cells)[exists.ravel()]


def _is_finer_than_a_year(item: tuple[Hashable, pd.Series]) -> bool:
    name, cells = item
    is_dated = mostly(cells, TIMESTAMP) and not mostly(cells, FISCAL_YEAR)
    return is_dated or calendar_part(name) not in (None, "year", "day")


def _labels(table: pd.DataFrame, dated: list[int]) -> pd.DataFrame:
    """The other columns as text, but for totals, prices and the like, which would pass for readings."""
    others = table.iloc[:, np.setdiff1d(range(table.shape[1]), dated)].dropna(axis="columns", how="all")
    before = table.columns[: dated[0]]
    kept = [
        name
        for name, cells in others.items()
        if not mostly(cells, DATUM) or (name in before and mostly(cells, r"\d+") and name != VALUE)
    ]
    return others[kept].astype(TEXT).rename(columns={VALUE: f"{VALUE} (2)"})


def _long(labels: pd.DataFrame, times: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
    """`times` broadcasts to `cells` (rows, dates). Each reading keeps the number of its line."""
    file_limits.check_shape(cells.size, 1, file_limits.MAX_OBJECT_CELLS)
    long = labels.take(np.arange(len(cells)).repeat(cells.shape[1]))
    long[JOINED_NAME] = pd.array(np.broadcast_to(times, cells.shape).ravel(), TEXT)
    long[VALUE] = pd.Series(cells.ravel(), long.index, cells.dtype)
    return long


def _period(name: Hashable) -> str | None:
    if isinstance(name, pd.Period):
        name = name.start_time
    text = name.isoformat() if isinstance(name, datetime.date) else str(name).strip()
    return year[1] if (year := _YEAR.fullmatch(text)) else text if is_timestamp(text) else None


def _part_of_year(name: object, kind: str = "month") -> tuple[str, int] | None:
    """("month", 2) for "Feb" or "M02", and ("quarter", 2) for "Q2". A bare "2" is of the `kind` expected."""
    text = str(name).strip().lower().removesuffix(".")
    if number := month_number(text):
        return "month", number
    if match := re.fullmatch(r"q([1-4])" if kind != "quarter" else r"q?([1-4])", text):
        return "quarter", int(match[1])
    match = re.fullmatch(r"m?(0?[1-9]|1[012])", text)
    return ("month", int(match[1])) if match and (kind == "month" or text[0] == "m") else None


def _first_month(kind: str, number: int) -> int:
    return number if kind == "month" else 3 * number - 2


def _spelled(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    return (12 * (years.astype(int) - 1970) + months - 1).astype("datetime64[M]").astype("datetime64[D]").astype(str)


def _with_years(row: Row, above: Row) -> Row | None:
    """`row` with dates for its months or quarters, if the years stand above them, in merged cells or not."""
    names, year, count = list(row), None, 0
    for column, cell in enumerate(row if any(map(_YEAR.fullmatch, above[:SEARCHED_COLUMNS])) else ()):
        top = above[column] if column < len(above) else ""
        year = _YEAR.fullmatch(top) if top else year
        if year and not is_missing(cell) and not cell.isdigit() and (part := _part_of_year(cell)):
            names[column], count = f"{year[1]}-{_first_month(*part):02}-01", count + 1
        names[column] = names[column] or top
    return names if count >= FEWEST_DATES else None

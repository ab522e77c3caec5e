"""Which columns hold the time, and joining a time that is split over several."""

import re

import numpy as np
import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import CLOCK, NUMBER, TIMESTAMP, ZONE, first_cell, is_text, mostly, sample
from afa_hf.data.reading.dates import strptime
from afa_hf.data.reading.names import calendar_part, listed, names_a_date, names_a_time, words
from afa_hf.data.reading.number_forms import holds_durations
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

JOINED_NAME = "timestamp"
_TIME_OF_DAY = re.compile(r"(?i)\d[:th]\d|\d ?[ap]m| \d+\.\d\d\.")
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00(?:\.0+)?)?(?:Z|[-+].*)?$")
_LARGEST_FIRST = ("year", "month", "day", "hour", "minute", "second")
# Terse headers call both the month and the minute "MM", and "min" is as often a minimum.
_PART_AFTER = {("year", "mm"): "month", ("year", "m"): "month", ("month", "d"): "day", ("day", "h"): "hour"}
_PART_AFTER |= {("hour", name): "minute" for name in ("mm", "mn", "min")}


def find_time_columns(table: pd.DataFrame) -> list[str]:
    """The column that holds the time, or the columns that do so together."""
    if has_prophet_names(table):
        return ["ds"]
    clocks = [name for name in table if holds_clocks(table[name])]
    dated = [name for name in table if name not in clocks and _holds_dates(table[name])]
    parts = _calendar_columns(table)
    if dated:
        best = max(dated, key=lambda name: _preference(table[name]))
        if _has_clock(table[best]):
            return [best]
        return [best, *_time_of_day_columns(table, best, clocks, parts)]
    if "year" in parts:
        for chain in (("month", "day"), ("day_of_year",), ("day",), ("week",), ("month",), ("quarter",)):
            if all(part in parts for part in chain):
                date = [parts[part] for part in ("year", *chain)]
                return date + (_time_of_day_columns(table, date[-1], clocks, parts) if "day" in chain[-1] else [])
    return [_best_undated(table, clocks)]


def has_prophet_names(table: pd.DataFrame) -> bool:
    """Whether the time is in "ds", as Prophet and Nixtla's libraries prescribe. Their future tables have no "y"."""
    return "ds" in table and ("unique_id" in table or ("y" in table and _holds_dates(table["ds"])))


def join_time_columns(columns: pd.DataFrame) -> pd.Series:
    """Spell the time in `columns` as one column of text, such as "2024-1-31 18:00:00"."""
    text = {name: _as_text(columns[name]) for name in columns}
    names = list(columns)
    clock = next((name for name in names if holds_clocks(columns[name])), None)
    date = next((name for name in names if name != clock and _holds_dates(columns[name])), None)
    # Columns whose names say nothing are the largest parts still wanted, in the order given.
    named = _calendar_columns(columns.drop(columns=[name for name in (date, clock) if name is not None]))
    wanted = [part for part in _LARGEST_FIRST[3 if date is not None else 0 :] if part not in named]
    unnamed = [name for name in names if name not in (date, clock, *named.values())]
    parts = {part: text[name] for part, name in (named | dict(zip(wanted, unnamed, strict=False))).items()}
    if date is None and "year" not in parts:
        raise InputError(f"The columns {listed(names)} hold no date or year. Add that column to --time.")

    joined = text[date] if date is not None else _spell_date(parts)
    if clock is not None:
        joined = joined + " " + text[clock]
    elif "hour" in parts:
        hours = parts["hour"]
        if (hours.str.len() > 2).any():  # 1830 for 18:30
            joined = joined + "T" + hours.str.zfill(6 if (hours.str.len() > 4).any() else 4)
        else:
            minutes, seconds = (parts[part].str.zfill(2) if part in parts else "00" for part in ("minute", "second"))
            joined = joined + " " + hours + ":" + minutes + ":" + seconds
    return joined.rename(JOINED_NAME)


def holds_clocks(column: pd.Series) -> bool:
    if not is_text(column) or not mostly(column, f"(?i){CLOCK} ?(?:{ZONE})?"):
        return False
    # 10.03.04 is a date, but no date has a day or month of 00 as 18.00.00 does.
    return not mostly(column, r"\d+\.\d+\.\d+") or any("00" in cell.split(".")[:2] for cell in sample(column))


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind == "O" and mostly(column, TIMESTAMP):
        return True
    return names_a_time(column.name) and mostly(column, r"(?:1[789]|2[01])\d\d(?:0\d|1[012])[0-3]\d")


def _preference(dates: pd.Series) -> tuple[bool, ...]:
    """Prefer dates that vary, that are not about when the row was written, and that have a time of day."""
    is_bookkeeping = bool({"created", "updated", "modified", "exported"} & set(words(dates.name)))
    return len(set(sample(dates))) > 1, not is_bookkeeping, dates.name == JOINED_NAME, _has_clock(dates)


def _has_clock(column: pd.Series) -> bool:
    return any(_TIME_OF_DAY.search(cell) and not _MIDNIGHT.search(cell) for cell in sample(column))


def _time_of_day_columns(table: pd.DataFrame, date: str, clocks: list[str], parts: dict[str, str]) -> list[str]:
    """The columns that add a time of day to `date`. A clock must be named or placed as one: "sunrise" is not."""
    position = table.columns.get_loc(date)
    repeats = table[date].iloc[:100_000].duplicated().any()
    for name in (name for name in clocks if not holds_durations(table[name])):
        if names_a_time(name) or (repeats and abs(table.columns.get_loc(name) - position) == 1):
            return [name]
    if "hour" in parts and (repeats or words(parts["hour"]) != ["hr"]):  # HR is also heart rate and humidity.
        return [parts[part] for part in _LARGEST_FIRST[3:] if part in parts]
    hhmm = [name for name in table if words(name) in (["time"], ["hhmm"]) and mostly(table[name], r"\d{1,6}")]
    return hhmm[:1] if repeats else []


def _best_undated(table: pd.DataFrame, clocks: list[str]) -> str:
    """A column named like a time, else a clock, else a first column of rising numbers."""

    def rises(name: str) -> bool:
        cells = pd.Series([cell.replace(",", ".") for cell in sample(table[name])])
        numbers = pd.to_numeric(cells, errors="coerce").dropna()
        return len(numbers) > 1 and numbers.is_monotonic_increasing and numbers.iloc[-1] > numbers.iloc[0]

    # "Time (s)" is the time, but "response time" is a measurement unless it keeps rising.
    named = [name for name in table if names_a_time(name) and mostly(table[name], r".*\d.*")]
    if named := [name for name in named if names_a_time(words(name)[0]) or names_a_date(name) or rises(name)]:
        return max(named, key=lambda name: (names_a_date(name), rises(name), len(words(name)) == 1))
    if clocks:
        return clocks[0]
    first = table.columns[0]
    if table.shape[1] > 1 and mostly(table[first], NUMBER) and rises(first):
        note(f"No column holds dates, so the rising numbers in {first!r} are the time; --time names another column.")
        return first
    if table.shape[1] == 1 and rises(first):
        return first
    raise InputError(
        f"Found no column of times among {listed(table.columns)}. Name it with --time, or add one: "
        "each row needs its own time."
    )


def _calendar_columns(table: pd.DataFrame) -> dict[str, str]:
    found: dict[str, str] = {}
    previous = None
    for name in table:
        previous = calendar_part(name) or _PART_AFTER.get((previous or "", "".join(words(name))))
        is_weekday = previous == "day" and not mostly(table[name], NUMBER)
        if previous and not is_weekday:
            found.setdefault(previous, name)
    return found


def _spell_date(parts: dict[str, pd.Series]) -> pd.Series:
    year = parts["year"]
    if (short := year.str.len() <= 2).any():
        year = year.mask(short, pd.to_datetime(year.str.zfill(2), format="%y", errors="coerce").dt.strftime("%Y"))
    if "month" in parts:
        return year + "-" + parts["month"] + "-" + parts.get("day", "1")
    if "quarter" in parts:
        return year + "-Q" + parts["quarter"].str.lstrip("Qq")
    if "week" in parts:
        return year + "-W" + parts["week"].str.lstrip("Ww")
    day = parts.get("day_of_year", parts.get("day", "1"))
    dates = strptime(year + "-" + day, "%Y-%j")
    if dates.isna().any():
        raise InputError(f"{first_cell(year + '-' + day, dates.isna())} is not a year and a day of it. Correct it.")
    return pd.Series(np.datetime_as_string(dates.to_numpy(), "D"), index=dates.index, dtype=TEXT)


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        return column.dt.strftime("%Y-%m-%d")
    return column.astype(TEXT).str.replace(r"^(\d+)\.0+$|^(.{8,10})[ T]00:00:00$", r"\1\2", regex=True)

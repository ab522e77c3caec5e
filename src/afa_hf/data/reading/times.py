"""From a column of times in any spelling to timestamps, or to plain numbers."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from afa_hf.data.notes import note
from afa_hf.data.reading import zones
from afa_hf.data.reading.cells import CLOCK, INTERVAL_END, ZONE, first_cell, mostly
from afa_hf.data.reading.dates import read_dates, strptime
from afa_hf.data.reading.periods import read_fiscal_years, read_weeks
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_PARTS = (
    rf"(?i)^(?P<date>.+?)(?:(?:(?:[t_:]|,? +)(?P<clock>{CLOCK})|t(?P<digits>\d{{2,6}})) ?(?P<zone>{ZONE})?)?"
    rf"(?:{INTERVAL_END})?$"
)
_CLOCK_PARTS = r"(?i)^(?P<h>\d{1,2}?)[:.h]?(?:(?P<m>\d\d)[:.]?(?P<s>\d\d(?:[.,]\d+)?)?)? ?(?:(?P<half>[ap])\.?m\.?)?$"
_COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def parse_times(
    column: pd.Series, *, day_first: bool | None = None, timezone: str | None = None, time_format: str | None = None
) -> pd.Series:
    """Turn strings, date objects or periods into timestamps. Numbers stay numbers, unless they spell dates (20240131).

    Args:
        day_first: whether 01/02/2024 is in February. Needed only where the column itself does not show it.
        timezone: the zone of times that name none, and the zone that the result is in.
        time_format: a `strptime` format, or for numbers "unix", "excel" or "number".
    """
    zone = zones.find_timezone(str(timezone)) if timezone else None
    if isinstance(column.dtype, pd.PeriodDtype):
        # Not `to_timestamp`, which in pandas 2 reaches only from 1678 to 2261.
        starts = column.array.asfreq("us", how="start").asi8.view("datetime64[us]")
        column = pd.Series(starts, index=column.index, name=column.name)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)

    if column.dtype.kind in "mM":
        times = column.dt.total_seconds() if column.dtype.kind == "m" else column
    elif (present := column.notna().to_numpy()).any():
        times = _parse(column[present], day_first, time_format, zone)
        if not present.all():
            times = times.set_axis(np.flatnonzero(present)).reindex(range(len(column))).set_axis(column.index)
    else:
        return column.astype("float64")

    if zone is None:
        return times
    if times.dtype.kind != "M":
        raise InputError(
            f"The times in {column.name!r} are plain numbers, which have no zone. "
            "Drop --timezone, or say what they count with --time-format unix or excel."
        )
    return times.dt.tz_convert(zone) if times.dt.tz else zones.localize(times, zone)


def parse_clocks(clocks: pd.Series) -> np.ndarray:
    """The time since midnight for "18:30", "6:30 PM", "18.30.00" or "183000"; NaT for anything else."""
    codes, distinct = pd.factorize(clocks, use_na_sentinel=False)
    parts = _extract(pd.Series(distinct, dtype=TEXT).str.replace(r"^(\d\d)$", r"\1:00", regex=True), _CLOCK_PARTS)
    hours, minutes, seconds = (parts[unit].replace("", "0").str.replace(",", ".").astype(float) for unit in "hms")
    half = parts["half"].str.lower()
    valid = (hours <= np.where(half == "", 24, 12)) & (minutes < 60) & (seconds < 61)
    hours = hours.where(half == "", hours % 12 + 12 * (half == "p"))
    microseconds = ((3600 * hours + 60 * minutes + seconds) * 1e6).round().where(valid)
    return microseconds.to_numpy().astype("timedelta64[us]")[codes]


def _parse(column: pd.Series, day_first: bool | None, time_format: str | None, zone: tzinfo | None) -> pd.Series:
    if time_format and "%" in time_format:
        return _from_format(column, time_format)
    if column.dtype.kind in "iuf":
        return _from_numbers(column, time_format)
    text = column.astype(TEXT).str.strip()
    if mostly(text, r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"):
        numbers = pd.to_numeric(text, errors="coerce")
        _refuse_unread(text, numbers.isna())
        return _from_numbers(numbers, time_format)

    for read_periods in (read_fiscal_years, read_weeks):
        if (periods := read_periods(text)) is not None:
            return periods
    clocks, zone_names = _read_iso(text) or _read_spelled(text, day_first)
    clocks = pd.Series(clocks, index=column.index, name=column.name)
    if zone_names is None:
        return clocks
    codes, distinct = pd.factorize(zone_names)
    is_local = [zone is not None and zones.means_another_offset(name, zone, clocks) for name in distinct]
    minutes = np.where(is_local, np.nan, [zones.offset_minutes(name) for name in distinct])[codes]
    if not np.isnan(minutes).any():
        return zones.from_offsets(clocks, minutes)
    if zone is not None and not any(re.search(r"\d|(?i:^(?:z|utc)$)", name) for name in distinct):
        return clocks
    raise InputError(
        f"{first_cell(text, np.isnan(minutes))} has no UTC offset, and the column does not settle it. "
        "Give every time an offset such as +01:00, or give none of them one and pass --timezone."
    )


def _read_iso(text: pd.Series) -> tuple[np.ndarray, pd.Series | None] | None:
    """Clock times and their zones for ISO 8601, which Arrow reads at full speed; None for other spellings."""
    zone_names = None
    if re.search(r"\d\d:\d\d.*(?:Z|[-+]\d\d:\d\d)$", first := text.iloc[0]):
        length = 1 if first.endswith("Z") else 6
        text, zone_names = text.str[:-length], text.str[-length:]
        if not all(re.fullmatch(r"Z|[-+]\d\d:\d\d", name) for name in zone_names.unique()):
            return None
    try:
        pa.array(text.iloc[:100]).cast(pa.timestamp("us"))  # Arrow is slow to fail on a long column.
        return pa.array(text).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False), zone_names
    except pa.ArrowInvalid:
        return None


def _read_spelled(text: pd.Series, day_first: bool | None) -> tuple[np.ndarray, pd.Series | None]:
    codes, distinct = pd.factorize(text)
    parts = _extract(pd.Series(distinct, dtype=TEXT).str.replace("[\xa0\u202f]", " ", regex=True), _PARTS)
    clocks = parse_clocks((parts["clock"] + parts["digits"]).replace("", "0:00"))
    readings = {first: (dates + clocks)[codes] for first, dates in read_dates(parts["date"]).items()}
    zone_names = parts["zone"].take(codes) if (parts["zone"] != "").any() else None
    return readings[_date_order(text, readings, day_first)], zone_names


def _date_order(text: pd.Series, readings: dict[str, np.ndarray], day_first: bool | None) -> str:
    """Which part 01/02/03 starts with: as the user says, else the only reading that makes sense."""
    allowed = ["day", "month"] if day_first is None else ["day" if day_first else "month"]
    complete = [first for first in allowed if not np.isnat(readings[first]).any()]
    if day_first is None and not np.isnat(readings["year"]).any():
        spans = [np.ptp(readings[first]) for first in complete]
        if not spans or np.ptp(readings["year"]) < min(spans) / 2:
            raise InputError(
                f"{first_cell(text, readings['year'] != readings['day'])} may start with the year. If so, spell the "
                "times out, as in --time-format %y-%m-%d; if not, pass --day-first or --month-first."
            )
    if not complete:
        _refuse_unread(text, min((np.isnat(readings[first]) for first in allowed), key=np.count_nonzero))
    differ = readings["day"] != readings["month"]
    if len(complete) == 1 or not differ.any():
        return complete[0]
    if mostly(text[differ], r"\d+\. ?\d+\..*"):  # No country writes the month first with points.
        return "day"
    even = [first for first in complete if _evenly_spaced(readings[first])]
    if len(even) != 1:
        raise InputError(
            f"{first_cell(text, differ)} could start with the day or the month, and no other row settles it. "
            "Pass --day-first or --month-first."
        )
    note(f"Dates start with the {even[0]}, as only that spaces them evenly; --day-first or --month-first overrides it.")
    return even[0]


def _evenly_spaced(times: np.ndarray) -> bool:
    steps = np.diff(np.unique(times)).astype(float)
    return len(steps) >= 5 and steps.max() <= 1.15 * steps.min()  # Months differ by up to 11%.


def _from_numbers(numbers: pd.Series, time_format: str | None) -> pd.Series:
    if time_format == "unix":
        # Seconds until the year 5000; larger counts are in thousandths, millionths or billionths.
        per_second = 1000 ** int(np.searchsorted([1e11, 1e14, 1e17], numbers.abs().median()))
        return _since("1970-01-01", numbers.astype(float) * (1e6 / per_second), numbers).dt.tz_localize("UTC")
    if time_format == "excel":
        # Serial numbers are saved with too few digits for anything finer than seconds.
        return _since("1899-12-30", (numbers.astype(float) * 86400).round() * 1e6, numbers)
    if time_format not in (None, "number"):
        raise InputError(f"Unknown time format {time_format!r}. Give unix, excel, number or a format such as %d/%m/%Y.")
    _refuse_unread(numbers, np.isinf(numbers))
    return numbers if time_format or (dates := _compact_dates(numbers)) is None else dates


def _since(epoch: str, microseconds: pd.Series, numbers: pd.Series) -> pd.Series:
    _refuse_unread(numbers, ~(microseconds.abs() < 2.5e17))
    return microseconds.round().astype("int64").astype("timedelta64[us]") + pd.Timestamp(epoch)


def _compact_dates(numbers: pd.Series) -> pd.Series | None:
    """Read 20240131 and its kin, if every number is such a date."""
    digits = len(str(int(numbers.min())))
    # Ten digits that start with 17 or 18 are more likely Unix seconds.
    earliest = 1700 if digits <= 8 else 1900
    if digits not in _COMPACT_FORMATS or not (numbers // 10 ** (digits - 4)).between(earliest, 2199).all():
        return None
    if (numbers % 1 != 0).any():
        return None
    text = numbers.astype("int64").astype(TEXT)
    if digits == 6 and (weeks := read_weeks(text)) is not None:
        return weeks
    dates = strptime(text.str[:8], _COMPACT_FORMATS[min(digits, 8)])
    if digits > 8:
        dates += parse_clocks(text.str[8:])
    if dates.isna().mean() > 0.1 or (digits == 6 and dates.isna().any()):
        return None
    _refuse_unread(text, dates.isna())
    return dates


def _from_format(column: pd.Series, time_format: str) -> pd.Series:
    text = column.astype(TEXT).str.strip()
    try:
        times = strptime(text, time_format)
    except (ValueError, re.error) as error:
        raise InputError(f"{time_format!r} is no format of times ({error}). Write it like '%d.%m.%Y %H:%M'.") from None
    if times.isna().any():
        raise InputError(f"{first_cell(text, times.isna())} does not fit the format {time_format}. Correct either.")
    return times


def _extract(text: pd.Series, pattern: str) -> pd.DataFrame:
    """As `Series.str.extract`, but without a Python call for each row."""
    groups = pc.extract_regex(pa.array(text), pattern)
    return pd.DataFrame(
        {field.name: pd.Series(pc.struct_field(groups, field.name), dtype=TEXT) for field in groups.type}
    )


def _refuse_unread(column: pd.Series, unread: pd.Series | np.ndarray) -> None:
    if unread.any():
        raise InputError(
            f"{first_cell(column, unread)} is not a time like the others. Correct it, name another column with --time, "
            "or give the spelling with --day-first, --month-first or --time-format."
        )

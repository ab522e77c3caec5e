"""From dates in any common spelling to midnights."""

import contextlib
import datetime
import itertools
import re

import numpy as np
import pandas as pd

from afa_hf.data.reading.cells import MONTH_NAMES, WEEKDAY, matches
from afa_hf.data.text import TEXT

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PLAIN_FORMATS = (
    *("%Y-%m-%d", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y"),
    *("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%G-w-%V-%u", "%Y"),
)
_ORDERS = {"day": ("%d-%m-%Y", "%d-%m-%y"), "month": ("%m-%d-%Y", "%m-%d-%y"), "year": ("%y-%m-%d",)}
_MONTH_NAME = re.compile("|".join(f"({names})" for names in MONTH_NAMES))
_FILLER_WORDS = re.compile(rf"^{WEEKDAY}| de\b|(?<=\d)(?:st|nd|rd|th)\b|[年月日년월일]")
_SHORTHANDS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
        (r"^(\d{4})-m-", r"\1-"),
        (r"^(\d{4}-w-\d+)$", r"\1-1"),
        (r"^(q-\d)-(\d{4})$", r"\2-\1"),
        *((rf"-q-0?{quarter + 1}$", f"-{_MONTHS[3 * quarter]}") for quarter in range(4)),
    )
]
# Four digits that may be a year before 1678 or after 2261, which a count of nanoseconds cannot reach.
_FAR_YEAR = r".*(?:(?:0\d|1[0-6]|2[2-9]|[3-9]\d)\d\d).*"


def read_dates(dates: pd.Series) -> dict[str, np.ndarray]:
    """The reading of `dates` for each part that 01/02/03 might start with; NaT where a date does not fit."""
    # Parse each distinct date once: even ten million times fall on few days.
    codes, distinct = pd.factorize(dates, use_na_sentinel=False)
    spelled = pd.Series([_normalized(str(date)) for date in distinct], dtype=TEXT)
    plain = _first_fit(spelled, _PLAIN_FORMATS + (() if _are_days_without_years(spelled) else ("%b-%y",)))
    return {first: _first_fit(spelled, formats, plain)[codes] for first, formats in _ORDERS.items()}


def strptime(text: pd.Series, spelling: str) -> pd.Series:
    """The times in a `strptime` format, in microseconds, and NaT where it does not fit. Offsets give times in UTC."""
    has_offsets = "%z" in spelling
    times = pd.to_datetime(text, format=spelling, errors="coerce", utc=has_offsets)
    if times.dt.unit != "ns":
        return times.dt.as_unit("us")
    # pandas 2 always parses to nanoseconds, so Python has to read the years beyond their range.
    times = times.dt.as_unit("us").copy()
    for row in np.flatnonzero(times.isna().to_numpy() & matches(text, _FAR_YEAR)):
        with contextlib.suppress(ValueError):
            time = datetime.datetime.strptime(text.iloc[row], spelling)
            times.iloc[row] = time.astimezone(datetime.UTC) if has_offsets else time
    return times


def month_number(word: str) -> int | None:
    """1 for "Jan" or "janvier", and so on."""
    match = _MONTH_NAME.fullmatch(word.lower())
    return match.lastindex if match else None


def _normalized(date: str) -> str:
    """Parts joined by hyphens, with English months: "1st März 2024" becomes "1-mar-2024"."""
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER_WORDS.sub(" ", date.lower()))
    date = "-".join(_MONTHS[number - 1] if (number := month_number(part)) else part for part in parts)
    for pattern, replacement in _SHORTHANDS:
        date = pattern.sub(replacement, date)
    return date


def _first_fit(dates: pd.Series, formats: tuple[str, ...], known: np.ndarray | None = None) -> np.ndarray:
    """Read each date that is not `known` by the first format that fits it."""
    parsed = np.full(len(dates), "NaT", "datetime64[us]") if known is None else known.copy()
    for spelling in formats:
        if not (unread := np.isnat(parsed)).any():
            break
        days = strptime(dates[unread], spelling)
        if "%y" in spelling:  # Two digits stand for 1969 to 2068, but measurements are not from decades ahead.
            days = days.where(days.dt.year <= pd.Timestamp.now().year + 20, days - pd.DateOffset(years=100))
        parsed[unread] = days.to_numpy()
    return parsed


def _are_days_without_years(dates: pd.Series) -> bool:
    """Whether "Jan-25" follows "Jan-24" at once, which shows that these are not months of 2024 and 2025."""
    months = [date[:3] for date in dates if re.fullmatch(r"[a-z]{3}-\d\d", date)]
    return any(month == following for month, following in itertools.pairwise(months))

"""Lengths of time as users write them: "24", "2 days", "15min", "QS", a Timedelta."""

import math
import re
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from afa_hf.errors import InputError

DurationLike: TypeAlias = str | float | timedelta | np.timedelta64 | pd.offsets.BaseOffset

HOUR = 3600.0
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365.2425 * DAY
MONTH = YEAR / 12

# Words, then pandas' aliases old and new. Read without regard to case, except for "ms" and "MS".
_SPELLINGS = {
    ("steps", 1.0): "step steps",
    ("seconds", 1e-6): "microsecond microseconds us",
    ("seconds", 1e-3): "millisecond milliseconds ms",
    ("seconds", 1.0): "second seconds sec secs s",
    ("seconds", 60.0): "minute minutes min mins t",
    ("seconds", HOUR): "hour hours hourly hr hrs h",
    ("seconds", DAY): "day days daily d",
    ("seconds", WEEK): "week weeks weekly wk w",
    ("business_days", 1.0): "businessday businessdays weekday weekdays b",
    ("months", 1.0): "month months monthly mo M MS me bms bme",
    ("months", 3.0): "quarter quarters quarterly q qs qe bqs bqe",
    ("months", 12.0): "year years yearly annual yr yrs y ys ye bys bye a as",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_AMOUNT_AND_UNIT = re.compile(r"(?P<amount>[\d.]*)\s*(?P<unit>[A-Za-z _]+?)(-[A-Za-z]{3})?")


@dataclass(frozen=True)
class Duration:
    amount: float
    unit: str  # "steps", "seconds", "months" or "business_days"
    at_month_end: bool = field(default=False, compare=False)  # spelt like pandas' "ME"


def parse_duration(given: DurationLike, name: str) -> Duration:
    """Read a positive duration. A bare number counts steps. `name` is the setting to blame in an error."""
    try:
        duration = _parse(given)
    except (ValueError, OverflowError):
        raise InputError(
            f"Cannot read {given!r} as the {name}. Give a number of steps, or a duration such as "
            "'15min', '24h', '2 days', '6 months' or '1 year'."
        ) from None
    if not 0 < duration.amount < math.inf:
        raise InputError(f"The {name} must be positive and finite, not {given!r}.")
    return duration


def _parse(given: DurationLike) -> Duration:
    if isinstance(given, timedelta | np.timedelta64):
        return Duration(pd.Timedelta(given).total_seconds(), "seconds")
    if isinstance(given, Real) and not isinstance(given, bool):
        return Duration(float(given), "steps")
    text = str(getattr(given, "freqstr", given)).strip()
    if re.fullmatch(r"[-+\d.][-+\d.e]*", text):
        return Duration(float(text), "steps")
    if match := _AMOUNT_AND_UNIT.fullmatch(text):
        spelling = re.sub("[ _]", "", match["unit"])
        found = _UNITS.get(spelling) or _UNITS.get(spelling.lower())
        if found is None:  # such as "6m", which is minutes to some and months to others
            raise InputError(text)
        return Duration(float(match["amount"] or 1) * found[1], found[0], spelling.upper().endswith(("ME", "QE", "YE")))
    return Duration(pd.Timedelta(text).total_seconds(), "seconds")


def count_of(amount: float, noun: str) -> str:
    """'1 day', '2.5 days', '10,000 days'."""
    number = f"{amount:,.0f}" if 1000 <= amount < 1e15 else f"{amount:.4g}"
    return f"{number} {noun}{'' if number == '1' else 's'}"


def describe_seconds(seconds: float) -> str:
    """A length of time in the largest everyday unit that it fills."""
    if seconds >= YEAR:
        return count_of(seconds / YEAR, "year")
    units = {"day": DAY, "hour": HOUR, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
    noun, size = next(((noun, size) for noun, size in units.items() if seconds >= size), ("microsecond", 1e-6))
    return count_of(seconds / size, noun)

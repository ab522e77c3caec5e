"""From dates in any common spelling to midnights."""

import numpy as np
import pandas as pd

from afa_hf.data.reading.cells import MONTH_NAMES, WEEKDAY

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PLAIN_FORMATS = (
    *("%Y-%m-%d", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y"),
    *("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%G-w-%V-%u", "%Y"),
)
ORDERS = {"day": ("%d-%m-%Y", "%d-%m-%y"), "month": ("%m-%d-%Y", "%m-%d-%y"), "year": ("%y-%m-%d",)}


def read_dates(dates: pd.Series) -> dict[str, np.ndarray]:
    """The reading of `dates` for each part that 01/02/03 might start with; NaT where a date does not fit."""
    # Even ten million times fall on few days.
    codes, distinct = pd.factorize(dates, use_na_sentinel=False)
    spelled = _normalized(pd.Series(distinct, dtype="str"))
    plain = _first_fit(spelled, _PLAIN_FORMATS).fillna(_months_of_short_years(spelled))
    return {
        first: plain.fillna(_first_fit(spelled[plain.isna()], formats)).to_numpy()[codes]
        for first, formats in ORDERS.items()
    }


def month_numbers(names: pd.Series) -> pd.Series:
    """1 for "Jan" or "janvier", and so on; NaN for other words."""
    return _normalized(names.astype("str")).map({month: number for number, month in enumerate(_MONTHS, start=1)})


def _normalized(dates: pd.Series) -> pd.Series:
    """Parts joined by hyphens, with English months: "1st März 2024" becomes "1-mar-2024"."""
    dates = dates.str.lower()
    for pattern, replacement in (
        (rf"^{WEEKDAY}| de\b", ""),
        (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
        (r"(\d)([a-z])", r"\1-\2"),
        (r"([a-z])(\d)", r"\1-\2"),
        (r"[-/.,\s年月日년월일]+", "-"),
        (r"^-|-$", ""),
        *((rf"(^|-)(?:{names})(-|$)", rf"\1{month}\2") for names, month in zip(MONTH_NAMES, _MONTHS, strict=True)),
        (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
        (r"^(\d{4})-m-", r"\1-"),
        (r"^(\d{4}-w-\d+)$", r"\1-1"),
        (r"^(q-\d)-(\d{4})$", r"\2-\1"),
        *((rf"-q-0?{quarter + 1}$", f"-{_MONTHS[3 * quarter]}") for quarter in range(4)),
    ):
        dates = dates.str.replace(pattern, replacement, regex=True)
    return dates


def _first_fit(dates: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    parsed = pd.Series(pd.NaT, index=dates.index, dtype="datetime64[us]")
    for spelling in formats:
        parsed = parsed.fillna(pd.to_datetime(dates[parsed.isna()], format=spelling, errors="coerce").dt.as_unit("us"))
    # Two digits stand for 1969 to 2068, but measurements are not from decades ahead.
    too_late = ~dates.str.contains(r"\d{4}") & (parsed.dt.year > pd.Timestamp.now().year + 20)
    return parsed.mask(too_late, parsed - pd.DateOffset(years=100))


def _months_of_short_years(dates: pd.Series) -> pd.Series:
    """Read "Jan-24" as a month, unless "Jan-25" follows at once and shows it to be a day without a year."""
    months = _first_fit(dates, ("%b-%y",))
    if months.count() > 1 and months.dropna().dt.month.diff().eq(0).any():
        months[:] = pd.NaT
    return months

"""A country's holidays as a covariate, from the `holidays` package. Shapes: D days, K columns."""

import functools
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np

from afa_hf.data.notes import first_few, warn
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import INSTANT, NO_TIME, MonthClock, from_wall, to_wall
from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.errors import InputError
from afa_hf.transforms.covariates.encoding import Covariate

MAX_HOLIDAYS = 20  # rarer ones have no effect of their own
_ESTIMATED = re.compile(r" \(estimated\)|, estimated|estimated, ")


def holiday_covariate(code: str, series: Series, future: np.ndarray) -> Covariate:
    """A row for each local day. `code` is a country such as "DE", or a part of one such as "US-CA"."""
    if series.instants.dtype.kind != "M":
        raise InputError("Holidays need dates, and these times are plain numbers. Write them as dates.")
    clock, spacing = series.profile.clock, series.profile.spacing
    seconds_ahead = YEAR * (future.max() - series.times[-1]) / clock.from_seconds(YEAR)
    first, last = map(_year, (series.instants[0], series.instants[-1] + np.timedelta64(round(seconds_ahead), "s")))
    days, instants, flags = _daily_flags(code, first - 1, last + 1, series.zone)
    if isinstance(clock, MonthClock) and clock.day == 31:
        flags = _for_end_labels(flags, replace(clock, zone=None, time_of_day=NO_TIME).read(days), spacing)
    elif clock.unit == "seconds" and spacing % WEEK == 0:
        length = round(spacing / DAY)
        either = flags, _for_end_labels(flags, np.arange(len(days)), length)
        flags = max(either, key=lambda own: _agreement(series, days, own[:, 0], length))
    return Covariate("holidays", "holidays", instants, flags)


def warn_about_calendar(code: str, instants: Iterable[np.ndarray]) -> None:
    """Say what the calendar lacks between the first and the last of these sorted `instants`."""
    if years := [_year(own[end]) for own in instants if own.dtype.kind == "M" and len(own) for end in (0, -1)]:
        for gap in _gaps(code, min(years), max(years)):
            warn(gap)


def _for_end_labels(flags: np.ndarray, times: np.ndarray, spacing: float) -> np.ndarray:
    """A row is read as the step that it starts. Where it ends one, as in pandas, move each holiday to the next."""
    days = np.flatnonzero(flags[1:, 0]) + 1
    later = times.searchsorted(times[days - 1] + spacing + 1e-9, "right") - 1
    moved = np.zeros_like(flags)
    np.add.at(moved, later, flags[days])
    return moved


def _agreement(series: Series, days: np.ndarray, flags: np.ndarray, length: int) -> float:
    """How well the holidays of each step explain its departure from its neighbours. Weeks are labelled either way."""
    readings, passed = series.observed(), np.append(0, flags.cumsum())
    starts = days.searchsorted(to_wall(readings.instants, series.zone), "right") - 1
    counts = np.diff(passed[np.minimum(starts + length, len(days))] - passed[starts], 2)
    return float(abs(counts @ np.diff(readings.values, 2)) / (np.linalg.norm(counts) or 1))


@functools.lru_cache(maxsize=16)
def _daily_flags(code: str, first_year: int, last_year: int, zone: tzinfo | None) -> tuple[np.ndarray, ...]:
    """The days (D,) on the wall and as instants, and flags (D, K) for any holiday and for each that recurs."""
    calendar, _ = _calendar(code, first_year, last_year)
    days = np.arange(np.datetime64(f"{first_year:04}-01-01"), np.datetime64(f"{last_year + 1:04}-01-01"))
    # By name, so that a feast that moves is still the same feast, even if the moon has yet to confirm its date.
    dates = defaultdict(list)
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            dates[_ESTIMATED.sub("", name)].append(date)
    recurring = sorted((each for each in dates.values() if len(each) > 1), key=len, reverse=True)[:MAX_HOLIDAYS]
    columns = [np.isin(days, np.array(each, days.dtype)) for each in (list(calendar), *recurring)]
    return days.astype(INSTANT), from_wall(days.astype(INSTANT), zone), np.stack(columns, 1).astype(float)


@functools.lru_cache(maxsize=16)
def _gaps(code: str, first_year: int, last_year: int) -> list[str]:
    calendar, remarks = _calendar(code, first_year, last_year)
    gaps = [f"The calendar {code!r} lacks some holidays, which count as ordinary days: {text}" for text in remarks]
    if first_year < calendar.start_year or last_year > calendar.end_year:
        gaps.append(
            f"The calendar {code!r} covers only {calendar.start_year} to {calendar.end_year}, so other years count as "
            "having no holidays. Leave those years out, or give their holidays as a covariate."
        )
    if calendar.subdiv is None:
        parts = [f"{calendar.country}-{part}" for part in calendar.subdivisions]
        regional = [_calendar(part, last_year, last_year)[0] for part in parts]
        lacking = Counter(name for own in regional for name in {own[date] for date in own if date not in calendar})
        if common := sorted(name for name, count in lacking.items() if count > len(parts) / 2):
            gaps.append(
                f"The calendar {code!r} lacks {first_few(common)}, which most of its parts keep. "
                f"Name a part, as in --holidays {parts[0]}."
            )
    return gaps


def _calendar(code: str, first_year: int, last_year: int) -> tuple[Any, list[str]]:
    """The calendar, and the package's own warnings about these years."""
    import holidays

    country, _, part = (text.strip() for text in code.partition("-"))
    try:
        national = holidays.country_holidays(country.upper())
    except NotImplementedError:
        cure = "Give a country's code, such as DE or US-CA."
        raise InputError(f"There is no calendar of holidays for {code!r}. {cure}") from None
    spellings = {name.casefold(): name for name in (*national.subdivisions, *national.subdivisions_aliases)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            calendar = holidays.country_holidays(
                country.upper(),
                subdiv=spellings.get(part.casefold(), part.upper()) or None,
                years=range(first_year, last_year + 1),
                language="en_US",
            )
        except NotImplementedError:
            cure = f"Its parts are {', '.join(national.subdivisions)}." if spellings else "Name only the country."
            raise InputError(f"There is no calendar of holidays for {code!r}. {cure}") from None
    return calendar, list(dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning))


def _year(instant: np.datetime64) -> int:
    return 1970 + int(instant.astype("datetime64[Y]").astype(int))

"""Placing clock times in a time zone, so that both the instant and the local clock are known."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from afa_hf.data.notes import note, warn
from afa_hf.data.reading.cells import first_cell
from afa_hf.errors import InputError

# Many zones keep the same clock. These are tried first, so that the one named in a note is a familiar one.
_FAMILIAR_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
# CST, IST and others are left out because they mean different zones in different countries.
_ABBREVIATION_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# What these mean at home, where the zone database writes only an offset or has since changed its spelling.
_LOCAL_ABBREVIATIONS = {
    "bst": "Asia/Dhaka|Asia/Dacca|Pacific/Bougainville",
    "mst": "Asia/Kuala_Lumpur|Asia/Kuching|Asia/Yangon|Asia/Rangoon",
    "est": "Australia/.*",
    "edt": "Australia/.*",
    "cdt": "Australia/.*",
}
_HOUR = np.timedelta64(1, "h")
# Placeholders such as 0001-01-01 and 9999-12-31 would leave Python's calendar on their way to UTC.
_FIRST_CLOCK, _LAST_CLOCK = np.datetime64("0001-01-03", "us"), np.datetime64("9999-12-29", "us")


def offset_minutes(spelling: str) -> float:
    """Minutes east of UTC for "+05:30", "GMT-3" or "CEST"; NaN for anything else."""
    spelling = spelling.strip().lower()
    if match := re.fullmatch(r"(?:utc|gmt)?([-+])([01]?\d)(?::?([0-5]\d))?(?: [a-z]+)?", spelling):
        return (-1 if match[1] == "-" else 1) * (60 * int(match[2]) + int(match[3] or 0))
    return 60 * _ABBREVIATION_HOURS.get(spelling, np.nan)


def means_another_offset(abbreviation: str, zone: datetime.tzinfo, clocks: pd.Series) -> bool:
    """Whether `zone` gives the abbreviation a meaning of its own at these times, as Manila does with PST."""
    name = abbreviation.strip().lower()
    if name in _LOCAL_ABBREVIATIONS and re.fullmatch(_LOCAL_ABBREVIATIONS[name], str(zone)):
        return True
    probes = [clock.to_pydatetime() for clock in clocks.iloc[:: 1 + len(clocks) // 50]]
    usual = offset_minutes(name)
    return any(
        str(zone.tzname(probe)).lower() == name and zone.utcoffset(probe) != datetime.timedelta(minutes=usual)
        for probe in (probes if name in _ABBREVIATION_HOURS else ())
    )


def find_timezone(name: str) -> datetime.tzinfo:
    for key in (name, *(key for key in zoneinfo.available_timezones() if key.lower() == name.lower())):
        try:
            return zoneinfo.ZoneInfo(key)
        except (KeyError, ValueError, OSError):
            continue
    if np.isnan(minutes := offset_minutes(name)):
        raise InputError(f"Unknown time zone {name!r}. Give a name such as Europe/Berlin, or an offset such as +01:00.")
    return _fixed(minutes)


def localize(clocks: pd.Series, zone: datetime.tzinfo) -> pd.Series:
    """Read `clocks` as local times. Row order tells the two passes through a repeated hour apart."""
    dates_only = (clocks.dropna() == clocks.dropna().dt.normalize()).all()
    if (at_edge := (clocks < _FIRST_CLOCK) | (clocks > _LAST_CLOCK)).any():
        raise InputError(f"{first_cell(clocks, at_edge)} is too far off to be a real time. Correct or remove its row.")
    summer, winter = (
        clocks.dt.tz_localize(
            zone, ambiguous=np.full(len(clocks), first), nonexistent="shift_forward" if dates_only else "NaT"
        )
        for first in (True, False)
    )
    if (skipped := summer.isna() & clocks.notna()).any():
        raise InputError(
            f"{first_cell(clocks, skipped)} never happened in {zone}: the clocks went forward. "
            "If the logger ignores summer time, give its fixed offset, as in --timezone +01:00."
        )
    twice = ((summer != winter) & clocks.notna()).to_numpy()
    if not twice.any():
        return summer
    stamps = clocks.to_numpy()
    steps = np.diff(stamps)
    order = -1 if (steps < np.timedelta64(0)).sum() > (steps > np.timedelta64(0)).sum() else 1
    return summer.mask(_second_pass(stamps[::order], twice[::order])[::order], winter)


def from_offsets(clocks: pd.Series, minutes: np.ndarray) -> pd.Series:
    """The instants that `clocks` and their UTC offsets give, in a zone that shows the same clock."""
    instants = (clocks - minutes.astype("timedelta64[m]")).dt.tz_localize("UTC")
    if (minutes == minutes[0]).all():
        return instants.dt.tz_convert(_fixed(minutes[0]))
    zone = zoneinfo.ZoneInfo(_best_zone(instants, minutes))
    local = instants.dt.tz_convert(zone)
    strays = local.dt.tz_localize(None) != clocks
    if strays.mean() > 0.02:
        warn("The UTC offsets fit no one time zone, so daily patterns follow UTC. Pass --timezone for a local clock.")
        return instants
    note(f"The UTC offsets change as in {zone}; --timezone names another zone.")
    if not strays.any():
        return local
    # An offset is a slip if it doubles other readings and ignoring it fills holes.
    by_clock = clocks[strays].dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    others = local[~strays]
    slipped = by_clock.notna().all() and local[strays].isin(others).any() and not by_clock.isin(others).any()
    warn(
        f"{strays.sum()} time(s), first {first_cell(clocks, strays)}, have an offset that {zone} did not have. "
        + ("They would repeat other times, so their clock was trusted instead." if slipped else "Check them.")
    )
    if slipped:
        local = local.copy()
        local[strays] = by_clock.array
    return local


def warn_about_clock_changes(clocks: pd.Series) -> None:
    """Point out times without a zone that run through an hour twice just when some zone leaves summer time."""
    stamps = clocks.to_numpy()
    steps = np.diff(stamps)
    again = np.append(False, (steps <= np.timedelta64(0)) & (steps > -_HOUR))
    if not 0 < again.sum() < len(clocks) / 4:
        return
    for zone in _FAMILIAR_ZONES:
        local = clocks[again].dt.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous="NaT", nonexistent="shift_forward")
        if local.isna().all():
            warn(
                f"{first_cell(clocks, again)} comes twice, as when summer time ends. "
                f"Pass your zone, such as --timezone {zone}, to tell the two hours apart."
            )
            return


def _fixed(minutes: float) -> datetime.tzinfo:
    return datetime.timezone(datetime.timedelta(minutes=float(minutes))) if minutes else datetime.UTC


def _second_pass(clocks: np.ndarray, twice: np.ndarray) -> np.ndarray:
    second = np.zeros(len(clocks), dtype=bool)
    for start, end in np.flatnonzero(np.diff(twice, prepend=False, append=False)).reshape(-1, 2):
        hour = pd.Series(clocks[start:end])
        # A long table sorted by time has several rows for each instant. The fuller instants nearby show how many.
        reach = 8 * (end - start)
        nearby = slice(max(0, start - reach), start) if start else slice(end, end + reach)
        beside = clocks[nearby][~twice[nearby]]
        rows_per_instant = np.quantile(
            np.bincount(np.append(0, np.cumsum(beside[1:] != beside[:-1]))), 0.8, method="higher"
        )
        turned_back = (hour < hour.cummax()).cummax()
        second[start:end] = turned_back | (hour.groupby(hour).cumcount() >= rows_per_instant)
    return second


def _best_zone(instants: pd.Series, minutes: np.ndarray) -> str:
    """The zone that agrees with the most offsets, judged on an even spread and on both sides of each change."""
    changes = np.flatnonzero(np.diff(minutes))[:50]
    spread = np.linspace(0, len(minutes) - 1, 200).astype(int)
    probes = [(instants.iloc[row].to_pydatetime(), minutes[row]) for row in {*spread, *changes, *(changes + 1)}]

    def agreement(key: str) -> int:
        zone = zoneinfo.ZoneInfo(key)
        return sum(instant.astimezone(zone).utcoffset().total_seconds() == 60 * offset for instant, offset in probes)

    familiar = max(_FAMILIAR_ZONES, key=agreement)
    if agreement(familiar) >= 0.97 * len(probes):
        return familiar
    return max((familiar, *sorted(key for key in zoneinfo.available_timezones() if "/" in key)), key=agreement)

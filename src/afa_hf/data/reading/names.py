"""What a column's name says about it, and finding a column by name."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import pandas as pd

from afa_hf.errors import InputError

LEVEL_SEPARATOR = " / "  # Between the names that a header of several rows gives one column.

_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha", "zeitstempel", "日期", "日付", "дата"}
_TIME_WORDS = _DATE_WORDS | {"time", "zeit", "uhrzeit", "tijd", "heure", "hora", "epoch", "unix", "mjd", "jd", "hjd"}
_TIME_NAMES = {"t", "ts", "ds", "dt", "period", "step", "timestep", "seconds", "days", "yyyymmdd", "yyyymm"}
_TIME_NAMES |= {"yyyyww", "yearweek", "epiweek", "fy", "fiscalyear", "financialyear"}
_SERIES_WORDS = {
    *("id", "unique", "series", "item", "name", "station", "stn", "site", "sensor", "device", "meter", "location"),
    *("store", "product", "sku", "symbol", "ticker", "country", "region", "city", "well", "variable", "sheet"),
}
_PERCENTAGE_WORDS = {
    *("percent", "percentage", "pct", "perc", "humidity", "humid", "hum", "rh", "cpu", "gpu", "battery", "soc"),
    *("util", "utilization", "utilisation", "usage", "occupancy", "availability", "uptime", "spo2"),
}
_DURATION_WORDS = {
    *("duration", "elapsed", "moving", "pace", "lap", "split", "finish", "chip", "total", "avg", "average", "mean"),
    *("wait", "waiting", "hold", "talk", "handle", "response", "runtime", "downtime", "spent", "worked", "dauer"),
}
_CALENDAR_NAMES = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "jaar", "annee", "année", "año", "ano"),
    "quarter": ("quarter", "qtr", "quartal"),
    "month": ("month", "mon", "mo", "monat", "maand", "mois", "mes"),
    "week": ("week", "woche"),
    "day": ("day", "dd", "dy", "tag", "dag", "jour", "dia", "día"),
    "day_of_year": ("doy", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh", "hourending", "stunde", "uur"),
    "minute": ("minute", "mi"),
    "second": ("second", "sec", "ss"),
}


class UnknownColumnError(InputError):
    """A column was named that the table does not have."""


def words(name: object) -> list[str]:
    return list(_words(str(name)))


@functools.lru_cache(maxsize=2**15)  # every rule asks about every column
def _words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def names_a_date(name: object) -> bool:
    return not _DATE_WORDS.isdisjoint(words(name)) and "julian" not in words(name)


def names_a_time(name: object) -> bool:
    return not _TIME_WORDS.isdisjoint(words(name)) or "".join(words(name)) in _TIME_NAMES or bool(calendar_part(name))


def names_a_week(name: object) -> bool:
    return bool(re.search(r"week(?!day|end)|woche|semaine|semana|yyyyww|^wk$|^kw$", "".join(words(name))))


def names_a_duration(name: object) -> bool:
    return not _DURATION_WORDS.isdisjoint(words(name))


def names_an_id(name: object) -> bool:
    """Whether the column holds labels even if they look like numbers: "id", "sensor_id", "Station"."""
    return words(name)[-1:] == ["id"] or words(name) in (["station"], ["stn"], ["sku"])


def names_a_series(name: object) -> bool:
    """Whether the column says which series a row belongs to: "item_id" or "site", but not "weather_id"."""
    return bool(words(name)) and _SERIES_WORDS.issuperset(words(name))


def names_a_percentage(name: object) -> bool:
    return "%" in str(name) or not _PERCENTAGE_WORDS.isdisjoint(words(name))


def calendar_part(name: object) -> str | None:
    """The part of a date that the column holds: "year" for "Jahr" or "YYYY", and so on."""
    word = "".join(words(name))
    return next((part for part, names in _CALENDAR_NAMES.items() if word in names), None)


def match_column(df: pd.DataFrame, name: str) -> str:
    """The column that `name` means: itself, else the only one that differs just in letter case and spaces."""
    matches = [column for column in df.columns if column == name] or similar_columns(df, name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{name!r} could mean any of the columns {listed(matches)}. Spell one exactly, or rename one.")
    raise UnknownColumnError(f"There is no column {name!r}. The columns are {listed(df.columns, limit=40)}.")


def match_columns(df: pd.DataFrame, names: str | Sequence[str] | None) -> list[str]:
    """The columns that `names` mean. One level of a header, such as "Close", means every column under it."""
    wanted = [] if names is None else names if pd.api.types.is_list_like(names) else [names]
    found = (_columns_under(df, name) or [match_column(df, name)] for name in wanted)  # type: ignore[arg-type]
    return list(dict.fromkeys(column for columns in found for column in columns))


def similar_columns(df: pd.DataFrame, name: str) -> list[str]:
    return [column for column in df.columns if _folded(column) == _folded(name)]


def with_joined_levels(df: pd.DataFrame) -> pd.DataFrame:
    """`df` with one name for each column, such as "Close / AAA", if its columns have several levels."""
    if not isinstance(df.columns, pd.MultiIndex):
        return df
    return df.set_axis([LEVEL_SEPARATOR.join(filter(None, map(str, levels))) for levels in df.columns], axis="columns")


def listed(names: Iterable[object], limit: int = 12) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:limit]) + (f" and {len(quoted) - limit:,} more" if len(quoted) > limit else "")


def _columns_under(df: pd.DataFrame, level: str) -> list[str]:
    joined = [column for column in df.columns if LEVEL_SEPARATOR in str(column)]
    if not joined or similar_columns(df, level):
        return []
    return [column for column in joined if _folded(level) in map(_folded, str(column).split(LEVEL_SEPARATOR))]


def _folded(name: object) -> str:
    return re.sub(r"[\s_/]+", "", unicodedata.normalize("NFKC", str(name)).casefold())

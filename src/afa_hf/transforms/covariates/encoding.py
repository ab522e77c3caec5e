"""A covariate as the regression reads it: numbers, flags or a country's holidays. Shapes: T readings, K columns."""

import functools
from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal

import numpy as np

from afa_hf.data.series import Series
from afa_hf.data.time.clocks import INSTANT, from_wall
from afa_hf.errors import InputError

# Rarer categories count as none of these.
MAX_CATEGORIES, MAX_HOLIDAYS = 12, 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """Flags are 0 or 1 and hold until the next reading. Of holidays, the first column is any, and each other one."""

    name: str
    kind: Literal["number", "flags", "holidays"]
    instants: np.ndarray  # (T,) sorted
    values: np.ndarray  # (T, K), none missing
    is_known_ahead: bool = True


def make_covariate(series: Series) -> Covariate:
    name, instants, values, is_coded = series.name, series.instants, series.values, series.is_categorical
    is_known_ahead = series.role == "known ahead"
    present = ~np.isnan(values)
    given = values[present]
    if len(given) and given.min() == given.max() and (is_coded or given[0] != 0) and present.mean() < 0.5:
        # A column such as "promotion" is often left empty where it does not apply.
        return Covariate(name, "flags", instants, present[:, None].astype(float), is_known_ahead)
    if is_coded:
        codes, counts = np.unique(given, return_counts=True)
        # The commonest category is the one that the others differ from.
        flags = given[:, None] == codes[np.argsort(-counts, kind="stable")[1 : MAX_CATEGORIES + 1]]
        return Covariate(name, "flags", instants[present], flags.astype(float), is_known_ahead)
    is_switch = bool(((given == 0) | (given == 1)).all())
    return Covariate(name, "flags" if is_switch else "number", instants[present], given[:, None], is_known_ahead)


@functools.lru_cache(maxsize=16)
def holiday_covariate(code: str, first_year: int, last_year: int, zone: tzinfo | None) -> Covariate:
    """A row for each local day. `code` is a country such as "DE", or a part of one such as "US-CA"."""
    import holidays

    country, _, part = code.strip().upper().partition("-")
    try:
        calendar = holidays.country_holidays(country, subdiv=part or None, years=range(first_year, last_year + 1))
    except NotImplementedError:
        parts = holidays.list_supported_countries().get(country)
        cure = f"Its parts are {', '.join(parts)}." if parts else "Give a country's code, such as DE or US-CA."
        raise InputError(f"There is no calendar of holidays for {code!r}. {cure}") from None

    days = np.arange(np.datetime64(f"{first_year:04}-01-01"), np.datetime64(f"{last_year + 1:04}-01-01"))
    # By name, so that a feast that moves is still the same feast.
    dates: dict[str, list[np.datetime64]] = {}
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            dates.setdefault(name, []).append(np.datetime64(date))
    recurring = sorted((each for each in dates.values() if len(each) > 1), key=len, reverse=True)[:MAX_HOLIDAYS]
    columns = [np.isin(days, np.array(each, days.dtype)) for each in (list(calendar), *recurring)]
    return Covariate("holidays", "holidays", from_wall(days.astype(INSTANT), zone), np.stack(columns, 1).astype(float))

"""A country's public holidays as a covariate."""

import functools
from datetime import tzinfo

import numpy as np

from afa_hf.data.time.clocks import INSTANT, from_wall
from afa_hf.errors import InputError
from afa_hf.transforms.covariates.encoding import Covariate

MAX_NAMES = 20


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
    recurring = sorted((each for each in dates.values() if len(each) > 1), key=len, reverse=True)[:MAX_NAMES]
    columns = [np.isin(days, np.array(each, days.dtype)) for each in (list(calendar), *recurring)]
    return Covariate("holidays", "holidays", from_wall(days.astype(INSTANT), zone), np.stack(columns, 1).astype(float))

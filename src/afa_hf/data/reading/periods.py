"""Periods that look like something else: the fiscal year 2001-02 like a month, and the week 202352 like a count."""

import numpy as np
import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import first_cell, matches, mostly
from afa_hf.data.reading.names import names_a_week
from afa_hf.errors import InputError

FISCAL_YEAR = r"(?i)(?:fy ?)?(\d{4})[-/](\d{4}|\d\d)"
_WEEK = r"(?:19|20|21)\d\d-?(?:[0-4]\d|5[0-3])"


def read_fiscal_years(text: pd.Series) -> pd.Series | None:
    """The first of January of each first year, if every cell names two years in a row, as months would not."""
    if not mostly(text, FISCAL_YEAR) or not matches(text, FISCAL_YEAR).all():
        return None
    codes, distinct = pd.factorize(text)
    first, second = pd.Series(distinct).str.extract(FISCAL_YEAR).astype(int).to_numpy().T
    is_one_month = len(distinct) == 1 and second[0] <= 12 and distinct[0][0].isdigit()
    if is_one_month or ((first + 1 - second) % 100).any():
        return None
    note(f"Read {text.name!r} as fiscal years, each dated 1 January of its first year.")
    return pd.Series(_januaries(first)[codes].astype("datetime64[us]"), index=text.index, name=text.name)


def read_weeks(text: pd.Series) -> pd.Series | None:
    """The first day of weeks such as 202352, if the column's name or a number above 12 shows that they are weeks."""
    if not mostly(text, _WEEK) or not matches(text, _WEEK).all():
        return None
    years, weeks = np.divmod(text.str.replace("-", "").astype("int64").to_numpy(), 100)
    # One 2024-13 among months is a slip, and a count from 200000 is a count.
    are_weeks = names_a_week(text.name) or (len(np.unique(weeks[weeks > 12])) > 1 and weeks[0] > 0)
    if not are_weeks:
        return None
    # ISO weeks start on Monday and epidemiological ones on Sunday. Only the years that have a week 53 tell them apart.
    for weekday, kind in (("Mon", "ISO weeks"), ("Sun", "weeks that start on Sunday")):
        first, next_first = (np.busday_offset(_januaries(y) + 3, 0, "backward", weekday) for y in (years, years + 1))
        starts = first + 7 * (weeks - 1)
        if not (absent := (weeks == 0) | (starts >= next_first)).any():
            note(f"Read {text.name!r} as {kind}, each dated by its first day.")
            return pd.Series(starts.astype("datetime64[us]"), index=text.index, name=text.name)
    raise InputError(
        f"{first_cell(text, absent)} is a week that its year does not have. Add it to its neighbour, or write the "
        "weeks as dates. If these are not weeks, pass --time-format number."
    )


def _januaries(years: np.ndarray) -> np.ndarray:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")

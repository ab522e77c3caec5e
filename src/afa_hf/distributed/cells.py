"""Read times and numbers that are written as text in one way throughout a table, whichever rows are at hand."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from afa_hf.data.notes import collect_notes
from afa_hf.data.reading import parse_times
from afa_hf.data.reading.cells import NO_READING, matches
from afa_hf.data.reading.missing import note_words, without_words
from afa_hf.data.rows import read_numbers
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_DAY_OR_MONTH_FIRST = r"\s*\d{1,2}[-/]\d{1,2}[-/]\d.*"


@dataclass(frozen=True)
class TimeFormat:
    """The arguments of `parse_times`, and once they are settled the dtype that they give."""

    day_first: bool | None = None
    timezone: str | None = None
    time_format: str | None = None
    dtype: Any = None

    def settled(self, sample: pd.Series) -> "TimeFormat":
        """With the order of day and month fixed, if the `sample` can be read in only one."""
        with collect_notes():
            dtype = self._parse(sample).dtype
            orders = []
            for day_first in (True, False) if self.day_first is None else ():
                with suppress(InputError):
                    replace(self, day_first=day_first)._parse(sample)
                    orders.append(day_first)
        found = replace(self, dtype=dtype, day_first=orders[0] if len(orders) == 1 else self.day_first)
        # Numbers that do not spell dates here must not be taken for dates elsewhere.
        found = replace(found, time_format="number") if dtype.kind != "M" else found
        found._check_order(sample)
        return found

    def read(self, column: pd.Series) -> pd.Series:
        if not column.count():
            return pd.Series(None, column.index, self.dtype if self.dtype.kind == "M" else "float64")
        self._check_order(column)
        times = self._parse(column)
        if _kind_of_times(times.dtype) != _kind_of_times(self.dtype):
            raise InputError(
                f"The times in {column.name!r} are {_kind_of_times(self.dtype)} in some rows and "
                f"{_kind_of_times(times.dtype)} in others. Pass --timezone, or convert the column with dd.to_datetime."
            )
        return times

    def _parse(self, column: pd.Series) -> pd.Series:
        try:
            return parse_times(column, day_first=self.day_first, timezone=self.timezone, time_format=self.time_format)
        except InputError as error:  # a row's place in a sample or a group is not its place in the table
            raise InputError(re.sub(r"\(row \d+, column ", "(column ", error.message)) from None

    def _check_order(self, column: pd.Series) -> None:
        if self.day_first is not None or self.time_format is not None or column.dtype.kind != "O":
            return
        if (is_open := matches(column.astype(TEXT), _DAY_OR_MONTH_FIRST)).any():
            raise InputError(
                f"{column[is_open].iloc[0]!r} in {column.name!r} could start with the day or the month, and a "
                "sample of the rows does not settle it. Pass --day-first or --month-first, or convert the column "
                "with dd.to_datetime."
            )


def _kind_of_times(dtype: Any) -> str:
    if dtype.kind != "M":
        return "plain numbers"
    return f"dates in {dtype.tz}" if isinstance(dtype, pd.DatetimeTZDtype) else "dates without a zone"


def read_measurements(column: pd.Series, words: Sequence[str]) -> pd.Series:
    """Text as floats. The `words` stand for missing even in a partition that has no number to show it."""
    cells = column.astype(TEXT).str.strip()
    rest = column.mask(cells.isin(words) | matches(cells, NO_READING))
    if (numbers := without_words(rest)) is None:
        numbers = pd.Series(read_numbers(rest.to_frame(), [column.name])[:, 0], column.index)
    note_words({column.name: Counter(cells[numbers.isna()].dropna())})
    return numbers

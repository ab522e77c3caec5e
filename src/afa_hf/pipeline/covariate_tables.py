"""Gather each series' covariates from the history's table, the future's table and the calendar."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.notes import first_few, in_series, warn
from afa_hf.data.reading.missing import mark_missing
from afa_hf.data.reading.names import similar_columns
from afa_hf.data.rows import encode_column, group_rows, holds_categories, read_instants
from afa_hf.data.series import Series
from afa_hf.errors import InputError
from afa_hf.pipeline.future_times import FutureTable
from afa_hf.transforms.covariates.holiday_calendar import holiday_covariate
from afa_hf.transforms.covariates.records import Covariate, make_covariate


@dataclass(frozen=True)
class CovariateRoles:
    """What to learn from each series' own history."""

    known: tuple[str, ...] = ()  # columns that are known ahead
    past: tuple[str, ...] = ()  # columns that are known only up to the last reading
    holidays: str | None = None  # a country's code


class CovariateTable:
    def __init__(
        self, df: pd.DataFrame, columns: Columns, roles: CovariateRoles, future: FutureTable | None = None
    ) -> None:
        self.roles, self.future, self.names = roles, future, (*roles.known, *roles.past)
        if not self.names:
            return
        instants = read_instants(df[columns.time])[0]
        order, groups = group_rows(None if columns.id is None else df[columns.id], instants)
        self.rows: dict[Hashable, np.ndarray] = {id: order[rows] for id, rows in groups.items()}
        self.num_past_rows = len(df)
        self.instants = instants if future is None else np.concatenate([instants, future.instants])
        df = mark_missing(df, [name for name in self.names if not holds_categories(df[name])], columns.id)
        # Both tables are encoded together, so that a category has one code.
        self.columns = {name: encode_column(self._with_future(df[name])) for name in self.names}

    def records(self, series: Series, until: np.ndarray) -> tuple[Covariate, ...]:
        """The covariates of `series` that have any value, for forecasts up to the instant `until`."""
        found = []
        if self.names:
            rows = self.rows[series.id]
            if self.future is not None:
                rows = np.concatenate([rows, self.num_past_rows + self.future.rows_of(series.id)])
                rows = rows[np.argsort(self.instants[rows], kind="stable")]
            for name, (values, is_coded) in self.columns.items():
                found.append(
                    make_covariate(name, self.instants[rows], values[rows], is_coded, name in self.roles.known)
                )
        if self.roles.holidays is not None:
            if series.instants.dtype.kind != "M":
                raise InputError("Holidays need dates, and these times are plain numbers. Write them as dates.")
            first, last = (pd.Timestamp(instant).year for instant in (series.instants.min(), until))
            found.append(holiday_covariate(self.roles.holidays, first - 1, last + 1, series.clock.zone))
        return tuple(record for record in found if record.values.size)

    def _with_future(self, column: pd.Series) -> pd.Series:
        if self.future is None:
            return column
        spelled = similar_columns(self.future.table, str(column.name)) if column.name in self.roles.known else []
        later = self.future.table[spelled[0]] if spelled else pd.Series(np.nan, range(len(self.future.table)))
        if holds_categories(column):
            return pd.concat([column.astype(object), later.astype(object)]).astype("category").rename(column.name)
        later = mark_missing(later.to_frame(column.name), [column.name])[column.name]
        return pd.Series(
            np.concatenate([encode_column(part, as_numbers=True)[0] for part in (column, later)]), name=column.name
        )


def check_known_ahead(
    names: Sequence[str],
    records: Sequence[Sequence[Covariate]],
    series: Sequence[Series],
    last: Sequence[np.ndarray],
    refuse: Callable[[str], None],
) -> None:
    """Each of `names` needs values after a series' last reading, and should reach its `last` time."""
    for name in names:
        is_given, cut_short = False, []
        for own, one, until in zip(records, series, last, strict=True):
            instants = next((record.instants for record in own if record.name == name), one.instants[:0])
            is_given |= bool(len(instants)) and (instants[-1] > one.last_instant[0] or instants[-1] >= until)
            # A value holds for its own step, as a day's temperature does for that day's hours.
            if len(instants) < 2 or instants[-1] + (instants[-1] - instants[-2]) <= until:
                cut_short.append(f"{name!r}{in_series(one.id)}")
            else:
                is_given = True
        if not is_given:
            refuse(
                f"There are no future values of {name!r}. Give them beside the times to forecast (--at, or future_df), "
                "or in rows with an empty target at the end of the table. If they are not known, name the column in "
                "--past-covariates instead."
            )
        if cut_short:
            warn(f"The values of {first_few(cut_short)} end before the horizon does, so the rest is forecast too.")

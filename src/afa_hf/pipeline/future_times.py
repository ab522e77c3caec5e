"""The times to forecast in each series: its next steps, or those in a table. Shapes: H horizon, K covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column, match_column
from afa_hf.data.limits import LAST_YEAR
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.rows import group_rows, read_instants, read_numbers
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import from_wall
from afa_hf.data.time.durations import YEAR, Duration
from afa_hf.errors import InputError, NoResultError
from afa_hf.pipeline.periods import whole_periods


@dataclass(frozen=True, eq=False)
class Future:
    instants: np.ndarray  # (H,), sorted
    covariates: np.ndarray  # (H, K)


def future_after(series: Series, steps: int, num_known: int, period: Duration | None) -> Future:
    last = series.last_instant
    if last.dtype.kind == "M":
        year = pd.Timestamp(last[0]).year + steps * series.spacing / series.clock.from_seconds(YEAR)
        if year >= LAST_YEAR - 1:
            raise InputError(f"The horizon reaches the year {year:.0f}{in_series(series.id)}. Ask for a shorter one.")
    instants = whole_periods(series, steps, period) if period else series.clock.following(last, series.spacing, steps)
    return Future(instants, np.full((len(instants), num_known), np.nan))


def first_rows(future: Future, steps: int | None, id: Hashable) -> Future:
    if steps is not None and steps > len(future.instants):
        raise InputError(
            f"The horizon is {steps:,} steps, but only {len(future.instants):,} future times are given"
            f"{in_series(id)}. Leave the horizon out to forecast just those."
        )
    return Future(future.instants[:steps], future.covariates[:steps])


class FutureTable:
    """If the table has no id column, all series share its rows. Its times are read in the zone of the series `like`."""

    def __init__(self, table: pd.DataFrame, columns: Columns, like: Series) -> None:
        self.table = table
        self.id_column = self.column(columns.id)
        self.time_column = self.column(columns.time) or find_time_column(table, None)
        instants, zone = read_instants(table[self.time_column])
        if (instants.dtype.kind == "M") != (like.instants.dtype.kind == "M"):
            raise InputError("The history's times and the future times must both be dates, or both be plain numbers.")
        if zone is not None and like.clock.zone is None:
            raise InputError("The future times have a time zone but the history has none. Give it one with --timezone.")
        self.instants = from_wall(instants, like.clock.zone) if zone is None else instants

        order, groups = group_rows(None if self.id_column is None else table[self.id_column], self.instants)
        # Ids are compared as text, because one file may hold 7 where the other holds "7".
        self.rows = {str(id): order[rows] for id, rows in groups.items() if len(order[rows])}

    def rows_of(self, id: Hashable) -> np.ndarray:
        """In order of time; none if the table does not name the series."""
        return self.rows.get(str(None if self.id_column is None else id), np.empty(0, np.intp))

    def column(self, name: str | None) -> str | None:
        """The table's spelling of `name`, if it has such a column."""
        try:
            return None if name is None else match_column(self.table, name)
        except InputError:
            return None


def read_futures(
    future: FutureTable, columns: Columns, found: list[Series], known: Sequence[str], learned: Sequence[str]
) -> dict[Hashable, Future]:
    """The future of each series that the table names, with the covariates `known` to the model."""
    covariates = np.full((len(future.table), len(known)), np.nan)
    for position, name in enumerate(known):
        if column := future.column(name):
            covariates[:, position] = read_numbers(future.table, [column])[:, 0]
    used = {future.id_column, future.time_column, *map(future.column, (*known, *learned, *columns.targets))}
    if unused := [repr(name) for name in future.table.columns if name not in used]:
        note(f"The forecast has no use for the future values of {first_few(unused)}.")

    rows = {series.id: own for series in found if len(own := future.rows_of(series.id))}
    ids, warnings = set(map(str, rows)), []
    if future.id_column is not None and (strangers := [id for id in future.rows if id not in ids]):
        warnings.append(f"No history, and so no forecast, for series {first_few(strangers)}.")
    if left_out := [repr(series.id) for series in found if series.id not in rows]:
        warnings.append(f"No future times, and so no forecast, for series {first_few(left_out)}.")
    if not rows:
        raise NoResultError(
            f"No series with observations has any of the future times' ids: {first_few(list(future.rows))}."
            if future.rows
            else "The table of future times has none. Give it a row for each time to forecast.",
            " ".join(warnings),
        )
    for warning in warnings:
        warn(warning)
    return {id: Future(future.instants[own], covariates[own]) for id, own in rows.items()}

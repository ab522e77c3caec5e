"""A table of times to answer at: `future_df` for a forecast, or `at` for a filter."""

from collections.abc import Hashable, Iterable
from datetime import tzinfo

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column, match_column
from afa_hf.data.rows import group_rows, read_instants
from afa_hf.data.time.clocks import from_wall
from afa_hf.errors import InputError


class AskedTimes:
    """If the table has no id column, all series share its rows. `like` and `zone` are the history's instants'."""

    def __init__(self, table: pd.DataFrame, columns: Columns, like: np.ndarray, zone: tzinfo | None) -> None:
        self.table = table
        self.id_column = self.column(columns.id)
        self.time_column = self.column(columns.time) or find_time_column(table)
        instants, own_zone = read_instants(table[self.time_column])
        if (instants.dtype.kind == "M") != (like.dtype.kind == "M"):
            raise InputError("The history's times and those asked for must both be dates, or both be plain numbers.")
        if own_zone is not None and zone is None:
            raise InputError("The times asked for have a zone but the history has none. Give it one with --timezone.")
        self.instants = from_wall(instants, zone) if own_zone is None else instants

        order, groups = group_rows(None if self.id_column is None else table[self.id_column], self.instants)
        # Ids are compared as text, because one file may hold 7 where the other holds "7".
        self.rows = {str(id): order[rows] for id, rows in groups.items() if len(order[rows])}

    def rows_of(self, id: Hashable) -> np.ndarray:
        """In order of time; none if the table does not name the series."""
        return self.rows.get(str(None if self.id_column is None else id), np.empty(0, np.intp))

    def instants_of(self, id: Hashable) -> np.ndarray:
        return self.instants[self.rows_of(id)]

    def other_ids(self, ids: Iterable[Hashable]) -> list[str]:
        known = set(map(str, ids))
        return [] if self.id_column is None else [id for id in self.rows if id not in known]

    def column(self, name: str | None) -> str | None:
        """The table's spelling of `name`, if it has such a column."""
        try:
            return None if name is None else match_column(self.table, name)
        except InputError:
            return None

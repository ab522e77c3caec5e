"""Give the columns of a table from `read_table` their roles, and the types that those roles need."""

from collections.abc import Sequence

import pandas as pd

from afa_hf.data.column_roles import Names, choose_columns
from afa_hf.data.columns import Columns
from afa_hf.data.reading.missing import mark_missing
from afa_hf.data.reading.names import match_columns
from afa_hf.data.reading.time_columns import JOINED_NAME
from afa_hf.data.rows import holds_categories
from afa_hf.data.text import TEXT


def settle_columns(
    table: pd.DataFrame, *, time: Sequence[str] | None, ids: Sequence[str] | None, **roles: Names
) -> tuple[pd.DataFrame, Columns]:
    """`time` and `ids` are those that `read_table` was given. The other `roles` are those of `choose_columns`."""
    columns = choose_columns(
        table,
        time=(time[0] if len(time) == 1 else JOINED_NAME) if time else None,
        id=join_ids(table, ids) if ids else None,
        **roles,
    )
    # Only now is it known that a column of "045" is a measurement, or that one of 1.0 and 2.0 is an id.
    measured = [
        *columns.targets,
        *(name for name in columns.covariates if not holds_categories(table[name])),
        *columns.errors,
    ]
    as_text = [name for name in measured if table[name].dtype.kind == "O"]
    table = mark_missing(table, as_text).astype(dict.fromkeys(measured, "float64"))
    if columns.id is not None and table[columns.id].dtype.kind == "f":
        table[columns.id] = table[columns.id].map("{:.15g}".format).astype(TEXT)
    return table, columns


def join_ids(table: pd.DataFrame, ids: Sequence[str]) -> str:
    """Replace several id columns with one, such as "store/item", and return its name."""
    names = match_columns(table, ids)
    if len(names) > 1:
        first, *others = (table.pop(name).astype(TEXT) for name in names)
        table["/".join(names)] = first.str.cat(others, sep="/", na_rep="")
    return "/".join(names)

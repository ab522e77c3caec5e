"""Choose the columns of a table for a checkpoint: those named, else those it was trained on, else the table's own."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from afa_hf.data.aggregation import COUNT, Aggregation, with_counts
from afa_hf.data.columns import Columns, find_columns
from afa_hf.data.layouts import TARGET, TIME
from afa_hf.data.reading.missing import mark_missing
from afa_hf.data.reading.names import match_columns, similar_columns
from afa_hf.data.reading.time_columns import JOINED_NAME
from afa_hf.data.rows import holds_categories
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

Names = str | Sequence[str] | None


def choose_columns(
    table: pd.DataFrame,
    *,
    time: str | None = None,
    id: Names = None,
    id_parts: Sequence[str] = (),
    related: bool | str | None = None,
    target: Names = None,
    covariates: Names = None,
    errors: Names = None,
    trained_targets: Sequence[str] | None = None,
    trained_covariates: Sequence[str] | None = None,
    aggregation: Aggregation | None = None,
) -> Columns:
    """The trained names apply where none are given and the table has them all, in any letter case.

    A column called "target" comes before the trained targets.
    """
    if table.shape[1] < 2:
        raise InputError("The table needs a column of times and one of values. For values alone, pass a Series.")
    targets = match_columns(table, target)
    if not targets and TARGET not in table:
        targets = _unclaimed(table, trained_targets, claimed=match_columns(table, covariates))
    if covariates is None:
        covariates = _unclaimed(table, trained_covariates, claimed=targets)
    roles: dict[str, Any] = {"target": targets, "covariates": covariates, "errors": errors}
    return find_columns(table, time=time, id=id, id_parts=id_parts, related=related, aggregation=aggregation, **roles)


def with_aggregation(table: Any, names: dict[str, Any], aggregation: Aggregation | None) -> tuple[Any, dict[str, Any]]:
    """The table and the arguments for `choose_columns`. What is to be counted becomes a column of ones."""
    if aggregation and aggregation.how == COUNT:
        table, targets = with_counts(table, names.get("target"))
        names = names | {"target": targets}
    return table, names | {"aggregation": aggregation}


def given_names(table: pd.DataFrame, id: Names, time: str, target: Names) -> dict[str, Any]:
    """Arguments for `choose_columns`. The default names of the time and the target count only if the table has them."""
    if isinstance(target, str) and target == TARGET and TARGET not in table.columns:
        target = None
    id = None if isinstance(id, list | tuple) and not id else id
    return {"id": id, "time": None if time == TIME and TIME not in table.columns else time, "target": target}


def with_past_covariates(table: pd.DataFrame, known: Names, past: Names) -> tuple[Names, list[str]]:
    """All the covariates named, and those of them that are not known ahead, as the table spells them."""
    past = match_columns(table, past)
    return [*dict.fromkeys([*match_columns(table, known), *past])] if past else known, past


def settle_columns(
    table: pd.DataFrame,
    *,
    time: Sequence[str] | None,
    ids: Sequence[str] | None,
    aggregation: Aggregation | None = None,
    **roles: Any,
) -> tuple[pd.DataFrame, Columns]:
    """`choose_columns`, and the types that the roles need, for what `read_table` made of a file, `time` and `ids`."""
    table, roles = with_aggregation(table, roles, aggregation)
    parts = match_columns(table, ids)
    columns = choose_columns(
        table,
        time=(time[0] if len(time) == 1 else JOINED_NAME) if time else None,
        id=join_ids(table, ids) if ids else None,
        id_parts=parts if len(parts) > 1 else (),
        **roles,
    )
    # Only now is it known that a column of "045" is a measurement, or that one of 1.0 and 2.0 is an id.
    measured = [
        *columns.targets,
        *(name for name in columns.covariates if not holds_categories(table[name])),
        *columns.errors,
    ]
    dtypes = table.dtypes.to_dict()
    table = mark_missing(table, [name for name in measured if dtypes[name].kind in "Om"])
    if others := [name for name in measured if dtypes[name] != "float64"]:
        table = table.astype(dict.fromkeys(others, "float64"))
    if columns.id is not None and table[columns.id].dtype.kind == "f":
        table[columns.id] = table[columns.id].map("{:.15g}".format).astype(TEXT)
    return table, columns


def join_ids(table: pd.DataFrame, ids: Sequence[str]) -> str:
    """Add the one id column, such as "store/item", that the commands show for several, and return its name."""
    names = match_columns(table, ids)
    if len(names) > 1:
        table[names] = table[names].astype(TEXT)
        first, *others = (table[name] for name in names)
        table["/".join(names)] = first.str.cat(others, sep="/", na_rep="")
    return "/".join(names)


def _unclaimed(table: pd.DataFrame, names: Sequence[str] | None, claimed: Sequence[str]) -> list[str]:
    if not names or not all(similar_columns(table, name) for name in names):
        return []
    return [name for name in match_columns(table, names) if name not in claimed]

"""Choose the columns of a table for a checkpoint: those named, else those it was trained on, else the table's own."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from afa_hf.data.columns import Columns, find_columns
from afa_hf.data.layouts import TARGET, TIME
from afa_hf.data.reading.names import match_columns, similar_columns
from afa_hf.errors import InputError

Names = str | Sequence[str] | None


def choose_columns(
    table: pd.DataFrame,
    *,
    time: str | None = None,
    id: str | None = None,
    target: Names = None,
    covariates: Names = None,
    errors: Names = None,
    trained_targets: Sequence[str] | None = None,
    trained_covariates: Sequence[str] | None = None,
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
    return find_columns(table, time=time, target=targets, id=id, covariates=covariates, errors=errors)


def given_names(table: pd.DataFrame, id: str | None, time: str, target: Names) -> dict[str, Any]:
    """Arguments for `choose_columns`. The default names of the time and the target count only if the table has them."""
    if isinstance(target, str) and target == TARGET and TARGET not in table.columns:
        target = None
    return {"id": id, "time": None if time == TIME and TIME not in table.columns else time, "target": target}


def with_past_covariates(table: pd.DataFrame, known: Names, past: Names) -> tuple[Names, list[str]]:
    """All the covariates named, and those of them that are not known ahead, as the table spells them."""
    past = match_columns(table, past)
    return [*dict.fromkeys([*match_columns(table, known), *past])] if past else known, past


def _unclaimed(table: pd.DataFrame, names: Sequence[str] | None, claimed: Sequence[str]) -> list[str]:
    if not names or not all(similar_columns(table, name) for name in names):
        return []
    return [name for name in match_columns(table, names) if name not in claimed]

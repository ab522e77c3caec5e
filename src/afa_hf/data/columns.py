"""Which column of a table is the time, the series id, a target or a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Columns:
    """The role of each column in use, by its name in the table."""

    time: str
    targets: tuple[str, ...]
    id: str | None = None
    covariates: tuple[str, ...] = ()


def match_column(df: pd.DataFrame, name: str) -> str:
    for column in df.columns:
        if str(column).strip().casefold() == str(name).strip().casefold():
            return column
    raise ValueError(f"There is no column {name!r}. The columns are {list(df.columns)}.")


def find_time_column(df: pd.DataFrame, time: str | None) -> str:
    if time is not None:
        return match_column(df, time)
    dated = [c for c in df.columns if pd.api.types.is_datetime64_any_dtype(df[c])]
    named = [c for c in df.columns if str(c).casefold() in ("timestamp", "time", "date", "ds")]
    return [*dated, *named, df.columns[0]][0]


def find_columns(
    df: pd.DataFrame,
    *,
    time: str | None = None,
    target: str | Sequence[str] | None = None,
    id: str | None = None,
    covariates: str | Sequence[str] | None = None,
) -> Columns:
    def match_all(names: str | Sequence[str] | None) -> tuple[str, ...]:
        return tuple(match_column(df, name) for name in ([names] if isinstance(names, str) else names or ()))

    time = find_time_column(df, time)
    ids = [c for c in df.columns if str(c).endswith("_id") or c == "id"]
    id = match_column(df, id) if id else ids[0] if ids else None
    known = match_all(covariates)
    numeric = [c for c in df.select_dtypes("number") if c not in (time, id, *known)]
    return Columns(time, match_all(target) or tuple(numeric), id, known)

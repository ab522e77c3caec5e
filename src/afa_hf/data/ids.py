"""Ids that take several columns, and the columns that describe an id rather than a reading."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.reading.names import listed, match_column, similar_columns
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError


def with_joined_id(table: pd.DataFrame, name: str | None, parts: Sequence[str]) -> pd.DataFrame:
    """With the column `name`, which holds such text as "7/tea", if the table has `parts` in its place."""
    if not parts or name in table or not has_parts(table, parts):
        return table
    columns = [table[match_column(table, part)] for part in parts]
    codes = np.zeros(len(table), np.int64)
    for own, distinct in (pd.factorize(column, use_na_sentinel=False) for column in columns):
        codes = pd.factorize(codes * len(distinct) + own)[0]
    first = pd.Series(codes).drop_duplicates().index
    texts = ["/".join(map(_as_text, row)) for row in zip(*(column.iloc[first] for column in columns), strict=True)]
    return table.assign(**{str(name): pd.array(texts, TEXT).take(codes)})


def has_parts(table: pd.DataFrame, parts: Sequence[str]) -> bool:
    """A table of times that has none of the id columns applies to every series. One that has some is a mistake."""
    lacking = [part for part in parts if not similar_columns(table, part)]
    if 0 < len(lacking) < len(parts):
        raise InputError(f"The times asked for lack {listed(lacking)}. Give them all the id columns, or none.")
    return not lacking


def describe_ids(table: pd.DataFrame, id: str | None, names: Sequence[str]) -> pd.DataFrame:
    """A row for each id, indexed by it, with its one value of each of the columns `names`."""
    if id is None or not names:
        return pd.DataFrame()
    by_id = table[list(names)].groupby(table[id].array, sort=False, observed=True)
    for name, counts in by_id.nunique().items():
        if counts.max() > 1:
            raise InputError(
                f"Series {counts.idxmax()!r} has several values of {name!r}, but needs one. "
                "If they are different series, name that column as an id too."
            )
    return by_id.first()


def _as_text(part: Any) -> str:
    """One table may hold 7 where another holds 7.0 or "7". Slashes are escaped, so that no two ids look alike."""
    text = "" if pd.isna(part) else str(int(part) if isinstance(part, float) and part.is_integer() else part)
    return text.replace("\\", "\\\\").replace("/", "\\/")

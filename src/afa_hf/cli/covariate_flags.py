"""The flags that bring covariates in, and the reading of covariates that lie in files of their own."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from afa_hf.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from afa_hf.data.columns import Columns


def add_covariate_flags(parser: argparse.ArgumentParser, holidays: bool = True) -> None:
    add = parser.add_argument
    add("--past-covariates", nargs="+", action="extend", default=[], metavar="COL", help="covariates not known ahead")
    if holidays:
        add("--holidays", metavar="CODE", help="learn the effect of a country's holidays, as DE or US-CA")


def add_related_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--related",
        nargs="?",
        const=True,
        metavar="COL",
        help="let all series inform each other, or those that share a value of COL (default: the targets of one id)",
    )
    add("--no-related", action="store_const", const=False, dest="related", help="take every series alone")


def join_covariate_file(
    table: pd.DataFrame, columns: Columns, other: pd.DataFrame, path: str
) -> tuple[pd.DataFrame, list[str]]:
    """`table` with the columns of `other`, and their names. Times that only `other` has become rows with no target."""
    import pandas as pd

    from afa_hf.data.columns import find_time_column
    from afa_hf.data.reading.names import similar_columns
    from afa_hf.data.text import TEXT

    time = next(iter(similar_columns(other, columns.time)), None) or find_time_column(other)
    labels = [] if columns.id is None else list(dict.fromkeys([columns.id, *columns.labels]))
    # It may have only some of them, as the weather of each store does.
    own_ids = {found: label for label in labels for found in similar_columns(other, label)[:1]}
    names = [name for name in other if name not in (time, *own_ids) and other[name].notna().any()]
    if repeated := [name for name in names if name in table]:
        raise InputError(f"{path} has a column {repeated[0]!r}, and so has another file. Rename one.")
    other = other[[time, *own_ids, *names]].rename(columns={time: columns.time} | own_ids)
    other[columns.time] = _in_zone_of(table[columns.time], other[columns.time], path)
    keys = [columns.time]
    if columns.id is not None:
        keys.append(columns.id)
        table = table.astype(dict.fromkeys(labels, TEXT))
        ids = table[labels].groupby(columns.id, sort=False, as_index=False).first()
        other = other.astype(dict.fromkeys(own_ids.values(), TEXT)).merge(ids, how="inner" if own_ids else "cross")
    if other.duplicated(keys).mean() > 0.1:
        raise InputError(
            f"Many times repeat in {path}. Keep one row for each time, or give it the readings' id column."
        )
    other = other.drop_duplicates(keys, keep="last")
    new_rows = (
        other.merge(table[keys].drop_duplicates(), how="left", indicator=True)["_merge"].eq("left_only").to_numpy()
    )
    return pd.concat([table.merge(other[[*keys, *names]], how="left"), other[new_rows]], ignore_index=True), names


def _in_zone_of(readings: pd.Series, times: pd.Series, path: str) -> pd.Series:
    if (readings.dtype.kind == "M") != (times.dtype.kind == "M"):
        raise InputError(f"The readings' times and those in {path} must both be dates, or both be plain numbers.")
    if times.dtype.kind != "M" or readings.dt.tz == times.dt.tz:
        return times
    if readings.dt.tz is None or times.dt.tz is None:
        raise InputError(f"Only one of the readings and {path} has a time zone. Give both one with --timezone.")
    return times.dt.tz_convert(readings.dt.tz)

"""The flags with which every command reads its input file."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.cli.covariate_flags import join_covariate_file
from afa_hf.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from afa_hf.data.columns import Columns

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def add_table_flags(parser: argparse.ArgumentParser, *, has_own_freq: bool = True) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV or other text, Parquet, JSON, xlsx, xls or ods; - for stdin")

    add = parser.add_argument_group("columns", "Found from the file unless named.").add_argument
    add("--time", nargs="+", action="extend", metavar="COL", help="the time, or its parts: --time Date Time")
    add("--target", nargs="+", action="extend", metavar="COL", help="the measurements (default: all)")
    add("--id", action="append", metavar="COL", help="what tells series apart; repeat it if that takes two columns")
    add(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COL",
        help="columns, or files of them, that help to explain the targets",
    )
    add("--season", help="the length of the repeating pattern, as a duration (1d) or a number of steps (24)")
    add(
        "--aggregate",
        choices=("sum", "mean", "count", "min", "max", "last", "none"),
        help="combine the rows in each step of --freq, as for a table of orders; none takes them for readings",
    )
    if not has_own_freq:
        add("--freq", help="the step of --aggregate, as 1h, D, W or MS")

    reading = parser.add_argument_group("reading", "Needed only where a message asks for them.")
    add = reading.add_argument
    add(
        "--na-value",
        action="append",
        default=[],
        metavar="CODE",
        help="a code for missing, as -999, or COLUMN=-999 for one column; repeatable",
    )
    add("--keep-value", action="append", default=[], metavar="VALUE", help="a true reading, not a code: 99 or COL=99")
    order = reading.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_const", const=True, help="01/02/2024 is 1 February")
    order("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2024 is 2 January")
    add("--timezone", metavar="ZONE", help="the local clock, such as Europe/Berlin or +01:00")
    add("--time-format", metavar="FORMAT", help="a strptime format, or for numbers: unix, excel or number")
    add("--decimal", choices=_DECIMAL_MARKS, metavar="{point,comma}", help="the decimal mark")
    add("--encoding", help="the text encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def load_table(
    args: argparse.Namespace,
    *,
    default_targets: Sequence[str] | None = None,
    default_covariates: Sequence[str] | None = None,
    errors: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, Columns]:
    """Read FILE, and have the pipeline choose its columns. The defaults are a checkpoint's.

    Files that are named as covariates are joined in, and `args.past_covariates` becomes the table's own names.
    """
    from afa_hf.data.aggregation import Aggregation
    from afa_hf.data.column_roles import settle_columns
    from afa_hf.data.reading.names import match_columns, similar_columns

    if args.file == getattr(args, "at", None) == "-":
        raise InputError("Standard input can supply the readings or the --at times, but not both.")
    table = read_file(args.file, args, args.time, args.id)
    named = [*(args.covariates or ()), *getattr(args, "past_covariates", ())]
    files = [name for name in named if not similar_columns(table, name) and Path(name).is_file()]
    table, columns = settle_columns(
        table,
        time=args.time,
        ids=args.id,
        aggregation=Aggregation.of(args.aggregate, args.freq),
        target=args.target,
        covariates=[name for name in dict.fromkeys(named) if name not in files] if named else None,
        errors=errors,
        related=getattr(args, "related", None),
        trained_targets=default_targets,
        trained_covariates=default_covariates,
    )
    in_files = {}
    for path in dict.fromkeys(files):
        table, in_files[path] = join_covariate_file(table, columns, read_with_flags(path, args), path)
        columns = replace(columns, covariates=(*columns.covariates, *in_files[path]))
    if hasattr(args, "past_covariates"):
        args.past_covariates = [
            column for name in args.past_covariates for column in in_files.get(name) or match_columns(table, name)
        ]
    return table, columns


def read_with_flags(path: str, args: argparse.Namespace) -> pd.DataFrame:
    """Read a second file as FILE is read, except that it may lack the id and call its time something else."""
    from afa_hf.data.column_roles import join_ids
    from afa_hf.data.reading.names import UnknownColumnError

    # The sheet was named for FILE.
    args = argparse.Namespace(**{**vars(args), "sheet": args.sheet if path == args.file else None})
    for time, ids in ((args.time, args.id), (None, args.id), (args.time, None)):
        with contextlib.suppress(UnknownColumnError):
            table = read_file(path, args, time, ids)
            if ids:
                join_ids(table, ids)
            return table
    return read_file(path, args, None, None)


def read_file(
    path: str | bytes, args: argparse.Namespace, time: list[str] | None, ids: list[str] | None
) -> pd.DataFrame:
    from afa_hf.data.reading import read_table

    return read_table(
        path,
        time=time,
        id=ids,
        na_values=args.na_value,
        keep_values=args.keep_value,
        ignore_absent=path != args.file,
        day_first=args.day_first,
        timezone=args.timezone,
        time_format=args.time_format,
        decimal=_DECIMAL_MARKS.get(args.decimal),
        encoding=args.encoding,
        sheet=args.sheet,
    )

"""The flags with which every command reads its input file."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from afa_hf.data.columns import Columns


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    for flag in ("--time", "--target", "--covariates"):
        parser.add_argument(flag, nargs="+", metavar="COL")
    for flag in ("--id", "--season", "--timezone"):
        parser.add_argument(flag)
    parser.add_argument("--na-value", action="append", default=[])
    parser.add_argument("--day-first", action="store_const", const=True)


def read_with_flags(path: str, args: argparse.Namespace) -> pd.DataFrame:
    from afa_hf.data.reading import read_table

    return read_table(path, time=args.time, na_values=args.na_value, day_first=args.day_first, timezone=args.timezone)


def load_table(
    args: argparse.Namespace,
    *,
    default_targets: Sequence[str] | None = None,
    default_covariates: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, Columns]:
    from afa_hf.data.columns import find_columns

    table = read_with_flags(args.file, args)
    time = args.time[0] if args.time else None
    return table, find_columns(table, time=time, target=args.target, id=args.id, covariates=args.covariates)

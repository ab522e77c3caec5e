"""`afa inspect`: show how a file is read, without loading a model."""

from __future__ import annotations

import argparse
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.data.notes import logger

if TYPE_CHECKING:
    from afa_hf.data.columns import Columns
    from afa_hf.data.series import Series

_ROWS_SHOWN = 40
_FIELDS = ("id", "target", "observations", "first_time", "last_time", "first_value", "last_value", "spacing", "season")


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="show how a file is read",
        description="Show the series found in a file, with their first and last readings, spacing and season.",
    )
    add_table_flags(parser)
    parser.add_argument("--json", action="store_true", help="print every series, and the notes, as JSON")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.series import split_series

    with _collected_notes() as notes:
        table, columns = load_table(args)
        summaries = [row for series in split_series(table, columns, season=args.season) for row in _summarize(series)]
    if args.json:
        print(json.dumps({"series": summaries, "notes": notes}, indent=2))
    else:
        print(_roles(len(table), columns), _aligned(summaries), sep="\n\n")


@contextmanager
def _collected_notes() -> Iterator[list[str]]:
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append(record.getMessage())

    logger.addHandler(collector := Collector())
    try:
        yield notes
    finally:
        logger.removeHandler(collector)


def _summarize(series: Series) -> Iterator[dict[str, Any]]:
    import numpy as np

    timestamps = series.timestamps
    spacing = series.clock.describe(series.spacing)
    season = series.clock.describe(series.season) if series.season else None
    for target, values in zip(series.target_names, series.values.T, strict=True):
        observed = np.flatnonzero(~np.isnan(values))
        ends: list[Any] = [None] * 4
        if len(observed):
            rows = observed[[0, -1]]
            ends = [*map(_plain, timestamps[rows]), *values[rows].tolist()]
        yield dict(zip(_FIELDS, (_plain(series.id), target, len(observed), *ends, spacing, season), strict=True))


def _plain(value: Any) -> Any:
    """The value as JSON can hold it."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value


def _roles(rows: int, columns: Columns) -> str:
    parts = [f"{rows:,} rows", f"time in {columns.time!r}"]
    if columns.id is not None:
        parts.append(f"ids in {columns.id!r}")
    if columns.covariates:
        parts.append(f"covariates {', '.join(map(repr, columns.covariates))}")
    return "; ".join(parts)


def _aligned(summaries: list[dict[str, Any]]) -> str:
    fields = [field for field in _FIELDS if field != "id" or summaries[0]["id"] is not None]
    rows = [fields, *([_shown(summary[field]) for field in fields] for summary in summaries[:_ROWS_SHOWN])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(summaries) > _ROWS_SHOWN:
        lines.append(f"... and {len(summaries) - _ROWS_SHOWN:,} more; --json lists them all")
    return "\n".join(lines)


def _shown(value: object) -> str:
    text = "-" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
    # A file's control characters must not reach the terminal.
    return text if text.isprintable() else repr(text)

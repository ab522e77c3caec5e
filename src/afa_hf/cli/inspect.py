"""`afa inspect`: show how a file is read, without loading a model."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from afa_hf.cli.quantity_flags import add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.data.notes import collect_notes, say

if TYPE_CHECKING:
    from afa_hf.data.columns import Columns

_ROWS_SHOWN = 40


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="show how a file is read",
        description="Show the series found in a file, with their first and last readings, spacing, season and kind.",
    )
    add_table_flags(parser, has_own_freq=False)
    add_quantity_flags(parser)
    parser.add_argument("--json", action="store_true", help="print every series, the evidence and the notes as JSON")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.panel import read_panel
    from afa_hf.data.profile import ProfileOptions
    from afa_hf.data.quantities.kinds import Declared
    from afa_hf.data.reading.missing import CodeRules
    from afa_hf.data.series_notes import explain, report_panel, summarize

    try:
        with collect_notes() as notes:
            table, columns = load_table(args)
            declared = Declared(args.kind, args.lower_bound, args.upper_bound)
            panel = read_panel(table, columns, ProfileOptions(args.season, None, declared), CodeRules(args.keep_value))
            report_panel(panel)
    finally:  # the notes may explain an error
        for message in notes:
            say(*message)
    summaries = list(map(summarize, panel.targets))
    if args.json:
        evidence = [series.profile.evidence for series in panel.targets]
        print(json.dumps({"series": summaries, "evidence": evidence, "notes": [text for _, text in notes]}, indent=2))
    else:
        print(_roles(len(table), columns), _aligned(summaries), sep="\n\n")
        reasons = [f"{series.label}, {reason}" for series in panel.targets for reason in explain(series)]
        if reasons:
            print("", *reasons[:_ROWS_SHOWN], sep="\n")


def _roles(rows: int, columns: Columns) -> str:
    parts = [f"{rows:,} rows", f"time in {columns.time!r}"]
    if columns.id is not None:
        parts.append(f"ids in {columns.id!r}")
    if columns.covariates:
        parts.append(f"covariates {', '.join(map(repr, columns.covariates))}")
    return "; ".join(parts)


def _aligned(summaries: list[dict[str, Any]]) -> str:
    from afa_hf.data.series_notes import FIELDS, FINDINGS

    fields = [field for field in FIELDS if field != "id" or summaries[0]["id"] is not None]
    fields += [field for field in FINDINGS if any(field in summary for summary in summaries[:_ROWS_SHOWN])]
    rows = [fields, *([_shown(summary.get(field)) for field in fields] for summary in summaries[:_ROWS_SHOWN])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(summaries) > _ROWS_SHOWN:
        lines.append(f"... and {len(summaries) - _ROWS_SHOWN:,} more; --json lists them all")
    return "\n".join(lines)


def _shown(value: object) -> str:
    text = "-" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
    # A file's control characters must not reach the terminal.
    return text if text.isprintable() else repr(text)

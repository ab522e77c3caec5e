"""Dropping the rows of a table that are not measurements: comments, repeated headers and footers."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from afa_hf.data.notes import note, warn
from afa_hf.data.reading.cells import DATUM, is_datum, is_missing, is_text, matches, place, sample
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_LONGEST_FOOTER = 50


def data_rows(table: pd.DataFrame, time_columns: list[str]) -> np.ndarray:
    """Mark the rows that have a time. A damaged time among the data is marked too, for the parser to refuse."""
    time = table[time_columns[0]]
    keep = table[time_columns].notna().all(axis="columns").to_numpy(copy=True)
    if is_text(time):
        # If no time is in a known spelling, --time-format may explain them, so keep every cell with a digit.
        keep &= matches(time, DATUM if any(map(is_datum, sample(time))) else r".*\d.*")
    if keep.all():
        return keep
    if not keep.any():
        raise InputError(f"Column {time.name!r} holds no times. Name the right one with --time.")

    found = defaultdict(list)
    for row, kind in _classify(table, time_columns, keep):
        found[kind].append(row)

    def first(kind: str) -> str:
        row = found[kind][0]
        return f"{place(table.index, row)} ({', '.join(map(str, table.iloc[row].dropna()))[:40]!r})"

    if found["header"]:
        raise InputError(f"Another table seems to start on {first('header')}. Give each table its own file.")
    if found["no time"]:
        warn(f"Skipped {len(found['no time']):,} row(s) without a time, the first on {first('no time')}.")
    if found["remark"]:
        note(f"Skipped {len(found['remark']):,} line(s) that are not measurements, the first on {first('remark')}.")
    keep[found["damaged"]] = True
    return keep


def _classify(table: pd.DataFrame, time_columns: list[str], timed: np.ndarray) -> Iterator[tuple[int, str]]:
    """What each other row is: a "remark", a reading with "no time" or a "damaged" one, or a "header"."""
    names = [name.casefold() for name in table.columns]
    time_positions = [table.columns.get_loc(name) for name in time_columns]
    last_timed = np.flatnonzero(timed)[-1]
    footer_start = last_timed + 1 if len(table) - last_timed <= _LONGEST_FOOTER else len(table)
    full_width = max(2, table.notna().any().sum())
    header_row = None
    others = table[~timed].astype(TEXT).fillna("")
    for row, cells in zip(np.flatnonzero(~timed).tolist(), others.itertuples(index=False, name=None), strict=True):
        filled = [cell for cell in cells if cell]
        times = [cells[position] for position in time_positions]
        in_footer = row >= footer_start
        if not filled or (filled[0].startswith(("#", "//")) and not is_missing(filled[0])):
            yield row, "remark"
        elif all(not cell or name.startswith(cell.casefold()) for cell, name in zip(cells, names, strict=True)):
            header_row = row
            yield row, "remark"
        elif not any(map(is_datum, filled)):
            holds_units = header_row == row - 1
            yield row, "header" if len(filled) >= full_width and not (holds_units or in_footer) else "remark"
        elif any(map(is_missing, times)):
            yield row, "remark" if in_footer else "no time"
        else:
            yield row, "remark" if in_footer and not times[0][0].isdigit() else "damaged"

"""Dropping the rows of a table that are not measurements: comments, repeated headers and footers."""

import numpy as np
import pandas as pd

from afa_hf.data.notes import note, warn
from afa_hf.data.reading.cells import CLOCK, NUMBER, TIMESTAMP, first_cell, is_text, mostly
from afa_hf.data.reading.numbers import MISSING

_DATUM = f"{TIMESTAMP}|{CLOCK}|{NUMBER}"
_LONGEST_FOOTER = 50


def keep_data_rows(table: pd.DataFrame, time_columns: list[str]) -> pd.DataFrame:
    """Keep the rows that have a time. A damaged time among the data is kept too, for the parser to refuse."""
    time = table[time_columns[0]]
    timed = table[time_columns].notna().all(axis="columns")
    if is_text(time):
        timed &= time.str.fullmatch(_DATUM if mostly(time, _DATUM) else r".*\d.*")
    if timed.all():
        return table
    if not timed.any():
        raise ValueError(f"Column {time.name!r} holds no times. Name the right one with --time.")

    others = table[~timed].astype("str")
    label = others[time.name]
    first_text = others.bfill(axis="columns").iloc[:, 0].rename(None) if len(others) < 10_000 else others.iloc[:, 0]
    has_numbers = others.apply(lambda column: column.str.fullmatch(NUMBER)).any(axis="columns")
    is_comment = first_text.str.match(r"#|//") & ~first_text.str.fullmatch(MISSING)
    is_header = label.str.lstrip("# ").str.casefold() == str(time.name).casefold()
    lacks_time = others[time_columns].isna().any(axis="columns") | label.str.fullmatch(MISSING)
    last_timed = np.flatnonzero(timed)[-1]
    is_footer = (np.flatnonzero(~timed) > last_timed) & (len(table) - last_timed <= _LONGEST_FOOTER)

    names = others.apply(lambda column: column.str.casefold() == str(column.name).casefold()) | others.isna()
    looks_like_header = (others.count(axis="columns") >= max(2, table.notna().any().sum())) & ~has_numbers & ~lacks_time
    after_header = is_header.shift(fill_value=False)
    if (
        new_table := (is_header | looks_like_header)
        & ~(names.all(axis="columns") | after_header | is_comment | is_footer)
    ).any():
        raise ValueError(
            f"Another table seems to start at {first_cell(first_text, new_table)}. Give each its own file."
        )

    reading = has_numbers & ~is_comment & ~is_header
    damaged = reading & ~lacks_time & (~is_footer | label.str.match(r"\d"))
    if (untimed := reading & lacks_time & ~is_footer).any():
        warn(f"Skipped {untimed.sum():,} row(s) without a time, the first at {first_cell(first_text, untimed)}.")
    if (prose := ~damaged & ~untimed).any():
        note(
            f"Skipped {prose.sum():,} line(s) that are not measurements, the first at {first_cell(first_text, prose)}."
        )
    keep = timed.to_numpy(copy=True)
    keep[~keep] = damaged
    return table[keep]

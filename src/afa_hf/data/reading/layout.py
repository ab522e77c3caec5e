"""Finding the table among the titles, comments and unit rows at the top of a file or sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import first_cell, is_datum, is_timestamp
from afa_hf.data.reading.names import names_a_time

Row = Sequence[str]

SAMPLE_ROWS = 1000
_HEADER_SEARCH_ROWS = 8
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*°.*|[-%]|units?|utc|deg.?|[kmg]?wh?|[kcm]?m|\w{1,3}/\w{1,3}|y{2,4}\W.*|d\d?d\W.*"
)


@dataclass(frozen=True)
class Layout:
    """Where a table starts. Rows count from 0."""

    header: int | None
    start: int


def find_layout(rows: Sequence[Row]) -> Layout:
    """Learn what a data row looks like from the bulk of `rows`, then look above the first one for the header."""
    key, fits = _key_column(rows)
    data = [index for index, fit in enumerate(fits) if fit]
    if not data:
        raise ValueError("Found no rows of data. A table needs a column of times and a column of numbers.")
    filled = Counter(column for index in data for column, cell in enumerate(rows[index]) if cell)
    used = {column for column, count in filled.items() if count >= len(data) / 2}
    numeric = {column for column in used if is_datum(_cell(rows[data[len(data) // 2]], column))} | {key}

    def names_everything(row: Row) -> bool:
        return all(_cell(row, column) and not is_datum(row[column]) for column in numeric)

    # Export details such as "Station,123" can pass for data. They give way to a full header below them.
    start = data[0]
    for index in range(start, data[len(data) // 2]):
        if names_everything(rows[index]) and names_a_time(_cell(rows[index], key)):
            if not any(names_everything(row) and names_a_time(_cell(row, key)) for row in rows[:start]):
                start = next(row for row in data if row > index)
            break

    def merit(index: int) -> tuple[int, bool, int, int]:
        names = [_cell(rows[index], column) for column in used]
        units = sum(bool(_UNIT.fullmatch(name)) for name in names)
        coverage = sum(map(bool, names)) + len(set(names) - {""}) - sum(map(is_datum, names)) // 2
        return coverage, names_a_time(_cell(rows[index], key)), -units, index

    # A lone cell above a wider table is its title.
    above = [index for index in range(start) if any(rows[index][1:]) or (used == {0} and any(rows[index]))]
    header = max(above[-_HEADER_SEARCH_ROWS:], key=merit, default=None)
    if header is not None:
        # A row with numbers but no time is damaged data, to be reported, not a row of units.
        start = next((index for index in range(header + 1, start) if _has_numbers(rows[index], numeric - {key})), start)
    return Layout(header, start)


def as_cells(rows: Sequence[Row], lines: Iterable[int]) -> pd.DataFrame:
    """Rows of any lengths as a table of strings, with NaN for empty cells."""
    width = max(map(len, rows))
    padded = [[cell or None for cell in row] + [None] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, index=pd.Index(lines, name="line"), dtype="str")


def name_columns(body: pd.DataFrame, rows: Sequence[Row], layout: Layout) -> pd.DataFrame:
    """Give `body` the names in the header, and drop its empty rows and nameless empty columns."""
    if layout.header is None:
        note("The table has no header, so its columns are called 'column 1', 'column 2' and so on.")
        header = [""] * body.shape[1]
    else:
        header = list(rows[layout.header])
        if skipped := sum(any(row) for row in rows[: layout.start]) - 1:
            note(f"The header is on line {layout.header + 1}; skipped {skipped} other line(s) above the data.")
    body = body[body.notna().any(axis="columns")]
    if _lacks_row_number_name(header, rows[layout.start]):
        header.insert(0, "")

    surplus = body.iloc[:, len(header) :].notna().any(axis="columns")
    for line in surplus.index[surplus]:
        cells = body.loc[line].dropna()
        if sum(map(is_datum, cells)) > 1:  # Otherwise it is prose with commas in it.
            extra = body.loc[[line], cells.index[-1]].rename(None)
            raise ValueError(
                f"{first_cell(extra, extra.notna())} lies beyond the {len(header)} columns of the header. "
                "Name that column, or put quotes around values that contain the separator, such as decimal commas."
            )

    kept = [column for column in range(min(len(header), body.shape[1])) if header[column] or body[column].notna().any()]
    return body[kept].set_axis(_distinct([header[column] or f"column {column + 1}" for column in kept]), axis="columns")


def _key_column(rows: Sequence[Row]) -> tuple[int, list[bool]]:
    """The column that best tells data from the rest (dates, else the first full of numbers), and the rows it marks."""
    width = max(map(len, rows), default=0)
    for looks_right, share_needed in ((is_timestamp, 0.5), (is_datum, 0.0)):
        counts = Counter(column for row in rows for column, cell in enumerate(row) if looks_right(cell))
        most = max(counts.values(), default=0)
        if most and most >= share_needed * sum(any(map(is_datum, row)) for row in rows):
            key = next(column for column in range(width) if counts[column] >= 0.6 * most)
            return key, [looks_right(_cell(row, key)) for row in rows]
    return 0, []


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _has_numbers(row: Row, columns: set[int]) -> bool:
    return bool(columns) and all(is_datum(_cell(row, column)) for column in columns)


def _lacks_row_number_name(header: Row, first_row: Row) -> bool:
    """R writes a number before each row, and nothing for it in the header."""
    return (
        len(first_row) == len(header) + 1
        and first_row[0] == "1"
        and names_a_time(header[0])
        and is_timestamp(first_row[1])
    )


def _distinct(names: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        name = " ".join(unicodedata.normalize("NFC", name).split())
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct

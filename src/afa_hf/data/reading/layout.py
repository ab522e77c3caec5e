"""Finding the table among the titles, comments and unit rows at the top of a file or sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import first_cell, is_datum, is_missing, is_timestamp
from afa_hf.data.reading.names import names_a_time
from afa_hf.errors import InputError

Row = Sequence[str]

SAMPLE_ROWS = 1000
_HEADER_SEARCH_ROWS = 8
_MOST_DETAIL_ROWS = 20
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*°.*|[-%]|units?|utc|deg.?|[kmg]?wh?|[kc]?m|\w{1,3}/\w{1,3}|y{2,4}\W.*|d\d?d\W.*"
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
        raise InputError("Found no rows of data. A table needs a column of times and a column of numbers.")
    filled = Counter(column for index in data for column, cell in enumerate(rows[index]) if cell)
    used = {column for column, count in filled.items() if count >= len(data) / 2}
    numeric = {column for column in used if is_datum(_cell(rows[data[len(data) // 2]], column))} | {key}

    def is_full_header(row: Row) -> bool:
        names = [_cell(row, column) for column in numeric]
        return all(names) and not any(map(is_datum, names)) and names_a_time(row[key])

    # Export details such as "Station,123" can pass for data. A few give way to a full header below them.
    last_detail = data[min(len(data) // 2, _MOST_DETAIL_ROWS)]
    full_header = next((index for index in range(last_detail) if is_full_header(rows[index])), -1)
    start = next(index for index in data if index > full_header)

    def merit(index: int) -> tuple[int, bool, int, int]:
        """A header gives each column its own name, in words that are not units, and is close to the data."""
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
            raise InputError(
                f"{first_cell(extra, extra.notna())} lies beyond the {len(header)} columns of the header. "
                "Name that column, or put quotes around values that contain the separator, such as decimal commas."
            )

    kept = [column for column in range(min(len(header), body.shape[1])) if header[column] or body[column].notna().any()]
    return body[kept].set_axis(_distinct([header[column] or f"column {column + 1}" for column in kept]), axis="columns")


def _key_column(rows: Sequence[Row]) -> tuple[int, list[bool]]:
    """The column that best tells data from the rest (dates, else the first full of numbers), and the rows it marks."""
    rows_with_data = sum(any(map(is_datum, row)) for row in rows)
    if not rows_with_data:
        return 0, []
    key, count = _fullest_column(rows, is_timestamp)
    if count >= rows_with_data / 2:
        return key, [is_timestamp(_cell(row, key)) for row in rows]
    # Without dates the key may be a measurement, which can be missing from a row of data.
    key, _ = _fullest_column(rows, is_datum)
    return key, [is_datum(_cell(row, key)) or _has_numbers(row, range(key, len(row))) for row in rows]


def _fullest_column(rows: Sequence[Row], looks_right: Callable[[str], bool]) -> tuple[int, int]:
    """The first column with nearly as many such cells as any, and how many that is."""
    counts = Counter(column for row in rows for column, cell in enumerate(row) if looks_right(cell))
    most = max(counts.values(), default=0)
    return min((column for column, count in counts.items() if count >= 0.6 * most), default=0), most


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _has_numbers(row: Row, columns: Iterable[int]) -> bool:
    """Whether these cells hold at least one number and no words."""
    cells = [cell for column in columns if not is_missing(cell := _cell(row, column))]
    return bool(cells) and all(map(is_datum, cells))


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

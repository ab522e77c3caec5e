"""Finding the table among the titles, comments and unit rows at the top of a file or sheet."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import (
    SPREADSHEET_ERROR,
    Row,
    cell_at,
    first_cell,
    is_datum,
    is_missing,
    is_timestamp,
    is_unit,
    plain_text,
)
from afa_hf.data.reading.date_columns import find_date_header
from afa_hf.data.reading.headers import read_header
from afa_hf.data.reading.names import LEVEL_SEPARATOR, names_a_series, names_a_time
from afa_hf.errors import InputError

SAMPLE_ROWS = 1000
_HEADER_SEARCH_ROWS = 8
_MOST_DETAIL_ROWS = 20
_KEY_COLUMNS = 100  # the time is sought among this many at each end of a row
# Not a spreadsheet error such as #N/A, nor an id such as #12 or %CPU.
_COMMENT = re.compile(rf'\s*"?(?!(?i:{SPREADSHEET_ERROR})(?:[,;|\t"]|$))(?:#(?!\d)|//|[%!](?!\w))')


@dataclass(frozen=True)
class Layout:
    """The rows of a table's header, the names that they give, and the first row of data. Rows count from 0."""

    header_rows: Sequence[int]
    names: Row
    start: int


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def sample_lines(lines: Iterable[str]) -> tuple[list[str], set[int]]:
    """The first lines of a text, and which of them are comments. Comments do not count towards the sample's size."""
    sample: list[str] = []
    comments: set[int] = set()
    for number, line in enumerate(lines):
        if number - len(comments) == SAMPLE_ROWS:
            break
        sample.append(line)
        if is_comment(line):
            comments.add(number)
    # Where every row of numbers starts with the mark, it is part of an id such as "#rain".
    has_other_data = any(re.search(r"\d", line) for number, line in enumerate(sample) if number not in comments)
    return (sample, comments) if has_other_data else (sample[:SAMPLE_ROWS], set())


def find_layout(rows: Sequence[Row], comments: Collection[int] = ()) -> Layout:
    """Learn what a data row looks like from the bulk of `rows`, then look above the first one for the header.

    The rows numbered in `comments` may hold the header, but have no say in what data look like.
    """
    uncommented = [() if index in comments else row for index, row in enumerate(rows)]
    if dated := find_date_header(uncommented):
        return Layout(*dated, start=dated[0][-1] + 1)
    key, fits = _key_column(uncommented)
    data = [index for index, fit in enumerate(fits) if fit]
    if not data:
        raise InputError("Found no rows of data. A table needs a column of times and a column of numbers.")
    filled = Counter(column for index in data for column, cell in enumerate(rows[index]) if cell)
    used = {column for column, count in filled.items() if count >= len(data) / 2}
    numeric = {column for column in used if is_datum(cell_at(rows[data[len(data) // 2]], column))} | {key}

    def is_full_header(row: Row) -> bool:
        names = [cell_at(row, column) for column in numeric]
        return all(names) and not any(map(is_datum, names)) and names_a_time(row[key])

    # Export details such as "Station,123" can pass for data. A few give way to a full header below them.
    last_detail = data[min(len(data) // 2, _MOST_DETAIL_ROWS)]
    full_header = next((index for index in range(last_detail) if is_full_header(rows[index])), -1)
    start = next(index for index in data if index > full_header)

    def header_score(index: int) -> tuple[int, bool, int, int]:
        """A header gives each column its own name, in words that are not units, and is close to the data."""
        names = [cell_at(rows[index], column) for column in used]
        units = sum(map(is_unit, names))
        coverage = sum(map(bool, names)) + len(set(names) - {""}) - sum(map(is_datum, names)) // 2
        return coverage, names_a_time(cell_at(rows[index], key)), -units, index

    # A lone cell above a wider table is its title.
    above = [index for index in range(start) if any(rows[index][1:]) or (used == {0} and any(rows[index]))]
    nearest = above[-_HEADER_SEARCH_ROWS:] + [index for index in above if index not in comments][-_HEADER_SEARCH_ROWS:]
    if not nearest:
        return Layout((), (), start)
    header = max(nearest, key=header_score)

    def is_damaged_data(index: int) -> bool:
        """A row with numbers but no time must be reported, unless they are names, such as the tickers 7203 and 6758."""
        is_level = (
            names_a_series(cell_at(rows[index], key))
            or names_a_time(cell_at(rows[start - 1], key))
            or all(
                len({cell_at(rows[level], column) for column in numeric}) < len(numeric) for level in (header, index)
            )
        )
        return _has_numbers(uncommented[index], numeric - {key}) and not is_level

    start = next(filter(is_damaged_data, range(header + 1, start)), start)
    if header in comments:
        return Layout([header], rows[header], start)
    return Layout(*read_header(uncommented[:start], header, key, numeric), start)


def as_cells(rows: Sequence[Row], lines: Iterable[int]) -> pd.DataFrame:
    """Rows of any lengths as a table of Python's strings, with None for empty cells."""
    width = max(map(len, rows))
    padded = [[cell or None for cell in row] + [None] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, index=pd.Index(lines, name="line"), dtype=object)


def name_columns(body: pd.DataFrame, rows: Sequence[Row], layout: Layout) -> pd.DataFrame:
    """Give `body` the names in the header, and drop its empty rows and nameless empty columns."""
    if not layout.header_rows:
        note("The table has no header, so its columns are called 'column 1', 'column 2' and so on.")
        header = [""] * body.shape[1]
    else:
        header, first_line = list(layout.names), layout.header_rows[0] + 1
        levels = len(layout.header_rows)
        if levels > 1 and (joined := [name for name in header if LEVEL_SEPARATOR in name]):
            note(f"The header has {levels} rows, which give names such as {joined[0]!r}.")
        if skipped := sum(any(row) for row in rows[: layout.start]) - levels:
            note(f"The header is on line {first_line}; skipped {skipped} other line(s) above the data.")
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
    return body[kept].set_axis(
        _numbered_if_repeated([header[column] or f"column {column + 1}" for column in kept]), axis="columns"
    )


def _key_column(rows: Sequence[Row]) -> tuple[int, list[bool]]:
    """The column that best tells data from the rest (dates, else the first full of numbers), and the rows it marks."""
    rows_with_data = sum(any(map(is_datum, row)) for row in rows)
    if not rows_with_data:
        return 0, []
    key, count = _fullest_column(rows, is_timestamp)
    if count >= rows_with_data / 2:
        return key, [is_timestamp(cell_at(row, key)) for row in rows]
    # Without dates the key may be a measurement, which can be missing from a row of data.
    key, _ = _fullest_column(rows, is_datum)
    return key, [is_datum(cell_at(row, key)) or _has_numbers(row, range(key, len(row))) for row in rows]


def _fullest_column(rows: Sequence[Row], is_wanted: Callable[[str], bool]) -> tuple[int, int]:
    """The first column with nearly as many such cells as any, and how many that is."""
    counts = Counter(column for row in rows for column in _ends(len(row)) if is_wanted(row[column]))
    most = max(counts.values(), default=0)
    return min((column for column, count in counts.items() if count >= 0.6 * most), default=0), most


def _ends(width: int) -> Iterable[int]:
    return *range(min(width, _KEY_COLUMNS)), *range(max(_KEY_COLUMNS, width - _KEY_COLUMNS), width)


def _has_numbers(row: Row, columns: Iterable[int]) -> bool:
    """Whether these cells hold at least one number and no words."""
    cells = [cell for column in columns if not is_missing(cell := cell_at(row, column))]
    return bool(cells) and all(map(is_datum, cells))


def _lacks_row_number_name(header: Row, first_row: Row) -> bool:
    """R writes a number before each row, and nothing for it in the header."""
    return (
        len(first_row) == len(header) + 1
        and first_row[0] == "1"
        and names_a_time(header[0])
        and is_timestamp(first_row[1])
    )


def _numbered_if_repeated(names: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        name = " ".join(plain_text(name).split())
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct

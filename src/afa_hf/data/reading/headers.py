"""Joining a header of several rows, such as a row of fields above a row of tickers, into one name a column."""

import re
from collections.abc import Collection, Sequence

from afa_hf.data.reading.cells import Row, cell_at, is_datum, is_unit
from afa_hf.data.reading.names import LEVEL_SEPARATOR, calendar_part, names_a_series, names_a_time

_MOST_LEVELS = 4
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d")  # What pandas writes for an empty cell of such a header.


def read_header(rows: Sequence[Row], main: int, key: int, numeric: Collection[int]) -> tuple[list[int], Row]:
    """The numbers of the rows that make up the header, and the name that they give each column.

    Args:
        rows: all rows above the data, with comments emptied.
        main: the row that names the columns best by itself.
        key: the time column.
        numeric: the columns of numbers.
    """
    # pandas names the time and other index columns in a row of their own, below the levels.
    last = rows[-1]
    has_index_row = len(rows) > 1 and names_a_time(cell_at(last, key)) and not any(last[key + 1 :])
    if has_index_row and main == len(rows) - 1:
        has_index_row = max(numeric) > key and any(rows[main - 1][key + 1 :])
        main -= has_index_row
    index_row = last if has_index_row else ()
    measured = [
        column
        for column in sorted(numeric)
        if column > key or (column < key and cell_at(rows[main], column) and not cell_at(index_row, column))
    ]
    if not measured:
        return [main], rows[main]

    def distinct_names(levels: list[int]) -> int:
        names = _joined([rows[index] for index in sorted(levels)], key)
        return len({cell_at(names, column) for column in measured})

    def looks_like_a_level(index: int, cells: list[str]) -> bool:
        """Whether the row is a level even if each column has its own name without it."""
        if not cells[0] or all(is_unit(cell) for cell in cells if cell):
            return False
        label = cell_at(rows[index], key)
        if index > main:
            return all(cells) and (has_index_row or names_a_series(label))
        own_label = cell_at(rows[main], key)
        gives_time_its_name = names_a_time(label) and not names_a_time(own_label) and not any(map(is_datum, cells))
        if has_index_row or gives_time_its_name or (all(cells) and names_a_series(own_label)):
            return True
        groups = set(cells) - {""}
        spans_columns = len(groups) < len(cells) and (all(cells) or len(groups) > 1)
        return spans_columns and (not label or (names_a_series(label) and all(cells)))

    def is_level(index: int) -> bool:
        cells = [cell_at(rows[index], column) for column in measured]
        unnamed = [column for column in measured if not any(cell_at(rows[level], column) for level in levels)]
        return (
            looks_like_a_level(index, cells)
            or any(cell_at(rows[index], column) for column in unnamed)
            or (any(cells) and distinct_names([*levels, index]) > distinct_names(levels))
        )

    levels = [main]
    for neighbours in (range(main + 1, len(rows)), range(main - 1, -1, -1)):
        for index in neighbours[:_MOST_LEVELS]:
            if not any(rows[index]):
                break
            if is_level(index):
                levels = sorted([*levels, index])
    names = rows[main] if levels == [main] else _joined([rows[index] for index in levels], key)
    if has_index_row:
        return [*levels, len(rows) - 1], [cell_at(index_row, column) or name for column, name in enumerate(names)]
    return levels, names


def _joined(levels: Sequence[Row], key: int) -> list[str]:
    """A name such as "Close / AAA" for each column. A merged cell, followed by empty ones, spans the names below."""
    names = []
    current = [""] * len(levels)
    for column in range(max(map(len, levels))):
        cells = [_UNNAMED.sub("", cell_at(level, column)) for level in levels]
        if column == key or calendar_part(cells[0]):
            # Above the time stand the names of the levels themselves, such as "Ticker".
            names.append(max(cells, key=lambda cell: (names_a_time(cell), bool(cell))))
            current = [""] * len(levels)
            continue
        first_filled = next((level for level, cell in enumerate(cells) if cell), 0)
        current = current[:first_filled] + cells[first_filled:]
        names.append(LEVEL_SEPARATOR.join(dict.fromkeys(filter(None, current))))
    return names

"""Joining a header of several rows, such as a row of fields above a row of tickers, into one name a column."""

import re
from collections.abc import Collection, Sequence

from afa_hf.data.reading.cells import Row, cell_at, is_unit
from afa_hf.data.reading.names import LEVEL_SEPARATOR, calendar_part, names_a_series, names_a_time

_MOST_LEVELS = 4
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d")  # What pandas writes for an empty cell of such a header.


def find_levels(rows: Sequence[Row], header: int, key: int, numeric: Collection[int]) -> list[int]:
    """The rows that name the columns together with `header`, top to bottom.

    Args:
        rows: all rows above the data, with comments emptied.
        key: the time column.
        numeric: the columns of numbers.
    """
    measured = [column for column in numeric if column > key] or [column for column in numeric if column != key]
    if not measured:
        return [header]
    # pandas gives the name of the time column a row of its own, below the levels.
    has_index_row = names_a_time(cell_at(rows[-1], key)) and not any(cell_at(rows[-1], column) for column in measured)

    def distinct_names(levels: list[int]) -> int:
        names = join_levels([rows[index] for index in sorted(levels)], key)
        return len({cell_at(names, column) for column in measured})

    def looks_like_a_level(index: int, cells: list[str]) -> bool:
        """Whether the row is one even if the header gives each column its own name without it."""
        label = cell_at(rows[index], key)
        if index > header:
            return all(cells) and (has_index_row or names_a_series(label))
        groups = set(cells) - {""}
        spans_columns = len(groups) < len(cells) and (all(cells) or len(groups) > 1)
        return has_index_row or (spans_columns and (not label or (names_a_series(label) and all(cells))))

    def is_level(index: int) -> bool:
        cells = [cell_at(rows[index], column) for column in measured]
        if not any(cells):
            return has_index_row and index == len(rows) - 1
        if cells[0] and not all(is_unit(cell) for cell in cells if cell) and looks_like_a_level(index, cells):
            return True
        unnamed = [column for column in measured if not any(cell_at(rows[level], column) for level in levels)]
        fills_a_gap = any(cell_at(rows[index], column) for column in unnamed)
        return fills_a_gap or distinct_names([*levels, index]) > distinct_names(levels)

    levels = [header]
    for neighbours in (range(header + 1, len(rows)), range(header - 1, -1, -1)):
        for index in neighbours[:_MOST_LEVELS]:
            if not any(rows[index]):
                break
            if is_level(index):
                levels.append(index)
    return sorted(levels)


def join_levels(levels: Sequence[Row], key: int) -> list[str]:
    """A name such as "Close / AAA" for each column. A merged cell, followed by empty ones, spans the names below."""
    if len(levels) == 1:
        return list(levels[0])
    names = []
    previous = [""] * len(levels)
    for column in range(max(map(len, levels))):
        cells = [_UNNAMED.sub("", cell_at(level, column)) for level in levels]
        if column <= key or calendar_part(cells[0]):
            # Above the time stand the names of the levels themselves, such as "Ticker".
            is_in_index_row = not any(levels[-1][key + 1 :])
            filled = [cell for cell in (cells[::-1] if is_in_index_row else cells) if cell]
            names.append(next(filter(names_a_time, filled), filled[0] if filled else ""))
            continue
        first_filled = next((level for level, cell in enumerate(cells) if cell), 0)
        previous = previous[:first_filled] + cells[first_filled:]
        names.append(LEVEL_SEPARATOR.join(dict.fromkeys(filter(None, previous))))
    return names

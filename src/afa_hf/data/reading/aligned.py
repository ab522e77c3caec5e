"""From columns set apart by spaces to columns set apart by tabs."""

import re
from collections.abc import Callable

import numpy as np

from afa_hf.data.reading.cells import CLOCK, is_datum, is_timestamp
from afa_hf.data.reading.layout import SAMPLE_ROWS, find_layout

Splitter = Callable[[str], list[str]]

_WORD = re.compile(r'"[^"]*"|\S+')
_WORD_OR_TIMESTAMP = re.compile(rf'(?i)"[^"]*"|\S*\d {CLOCK}\S*|\S+')


def separate_with_tabs(text: str) -> str:
    """Split at spaces where that gives every row the header's cells, and by position where it does not."""
    # Fortran fills a field that it cannot print with asterisks, right up to its neighbour.
    text = re.sub(r"\*{3,}", lambda stars: "*".rjust(len(stars[0])), text)
    lines = text.split("\n")
    rows = [_WORD.findall(re.sub(r"^#+ ", "", line)) for line in lines[:SAMPLE_ROWS]]
    layout = find_layout(rows)
    if layout.header is not None:
        lines[layout.header] = re.sub(r"^#+", lambda marks: " " * len(marks[0]), lines[layout.header])
    data = [number for number in range(layout.start, len(lines)) if _is_data(lines[number], rows[layout.start])]
    table = [lines[number] for number in ([] if layout.header is None else [layout.header]) + data]

    splitters: list[Splitter] = [_WORD.findall, _WORD_OR_TIMESTAMP.findall, _at_wide_gaps]
    split = next((split for split in splitters if len({len(split(line)) for line in table}) == 1), None)
    split = split or _by_position(table)
    if split is None:
        odd = next(number for number in data if len(_WORD.findall(lines[number])) != len(_WORD.findall(table[0])))
        raise ValueError(
            f"Line {odd + 1} has more or fewer cells than the first line of the table, and the columns do not line up. "
            "Write NA for missing values and quote text with spaces, or separate the columns with commas."
        )
    in_table = {layout.header, *data}
    return "\n".join(
        "\t".join(split(line)) if number in in_table else " ".join(line.replace('"', "").split())
        for number, line in enumerate(lines)
    )


def _is_data(line: str, first_row: list[str]) -> bool:
    cells = line.split()
    starts_alike = bool(cells) and is_datum(cells[0]) == is_datum(first_row[0])
    return starts_alike and not cells[0].startswith("#") and (is_datum(cells[0]) or any(map(is_datum, cells)))


def _at_wide_gaps(line: str) -> list[str]:
    cells = re.split(r"\s{2,}", line.strip())
    return cells if len(cells) > 1 else line.split()


def _by_position(table: list[str]) -> Splitter | None:
    """Cut where every line of `table` is blank, if that leaves one value in each cell."""
    inked = np.zeros(max(map(len, table)) + 1, dtype=bool)
    for shape in {re.sub(r"\S", "x", line) for line in table}:
        inked[: len(shape)] |= np.array(list(shape)) == "x"
    edges = np.flatnonzero(np.diff(inked, prepend=False)).reshape(-1, 2).tolist()

    def split(line: str) -> list[str]:
        return [line[start:end].strip() for start, end in edges]

    def is_crowded(cell: str) -> bool:
        return " " in cell and not is_timestamp(cell) and all(map(is_datum, cell.split()))

    return None if any(is_crowded(cell) for line in table for cell in split(line)) else split

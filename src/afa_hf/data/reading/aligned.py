"""From columns set apart by spaces to columns set apart by tabs."""

import re
from collections.abc import Callable

import numpy as np

from afa_hf.data.reading.cells import CLOCK, is_datum, is_missing, is_timestamp
from afa_hf.data.reading.layout import SAMPLE_ROWS, find_layout
from afa_hf.errors import InputError

Splitter = Callable[[str], list[str]]

_WORD = re.compile(r'"[^"]*"|\S+')
_WORD_OR_TIMESTAMP = re.compile(rf'(?i)"[^"]*"|(?:\w+[-/.]){{2}}\d+ {CLOCK}(?!\d)\S*|\S+')


def separate_with_tabs(text: str) -> str:
    """Split at spaces where that gives every row the header's cells, and by position where it does not."""
    # Fortran fills a field that it cannot print with asterisks, right up to its neighbour.
    text = re.sub(r"\*{3,}", lambda stars: "*".rjust(len(stars[0])), text)
    lines = text.split("\n")
    rows = [_WORD.findall(re.sub(r"^#+ ", "", line)) for line in lines[:SAMPLE_ROWS]]
    layout = find_layout(rows)
    header = [] if layout.header is None else [layout.header]
    if header_is_comment := bool(header) and lines[header[0]].startswith("#"):
        lines[header[0]] = re.sub(r"^#+", lambda marks: " " * len(marks[0]), lines[header[0]])
    data = _data_lines(lines, layout.start)
    table = [lines[number] for number in [*header, *data]]
    split = _at_spaces(table)
    if split is None and header_is_comment and (split := _at_spaces(table[1:])):
        header = []  # It was only a comment.
    split = split or _by_position(table)
    if split is None:
        width = len(_WORD.findall(table[0]))
        odd = next(number for number in data if len(_WORD.findall(lines[number])) != width)
        raise InputError(
            f"Line {odd + 1} has more or fewer cells than the first line of the table, and the columns do not line up. "
            "Write NA for missing values and quote text with spaces, or separate the columns with commas."
        )
    # A line as wide as the table may be the header of another one, which must be seen to be refused.
    width = len(split(lines[data[0]]))
    in_table = {*header, *data} | {
        number for number in set(range(data[0], data[-1])).difference(data) if len(lines[number].split()) == width
    }
    return "\n".join(
        "\t".join(split(line)) if number in in_table else " ".join(line.replace('"', "").split())
        for number, line in enumerate(lines)
    )


def _data_lines(lines: list[str], start: int) -> list[int]:
    """The lines from `start` on that hold numbers, short of comments and of the prose at the end."""

    def count(number: int) -> tuple[int, int]:
        cells = [cell for cell in _WORD.findall(lines[number]) if not is_missing(cell)]
        return sum(map(is_datum, cells)), sum(not is_datum(cell) for cell in cells)

    data = [start] + [
        number
        for number, line in enumerate(lines[start + 1 :], start + 1)
        if not line.startswith("#") and any(map(is_datum, line.split()))
    ]
    usual_numbers, usual_words = count(start)
    while (last := count(data[-1]))[0] < usual_numbers and last[1] > usual_words:
        data.pop()
    return data


def _at_spaces(table: list[str]) -> Splitter | None:
    """The first way of splitting that gives all lines the same number of cells."""
    splitters: list[Splitter] = [_WORD.findall, _WORD_OR_TIMESTAMP.findall, _at_wide_gaps]
    return next((split for split in splitters if len({len(split(line)) for line in table}) == 1), None)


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

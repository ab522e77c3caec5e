"""From columns set apart by spaces to columns set apart by tabs."""

import re
from collections.abc import Callable

import numpy as np

from afa_hf.data.reading.cells import CLOCK, NO_READING, is_datum, is_missing, is_timestamp
from afa_hf.data.reading.layout import find_layout, is_comment, sample_lines
from afa_hf.errors import InputError

Splitter = Callable[[str], list[str]]

_WORD = re.compile(r'"[^"]*"|\S+')
_WORD_OR_TIMESTAMP = re.compile(rf'(?i)"[^"]*"|(?:\w+[-/.]){{2}}\d+ {CLOCK}(?!\d)\S*|\S+')
_BINDING_SPACE = re.compile(r"(?<=[^\W\d])[\xa0\u202f](?=\S)|(?<=\S)[\xa0\u202f](?=[^\W\d])")
_BOUND = "\ue000"  # Stands in for a non-breaking space inside a name while the line is split.


def separate_with_tabs(text: str) -> str:
    """Split at spaces where that gives every row the header's cells, and by position where it does not."""
    # Fortran fills a field that it cannot print with asterisks, right up to its neighbour.
    text = re.sub(r"\*{3,}", lambda stars: "*".rjust(len(stars[0])), text)
    lines = [
        _BINDING_SPACE.sub(_BOUND, line) if not line.isascii() and " " in line else line for line in text.split("\n")
    ]
    sample, comments = sample_lines(lines)
    layout = find_layout([_WORD.findall(re.sub(r"^[#%!/]+ ", "", line)) for line in sample], comments)
    # Spaces cannot show how far a merged cell reaches, so only rows that name every column are levels.
    full_rows = [number for number in layout.header_rows if len(lines[number].split()) >= len(layout.names)]
    header = full_rows or list(layout.header_rows[:1])
    if header_is_comment := bool(header) and header[0] in comments:
        lines[header[0]] = re.sub(r"^[#%!/]+", lambda marks: " " * len(marks[0]), lines[header[0]])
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
        number
        for number in set(range(data[0], data[-1])).difference(data)
        if len(lines[number].split()) == width and not is_comment(lines[number])
    }
    return "\n".join(
        "\t".join(split(line)) if number in in_table else " ".join(line.replace('"', "").split())
        for number, line in enumerate(lines)
    ).replace(_BOUND, " ")


def _data_lines(lines: list[str], start: int) -> list[int]:
    """The lines from `start` on that hold numbers, short of comments and of the prose at the end."""

    def is_prose(cells: list[str]) -> bool:
        """Whether the line has fewer numbers and more words than the first row of data, and is not dated like it."""
        if len(cells) == len(first_row) and any(map(is_timestamp, cells)):
            return False
        return sum(map(is_datum, cells)) < sum(map(is_datum, first_row)) and _words_in(cells) > _words_in(first_row)

    first_row = _WORD.findall(lines[start])
    skips_comments = not lines[start].startswith("#")
    data = [start] + [
        number
        for number, line in enumerate(lines[start + 1 :], start + 1)
        if not (skips_comments and (is_comment(line) or line.startswith("#"))) and any(map(is_datum, line.split()))
    ]
    while is_prose(_WORD.findall(lines[data[-1]])):
        data.pop()
    return data


def _words_in(cells: list[str]) -> int:
    return sum(not (is_datum(cell) or is_missing(cell) or re.fullmatch(NO_READING, cell)) for cell in cells)


def _at_spaces(table: list[str]) -> Splitter | None:
    """The first way of splitting that gives all lines the same number of cells."""
    splitters: list[Splitter] = [_WORD.findall, _WORD_OR_TIMESTAMP.findall, _at_wide_gaps]
    return next((split for split in splitters if len({len(split(line)) for line in table}) == 1), None)


def _at_wide_gaps(line: str) -> list[str]:
    cells = re.split(r"\s{2,}", line.strip())
    return cells if len(cells) > 1 else line.split()


def _by_position(table: list[str]) -> Splitter | None:
    """Cut where every line of `table` is blank, if that leaves one value in each cell."""
    occupied = np.zeros(max(map(len, table)) + 1, dtype=bool)
    for shape in {re.sub(r"\S", "x", line) for line in table}:
        occupied[: len(shape)] |= np.array(list(shape)) == "x"
    edges = np.flatnonzero(np.diff(occupied, prepend=False)).reshape(-1, 2).tolist()

    def split(line: str) -> list[str]:
        return [line[start:end].strip() for start, end in edges]

    def holds_several_values(cell: str) -> bool:
        return " " in cell and not is_timestamp(cell) and all(map(is_datum, cell.split()))

    return None if any(holds_several_values(cell) for line in table for cell in split(line)) else split

"""From separated or aligned text to a table of strings, indexed by line number."""

import csv
import io
import re
import statistics
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from afa_hf.data.notes import warn
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.aligned import separate_with_tabs
from afa_hf.data.reading.cells import Row, is_datum, is_timestamp
from afa_hf.data.reading.date_columns import date_positions
from afa_hf.data.reading.layout import as_cells, find_layout, is_comment, name_columns, sample_lines
from afa_hf.data.reading.wide import is_wide
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_SAMPLE_BYTES = 2**20
_FEWEST_DATED_ROWS = 5  # So many outweigh any amount of prose around them.
_SPACES = " "
_ONE_COLUMN = "\x1f"  # A separator that never occurs.
_COMMENT_MARK = re.compile(r"^#+\s*(?=[^\d\s])")  # A header is often written as a comment.


def read_delimited(text: bytes) -> tuple[pd.DataFrame, str]:
    """The table in UTF-8 `text`, and its separator."""
    file_limits.check_shape(text.count(b"\n"), 1)
    # Before anything is split, since one line may be the whole file.
    file_limits.check_shape(1, max(map(text[:_SAMPLE_BYTES].partition(b"\n")[0].count, b",;\t|")))
    delimiter = _find_delimiter(*_first_lines(text))
    if delimiter == _SPACES:
        text, delimiter = separate_with_tabs(text.decode()).encode(), "\t"
    lines, comment_lines = _first_lines(text)
    # An unclosed quote in a comment must not swallow the table.
    closed = [
        line.replace('"', "") if number in comment_lines and line.count('"') % 2 else line
        for number, line in enumerate(lines)
    ]
    rows, line_counts = _split(closed, delimiter)
    comments = {index for index, line in enumerate([0, *line_counts[:-1]]) if line in comment_lines}
    layout = find_layout(rows, comments)

    first_line = line_counts[layout.start - 1] if layout.start else 0
    offset = sum(len(line.encode()) for line in lines[:first_line])
    width = statistics.mode(
        len(row) for index, row in enumerate(rows) if index >= layout.start and index not in comments and any(row)
    )
    body = read_rows(memoryview(text)[offset:], delimiter, width, first_line + 1)
    return name_columns(body, rows, layout), delimiter


def _first_lines(text: bytes) -> tuple[list[str], set[int]]:
    head = text[:_SAMPLE_BYTES]
    if len(text) > _SAMPLE_BYTES:
        head = head[: head.rfind(b"\n") + 1]
    return sample_lines(io.StringIO(head.decode()))


def _find_delimiter(lines: list[str], comments: set[int]) -> str:
    """The separator that leaves the most text inside cells that are numbers or times."""

    def split(line: str, delimiter: str) -> Row:
        # Line by line, so that a stray quote in a title cannot swallow the rest.
        return line.split() if delimiter == _SPACES else _split([line], delimiter)[0][0]

    def data_length(delimiter: str) -> int:
        if delimiter == _ONE_COLUMN:  # "11:39:00,73" could be one time, but is far more often a time and a value.
            return sum(len(line.strip()) for line in tail if is_timestamp(line.strip()) and not re.search(r",\S", line))
        rows = [split(line, delimiter) for line in tail]
        return sum(
            len(cell) for row in rows if len(row) > 1 for cell in islice(filter(None, row), 50) if is_datum(cell)
        )

    uncommented = [line for number, line in enumerate(lines) if number not in comments]
    tail = uncommented[-100:]
    best = max(",;\t|", key=data_length)
    if data_length(best):
        # A header as wide as the data confirms the separator, however many spaces the cells hold.
        rows = [split(line, best) for line in tail if line.strip()]
        dated = [row for row in rows if len(row) > 1 and any(map(is_timestamp, row))]
        width = statistics.mode(map(len, dated if len(dated) >= _FEWEST_DATED_ROWS else rows))
        top = (split(line, best) for line in lines)
        if width > 1 and any(len(row) == width and (not any(map(is_datum, row)) or date_positions(row)) for row in top):
            return best
    return max((best, _ONE_COLUMN, _SPACES), key=data_length)


def _split(lines: Sequence[str], delimiter: str) -> tuple[list[Row], list[int]]:
    """The rows in `lines`, and how many lines have been used at the end of each."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line_counts = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            rows.append([_COMMENT_MARK.sub("", cell) for cell in cells[:1]] + cells[1:])
            line_counts.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"The text cannot be split into cells ({error}). Look for an unclosed quote.") from None
    return rows, line_counts


def read_rows(text: memoryview, delimiter: str, width: int, first_line: int) -> pd.DataFrame:
    """Arrow reads the rows of the usual `width` at full speed; the few others go through Python."""
    file_limits.check_shape(1, width)
    # Arrow honours a quote only right after the separator.
    if delimiter != "\t" and re.search(f'{re.escape(delimiter)} +"'.encode(), text[:_SAMPLE_BYTES]):
        text = memoryview(re.sub(f'(?<={re.escape(delimiter)}) +"'.encode(), b'"', text))
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[first_line + row.number - 1] = row.text
        return "skip"

    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"The text cannot be split into cells ({error}). Look for an unclosed quote.") from None
    file_limits.check_shape(table.num_rows, width)
    lines = pd.RangeIndex(first_line, first_line + table.num_rows + len(ragged))
    if wide := is_wide(table.num_rows, width):
        cells = _trimmed(pa.chunked_array([chunk for column in table for chunk in column.chunks], pa.large_string()))
        body = pd.DataFrame(cells.to_numpy(object).reshape(width, -1).T, dtype=object)
    else:
        body = pd.DataFrame({column: _trimmed(table[column]) for column in range(width)})
    body.index = lines.delete(np.fromiter(ragged, int) - first_line) if ragged else lines
    if ragged:
        rows = {line: _split_ragged(row, delimiter) for line, row in ragged.items()}
        file_limits.check_shape(len(lines), max(map(len, rows.values())))
        _warn_about_short_rows(rows, width)
        others = as_cells(list(rows.values()), rows)
        body = pd.concat([body, others if wide else others.astype(TEXT)]).sort_index().astype(object if wide else TEXT)
    body.index.name = "line"
    has_cells_of_several_lines = not wide or bytes(text).rstrip(b"\n").count(b"\n") >= len(body)
    if has_cells_of_several_lines and re.search(b'"', text):
        _check_quotes(body, delimiter)
    return body


def _split_ragged(line: str, delimiter: str) -> Row:
    """A comment stays in one cell, whatever separators it holds. "#rain" may be an id."""
    return [line] if is_comment(line) and not re.match(r"#\w", line) else _split([line], delimiter)[0][0]


def _trimmed(cells: pa.ChunkedArray) -> pd.Series:
    cells = pc.utf8_trim_whitespace(cells)
    return pd.Series(pc.if_else(pc.equal(cells, ""), None, cells), dtype=TEXT)


def _warn_about_short_rows(rows: dict[int, Row], width: int) -> None:
    if short := [line for line, row in rows.items() if len(row) < width and row and is_datum(row[0])]:
        warn(
            f"{len(short):,} row(s), the first on line {short[0]}, have fewer than {width} cells. "
            "The last cells were taken as missing; if others are, add the separators."
        )


def _check_quotes(body: pd.DataFrame, delimiter: str) -> None:
    """An unclosed quote turns the rows after it into one cell, which would lose them without a word."""
    for _, column in body.items():
        for line, cell in column[column.astype(TEXT).str.contains("\n", regex=False, na=False)].items():
            swallowed = [row.split(delimiter) for row in cell.split("\n")[1:]]
            if any(len(row) >= max(2, body.shape[1] - 1) and any(map(is_datum, row)) for row in swallowed):
                raise InputError(f"A quote opened on line {line} runs over the rows below. Close or remove it.")

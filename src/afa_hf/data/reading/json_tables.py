"""From JSON and JSON Lines to a table of cells."""

import json
import re
from typing import Any

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import TypedNumber
from afa_hf.data.reading.json_series import find_parts, flattened, join_blocks
from afa_hf.data.reading.names import listed
from afa_hf.errors import InputError

_COMMENT = rb"[ \t]*(?:#|//|```).*"


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'(?:\s|%s\n)*+(?:\{\s*["}]|\[\s*[\[{\]])' % _COMMENT, text))


def read_json(text: bytes, part: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table and its columns of labels. `part` names one of several that differ, as it would a sheet."""
    document, lines = _decode(text)
    if _is_from_pandas(document) or not (parts := find_parts(document)):
        return _as_cells(_flat_table(_records_in(document), lines)), []
    if part is None or len(parts) == 1:
        part = max(parts, key=lambda name: sum(len(block.times) for block in parts[name]))
        if len(parts) > 1:
            note(f"Reading the part {part!r} of {listed(parts)}; --sheet picks another.")
    elif part not in parts:
        raise InputError(f"The JSON has no part {part!r}. Its parts are {listed(parts)}.")
    table, labels = join_blocks(parts[part])
    return _as_cells(table), labels


def part_names(text: bytes) -> list[str]:
    parts = find_parts(_decode(text)[0])
    return list(parts) if len(parts) > 1 else []


def _decode(text: bytes) -> tuple[Any, pd.Index | None]:
    """The document, and the numbers of its lines if it has a record on each."""
    file_limits.check_bytes(len(text), file_limits.MAX_OBJECT_BYTES)
    text = re.sub(rb"(?m)^" + _COMMENT, b"", text)
    # Numbers stay as they were written, so that long ids keep all their digits.
    decode = json.JSONDecoder(parse_float=TypedNumber, parse_int=str, parse_constant=str).decode
    lines = {number: line for number, line in enumerate(text.decode().split("\n"), start=1) if line.strip()}
    first_line = next(iter(lines.values())).strip()
    number = 1
    try:
        if not (len(lines) > 1 and first_line.startswith("{") and first_line.endswith("}")):
            return decode(text.decode()), None
        records = []
        for number in lines:
            records.append(decode(lines[number]))
    except json.JSONDecodeError as error:
        raise InputError(f"Line {number + error.lineno - 1} is not valid JSON ({error.msg}). Repair it.") from None
    except RecursionError:
        file_limits.check_depth(file_limits.MAX_DEPTH + 1)
    return records, pd.Index(lines, name="line")


def _flat_table(records: list[Any], lines: pd.Index | None) -> pd.DataFrame:
    if not all(isinstance(record, dict) for record in records):
        raise InputError('The JSON is not a table. Write records such as {"timestamp": "2024-01-31", "value": 1.5}.')
    records = list(map(flattened, records))
    file_limits.check_shape(len(records), len(set().union(*records)), file_limits.MAX_OBJECT_CELLS)
    return pd.DataFrame(records, pd.RangeIndex(1, len(records) + 1) if lines is None else lines, dtype=object)


def _is_from_pandas(document: Any) -> bool:
    """pandas writes each column as an object keyed by the index."""
    columns = list(document.values()) if isinstance(document, dict) else []
    if not columns or not all(isinstance(own, dict) and own.keys() == columns[0].keys() for own in columns):
        return False
    return all(re.match(r"-?\d", row) and not isinstance(cell, dict | list) for row, cell in columns[0].items())


def _records_in(document: Any) -> list[Any]:
    if not isinstance(document, dict):
        return document
    if _is_from_pandas(document):
        rows = next(iter(document.values()))
        return [{"index": row} | {name: column[row] for name, column in document.items()} for row in rows]
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    tables = [value for value in lists.values() if isinstance(value[0], dict)]
    if len(tables) == 1:
        return tables[0]
    if len(lists) > 1 and len({len(value) for value in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if document.get("error"):
        raise InputError(f"The JSON holds an error and no table: {str(document['error'])[:200]!r}. Mend the query.")
    return [document]


def _as_cells(table: pd.DataFrame) -> pd.DataFrame:
    def as_cell(value: Any) -> str | None:
        if isinstance(value, TypedNumber):
            return value
        return None if value is None or value != value else str(value).strip() or None

    cells = [list(map(as_cell, row)) for row in table.to_numpy(object).tolist()]
    return pd.DataFrame(cells, table.index, table.columns, dtype=object)

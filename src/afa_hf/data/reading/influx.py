"""InfluxDB's annotated CSV: tables one below the other, whose rows carry the tags and field of their series."""

import csv
import re

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import NUMBER, mostly
from afa_hf.data.reading.delimited import read_rows
from afa_hf.data.reading.names import listed
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_SERIES = "series"
_HEADER = re.compile(rb'(?m)^(?:#(?:group|datatype|default),.*\n){0,3}(?:"")?,?"?result"?,"?table"?,.*\n')
# A query that fails after its first rows have been sent ends in this table. One that fails at once has nothing else.
_ERROR = re.compile(rb'(?m)^(?P<margin>(?:"")?,)?"?error"?,"?reference"?\n(?(margin)(?:"")?,)')
_BOOKKEEPING = ("", "table", "_start", "_stop", "_time", "_value")


def is_influx(text: bytes) -> bool:
    if (error := _ERROR.search(text[: 2**16])) and error["margin"]:
        return True
    header = _HEADER.search(text[: 2**16])
    return header is not None and bool(re.search(rb"\b_(?:time|stop)\b", header[0]))


def read_influx(text: bytes) -> tuple[pd.DataFrame, str, list[str]]:
    """All tables as one with a column that names each series, its time column, and its columns of labels."""
    if error := _ERROR.search(text, max(0, len(text) - 2**16)):
        row = next(csv.reader(text[error.end() :].decode().splitlines(keepends=True)), [])
        message = " ".join("".join(row[:1]).split())
        raise InputError(f"InfluxDB ended this export with the error {message!r}. Mend the query, and export it again.")
    headers = list(_HEADER.finditer(text))
    tables: list[pd.DataFrame] = []
    tags: dict[str, None] = {}
    line, position = 1, 0
    for header, end in zip(headers, [*(following.start() for following in headers[1:]), len(text)], strict=True):
        line, position = line + text.count(b"\n", position, header.end()), header.end()
        if not text[position:end].strip():
            continue
        *annotations, names = csv.reader(header[0].decode().splitlines())
        described = {row[0]: dict(zip(names[1:], row[1:], strict=False)) for row in annotations}
        table = read_rows(memoryview(text)[position:end], ",", len(names), line).dropna(how="all")
        if table.shape[1] > len(names) or len(set(names)) < len(names):
            raise InputError(f"The table that starts on line {line} does not fit its header. Export it again.")
        table = table.set_axis(names, axis="columns").drop(columns="", errors="ignore")
        table = table.fillna({name: value for name, value in described.get("#default", {}).items() if value})
        value_type = described.get("#datatype", {}).get("_value")
        if value_type == "string":
            note(f"Skipped the table that starts on line {line}, whose values are text.")
            continue
        if value_type == "boolean":
            table["_value"] = table["_value"].replace({"true": "1", "false": "0"})
        tags |= dict.fromkeys(name for name in table if _is_tag(table, name, described.get("#datatype", {})))
        tables.append(table)
    if not tables:
        raise InputError("The InfluxDB export has no rows of numbers. Check the query's range and fields.")
    file_limits.check_shape(sum(map(len, tables)), len(set().union(*tables)))

    table = pd.concat(tables).astype(TEXT)
    time = "_time" if "_time" in table else "_stop"
    naming = [name for name in tags if table[name].nunique(dropna=False) > 1]
    naming = naming or [name for name in tags if name not in ("result", "_measurement")]
    naming.sort(key=lambda name: (name != "_measurement", name == "result", name == "_field"))
    if naming and _SERIES not in table:
        first, *others = (table[name].fillna("") for name in naming)
        for other in others:
            first = (first + "/" + other).where((first != "") & (other != ""), first + other)
        table.insert(0, _SERIES, first.replace("", "untagged"))
        note(f"This is an InfluxDB export; the column {_SERIES!r} names each series by {listed(naming)}.")
    return table, time, [name for name in (_SERIES, "table", *tags) if name in table]


def _is_tag(table: pd.DataFrame, name: str, types: dict[str, str]) -> bool:
    if name in _BOOKKEEPING:
        return False
    # After a pivot the fields are columns too. A tag is text, and is the same throughout one of InfluxDB's tables.
    is_textual = types[name] == "string" if name in types else "_value" in table or not mostly(table[name], NUMBER)
    return is_textual and ("_value" in table or table.groupby("table")[name].nunique().max() == 1)

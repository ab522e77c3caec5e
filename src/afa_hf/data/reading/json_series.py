"""Series nested in JSON, as monitoring and weather services give them.

A series is a list of pairs or rows, lists side by side, a list of records, or an object with times for keys. The plain
values around it are its labels. Numbers arrive as text.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.limits import MAX_SERIES, check_limit
from afa_hf.data.notes import note
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import NUMBER, TIMESTAMP, is_timestamp, mostly
from afa_hf.data.reading.date_columns import VALUE
from afa_hf.data.reading.names import listed, names_a_time
from afa_hf.data.reading.series_names import SERIES, name_series
from afa_hf.data.reading.time_columns import JOINED_NAME
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_PROBES = 20  # the items of a list by which it is judged
_UNIX_TIME = re.compile(r"[1-3]\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
_NAMES_OF_COLUMNS = ("columns", "column_names", "fields")


class Block(NamedTuple):
    """The readings of one series."""

    path: tuple[str, ...]  # the keys that lead to it
    labels: dict[str, Any]
    columns: dict[str, list]  # the time first

    @property
    def times(self) -> list:
        return next(iter(self.columns.values()))


def find_parts(document: Any) -> dict[str, list[Block]]:
    """The series that have the same columns, under the last key of the first of them. Empty for a flat table."""
    alike = defaultdict(list)
    for count, block in enumerate(_blocks(document, (), {}, 0), 1):
        check_limit(count, MAX_SERIES, "series", "Ask the server for fewer at a time.")
        alike[frozenset(block.columns)].append(block)
    parts: dict[str, list[Block]] = {}
    for blocks in alike.values():
        name = (blocks[0].path or ("data",))[-1]
        parts[f"{name} ({len(parts) + 1})" if name in parts else name] = blocks
    return parts


def join_blocks(blocks: list[Block]) -> tuple[pd.DataFrame, list[str]]:
    """One table, and its columns of labels."""
    lengths = [len(block.times) for block in blocks]
    file_limits.check_shape(sum(lengths), len(blocks[0].columns), file_limits.MAX_OBJECT_CELLS)
    columns = {name: list(chain.from_iterable(block.columns[name] for block in blocks)) for name in blocks[0].columns}
    table = pd.DataFrame(columns, pd.RangeIndex(1, sum(lengths) + 1), dtype=object)
    if len(blocks) == 1:
        return table, []
    keys = [{f"key {level + 1}": key for level, key in enumerate(block.path)} for block in blocks]
    labels = pd.DataFrame([own | block.labels for own, block in zip(keys, blocks, strict=True)], dtype=object)
    labels = labels.astype(TEXT)
    varying = [name for name in labels if labels[name].nunique(dropna=False) > 1 and name not in (*table, SERIES)]
    labels = labels[[name for name in varying if not mostly(labels[name], TIMESTAMP)]]
    worded = [name for name in labels if not mostly(labels[name], NUMBER)]
    is_dated = len(labels.columns) < len(varying)
    if (is_dated or not varying) and table.iloc[:, 0].is_unique:
        return table, []  # the days or pages of one series
    names, used = name_series(labels)
    kept = labels[list(dict.fromkeys([*used, *worded]))].assign(**{SERIES: names})
    kept = kept[[SERIES, *kept.columns[:-1]]].take(np.arange(len(blocks)).repeat(lengths)).set_axis(table.index)
    note(f"The JSON holds {len(blocks):,} series; the column {SERIES!r} names them by {listed(used) or 'their order'}.")
    return pd.concat([kept, table.rename(columns={SERIES: f"{SERIES} (2)"})], axis="columns"), list(kept)


def flattened(record: dict, depth: int = 0) -> dict[str, Any]:
    """With names such as "outer.inner" for what is nested."""
    file_limits.check_depth(depth)
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": own for inner, own in flattened(value, depth + 1).items()}
        else:
            flat[key] = value
    return flat


def _blocks(node: Any, path: tuple[str, ...], labels: dict[str, Any], depth: int) -> Iterator[Block]:
    file_limits.check_depth(depth)
    if isinstance(node, dict) and (columns := _keyed_by_time(node)):
        yield Block(path, labels, columns)
    elif isinstance(node, dict) and (columns := _named_rows(node) or _side_by_side(node)):
        yield Block(path, labels | _labels(node), columns)
    elif isinstance(node, dict):
        nested = [(key, child) for key, child in node.items() if isinstance(child, dict | list)]
        own = labels | _labels(node) if nested else labels
        for key, child in nested:
            yield from _blocks(child, (*path, key), own, depth + 1)
    elif isinstance(node, list) and (columns := _rows(node)):
        yield Block(path, labels, columns)
    elif isinstance(node, list) and node and isinstance(node[0], dict | list):
        probes = node[:_PROBES]
        inner = sum(len(block.times) for item in probes for block in _blocks(item, path, {}, depth + 1))
        # An order with a refund or two is still a record, and not a series of refunds.
        if inner < 2 * len(probes) and _time_among(_records(probes)):
            if depth:  # otherwise the document is a flat table
                yield Block(path, labels, _time_first(_records(node)))
        elif inner or _has_lists(probes):
            for item in node:
                yield from _blocks(item, path, labels, depth + 1)


def _has_lists(items: list) -> bool:
    """A query's first series may all be empty."""
    return any(isinstance(value, list) for item in items if isinstance(item, dict) for value in item.values())


def _labels(node: dict) -> dict[str, Any]:
    """The plain values in `node` and in those of its objects that hold nothing else."""
    labels: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, dict) and not any(map(_is_time, islice(value, 1))):
            labels |= value if all(map(_is_plain, value.values())) else {}
        elif _is_plain(value):
            labels[key] = value
    return labels


def _side_by_side(node: dict) -> dict[str, list]:
    """A list of times, with the lists of its length beside or below it."""
    own = {key: value for key, value in node.items() if _is_plain_list(value) and key not in _NAMES_OF_COLUMNS}
    if not (time := _time_among(own)):
        return {}
    lists = dict(_lists_in(node, 0)) | own
    columns = {name: cells for name, cells in lists.items() if len(cells) == len(own[time])}
    if len(columns) == 1 and len(own) > 1:
        other = next(name for name in own if name != time)
        raise InputError(
            f"The JSON has {len(own[time]):,} times in {time!r} but {len(own[other]):,} values in {other!r}. "
            "Give each value its time."
        )
    return _time_first(columns) if len(columns) > 1 else {}


def _lists_in(node: Any, depth: int) -> Iterator[tuple[str, list]]:
    file_limits.check_depth(depth)
    node = node[0] if isinstance(node, list) and len(node) == 1 else node
    for key, value in node.items() if isinstance(node, dict) else ():
        yield from [(key, value)] if _is_plain_list(value) else _lists_in(value, depth + 1)


def _keyed_by_time(node: dict) -> dict[str, list]:
    if not node or not all(map(_is_time, islice(node, _PROBES))):
        return {}
    values = list(node.values())
    if all(map(_is_plain, values)):
        return {JOINED_NAME: list(node), VALUE: values}
    columns = _records(values)
    return {JOINED_NAME: list(node)} | columns if columns and all(map(_is_plain_list, columns.values())) else {}


def _named_rows(node: dict) -> dict[str, list]:
    """Rows beside a list of their columns' names, and perhaps beside pandas' index."""
    names: list = next((node[key] for key in _NAMES_OF_COLUMNS if _is_plain_list(node.get(key))), [])
    for rows in node.values() if names else ():
        if isinstance(rows, list) and rows and all(isinstance(row, list) and len(row) == len(names) for row in rows):
            columns = dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True))
            if _is_plain_list(index := node.get("index", [])) and len(index) == len(rows) and not _time_among(columns):
                columns = {"index": index} | columns
            return _time_first(columns) if _time_among(columns) else {}
    return {}


def _rows(node: list) -> dict[str, list]:
    """Pairs of a time and a value in either order, or longer rows, perhaps below their names."""
    if not node or not all(map(_is_plain_list, node[:_PROBES])):
        return {}
    has_header = all(isinstance(cell, str) and not _is_time(cell) for cell in node[0]) and names_a_time(node[0][0])
    rows, width = node[has_header:], len(node[0])
    time = _time_among({str(column): list(cells) for column, cells in enumerate(zip(*rows[:_PROBES], strict=False))})
    if time is None or width < 2:
        return {}
    if odd := [row for row in rows if not isinstance(row, list) or len(row) != width]:
        raise InputError(f"In the JSON, {str(odd[0])[:60]} is not a row of {width} values like the others. Repair it.")
    names = [VALUE] if width == 2 else [f"{VALUE} {number}" for number in range(1, width)]
    names.insert(int(time), JOINED_NAME)
    return _time_first(dict(zip(node[0] if has_header else names, map(list, zip(*rows, strict=True)), strict=False)))


def _records(items: list) -> dict[str, list]:
    if not all(isinstance(item, dict) for item in items):
        return {}
    records = list(map(flattened, items))
    names = dict.fromkeys(chain.from_iterable(records))
    file_limits.check_shape(len(records), len(names), file_limits.MAX_OBJECT_CELLS)
    return {name: [record.get(name) for record in records] for name in names}


def _time_among(columns: dict[str, list]) -> str | None:
    """A count of bytes can look like a Unix time, so a name counts first."""
    found = [name for name, cells in columns.items() if cells and all(map(_is_time, cells[:_PROBES]))]
    return max(found, key=lambda name: names_a_time(name.removesuffix("s")), default=None)


def _time_first(columns: dict[str, list]) -> dict[str, list]:
    """A column of Unix times is recognised by its name."""
    time = _time_among(columns) or next(iter(columns))
    cells = columns.pop(time)
    is_recognised = names_a_time(time) or is_timestamp(str(cells[0])) or JOINED_NAME in columns
    return {time if is_recognised else JOINED_NAME: cells} | columns


def _is_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_UNIX_TIME.fullmatch(value) or is_timestamp(value))


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_plain, value[:_PROBES]))

"""How much a file may hold. Past these limits reading stops with a message instead of exhausting memory."""

from afa_hf.data.limits import MAX_ROWS
from afa_hf.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000

# JSON and workbooks become one Python object a cell, which takes ten times the memory.
MAX_OBJECT_BYTES = 400 * 2**20
MAX_OBJECT_CELLS = 20_000_000

MAX_DEPTH = 32  # of JSON's lists and objects

# Real tables shrink less than a hundredfold; files built to exhaust memory shrink a thousandfold or more.
MAX_EXPANSION = 300
ALWAYS_UNPACKED_BYTES = 32 * 2**20


def check_bytes(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"The contents exceed {limit / 2**20:,.0f} MiB, the limit for this file. Split it, or save it as Parquet."
        )


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"The JSON is nested too deeply, beyond {MAX_DEPTH} levels. Write one flat record a line.")


def unpacked_limit(packed_size: int) -> int:
    return min(MAX_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * packed_size))


def check_shape(rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, max_cells, "cells"),
    ):
        if count > limit:
            raise InputError(f"The table has more than {limit:,} {unit}. Split it, or keep only the part you need.")

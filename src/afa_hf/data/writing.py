"""Writing tables as CSV, Parquet or JSON, whole or not at all."""

import json
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

# A spreadsheet runs a cell that starts with one of these as a formula. A signed number is harmless.
_FORMULA = r"^(?:\s*[=@]|[\t\n]|\s*[+-](?!\d+(?:\.\d+)?$))"


def write_table(df: pd.DataFrame, path: str | Path | None = None) -> None:
    """Write `df` in the format that the extension of `path` names, or as CSV to standard output."""
    write_parts([df], path)


def write_parts(parts: Iterable[pd.DataFrame], path: str | Path | None = None) -> None:
    """`write_table` for one or more parts with the same columns, of which only one need be in memory."""
    if path is None or str(path) == "-":
        _write_delimited(parts, sys.stdout, ",")
        return
    check_output(path)
    with atomic_path(path) as temporary:
        _WRITERS[Path(path).suffix.lower()](parts, temporary)


def check_output(path: str | Path | None) -> None:
    """Raise now whatever `write_table` would raise about `path` after the slow work."""
    if path is None or str(path) == "-":
        return
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot tell which format to write to {path}. End the name in one of {', '.join(_WRITERS)}.")
    check_writable(path)


def check_writable(path: str | Path) -> None:
    """Raise unless a file of any kind can be put at `path`."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    # In a folder of its own the file gets the usual permissions, which a temporary file would not.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".afa-") as folder:
        temporary = Path(folder) / Path(path).name
        yield temporary
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)


def _write_delimited(parts: Iterable[pd.DataFrame], destination: Path | TextIO, delimiter: str) -> None:
    for number, df in enumerate(parts):
        inert = df.apply(lambda column: _defuse(column) if column.dtype.kind == "O" else column) if len(df) else df
        header, mode = (False, "a") if number else (_defuse(pd.Series(df.columns)).tolist(), "w")
        inert.to_csv(destination, sep=delimiter, index=False, header=header, mode=mode, lineterminator="\n")


def _defuse(cells: pd.Series) -> pd.Series:
    """Put an apostrophe, a spreadsheet's mark for text, before anything that it would run."""
    # The csv module leaves a lone carriage return unquoted, and it would start a new row.
    text = cells.astype(TEXT).str.replace("\r", "\n")
    formulas = [cell for cell in text.dropna().unique() if re.match(_FORMULA, cell)]
    return text.mask(text.isin(formulas), "'" + text)


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> None:
    with ExitStack() as stack:
        writer = None
        for df in parts:
            table = pa.Table.from_pandas(df, preserve_index=False)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)


def _write_json(parts: Iterable[pd.DataFrame], path: Path, *, lines: bool) -> None:
    rows = (row for df in parts for row in json_lines(df))
    with path.open("w", encoding="utf-8") as file:
        if lines:
            file.writelines(f"{row}\n" for row in rows)
        else:
            file.write("[" + next(rows, ""))
            file.writelines(f",\n{row}" for row in rows)
            file.write("]\n")


def json_lines(df: pd.DataFrame) -> Iterator[str]:
    # pandas would turn times to UTC and round numbers to ten decimals.
    records = df.astype(object).where(df.notna() & ~df.isin([math.inf, -math.inf]), None).to_dict("records")
    return (json.dumps(record, ensure_ascii=False, default=_json_scalar) for record in records)


def _json_scalar(value: object) -> str:
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


_WRITERS: dict[str, Callable[[Iterable[pd.DataFrame], Path], None]] = {
    ".csv": lambda parts, path: _write_delimited(parts, path, ","),
    ".tsv": lambda parts, path: _write_delimited(parts, path, "\t"),
    ".parquet": _write_parquet,
    ".json": lambda parts, path: _write_json(parts, path, lines=False),
    ".jsonl": lambda parts, path: _write_json(parts, path, lines=True),
}

"""Writing tables as CSV, Parquet or JSON, whole or not at all."""

import json
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd

from afa_hf.errors import InputError

# A spreadsheet runs a cell that starts with one of these as a formula. A signed number is harmless.
_FORMULA = r"^(?:\s*[=@]|[\t\n]|\s*[+-](?!\d+(?:\.\d+)?$))"


def write_table(df: pd.DataFrame, path: str | Path | None = None) -> None:
    """Write `df` in the format that the extension of `path` names, or as CSV to standard output."""
    if path is None or str(path) == "-":
        _write_delimited(df, sys.stdout, ",")
        return
    check_output(path)
    with atomic_path(path) as temporary:
        _WRITERS[Path(path).suffix.lower()](df, temporary)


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


def _write_delimited(df: pd.DataFrame, destination: Path | TextIO, delimiter: str) -> None:
    inert = df.apply(lambda column: _defuse(column) if column.dtype.kind == "O" else column) if len(df) else df
    header = _defuse(pd.Series(df.columns)).tolist()
    inert.to_csv(destination, sep=delimiter, index=False, header=header, lineterminator="\n")


def _defuse(cells: pd.Series) -> pd.Series:
    """Put an apostrophe, a spreadsheet's mark for text, before anything that it would run."""
    # The csv module leaves a lone carriage return unquoted, and it would start a new row.
    text = cells.astype("str").str.replace("\r", "\n")
    formulas = [cell for cell in text.dropna().unique() if re.match(_FORMULA, cell)]
    return text.mask(text.isin(formulas), "'" + text)


def _write_json(df: pd.DataFrame, path: Path, *, lines: bool) -> None:
    # pandas would turn times to UTC and round numbers to ten decimals.
    records = df.astype(object).where(df.notna() & ~df.isin([math.inf, -math.inf]), None).to_dict("records")
    encoded = (json.dumps(record, ensure_ascii=False, default=_json_scalar) for record in records)
    path.write_text("".join(f"{row}\n" for row in encoded) if lines else "[" + ",\n".join(encoded) + "]\n", "utf-8")


def _json_scalar(value: object) -> str:
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": lambda df, path: _write_delimited(df, path, ","),
    ".tsv": lambda df, path: _write_delimited(df, path, "\t"),
    ".parquet": lambda df, path: df.to_parquet(path, index=False),
    ".json": lambda df, path: _write_json(df, path, lines=False),
    ".jsonl": lambda df, path: _write_json(df, path, lines=True),
}

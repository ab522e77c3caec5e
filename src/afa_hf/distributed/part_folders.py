"""Write a table that arrives in parts, as a folder of Parquet files or as one file: whole or not at all."""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from afa_hf.data.writing import check_output, check_writable, write_parts
from afa_hf.errors import InputError

# Lists the files that we wrote in a folder. Readers of Parquet pass over names that start with "_".
RECORD = "_afa_parts.json"
ROWS_WRITTEN_AT_ONCE = 200_000  # at least


def names_a_folder(output: str | None) -> bool:
    if output is None or output == "-":
        return False
    return output.endswith(("/", os.sep)) or not Path(output).suffix or Path(output).is_dir()


def check_parts_output(output: str | None) -> None:
    """Raise now whatever `staged_parts` would raise after the slow work."""
    if output is None or not names_a_folder(output):
        check_output(output)
        return
    folder = Path(output).resolve()
    check_writable(folder.parent / f".{folder.name}-{RECORD}")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"Cannot write the folder {output}: a file has that name. Choose another.")
    if folder.exists() and (foreign := _foreign_entries(folder)):
        raise InputError(
            f"The folder {output} holds {min(foreign)!r}, which is not a result of ours, so it is left alone. "
            "Name a new or empty folder."
        )


@contextmanager
def staged_parts(output: str | None) -> Iterator[Path]:
    """Yield an empty folder for Parquet files. If the block succeeds they become `output`, in order of their names."""
    check_parts_output(output)
    target = None if output is None or output == "-" else Path(output).resolve()
    with tempfile.TemporaryDirectory(dir=target and target.parent, prefix=".afa-") as scratch:
        staged = Path(scratch, "new")
        staged.mkdir()
        yield staged
        parts = sorted(staged.iterdir())
        if target is None or not names_a_folder(output):
            write_parts(_in_batches(parts), output)
            return
        (staged / RECORD).write_text(json.dumps([part.name for part in parts]))
        check_parts_output(output)  # much time may have passed
        _replace_folder(target, staged, Path(scratch, "old"))


def _foreign_entries(folder: Path) -> set[str]:
    try:
        ours = {RECORD, *json.loads((folder / RECORD).read_text())}
    except (OSError, ValueError, TypeError):
        ours = set()
    return {entry.name for entry in folder.iterdir() if entry.name not in ours or not entry.is_file()}


def _replace_folder(target: Path, new: Path, aside: Path) -> None:
    try:
        if target.exists():
            new.chmod(target.stat().st_mode)
            target.rename(aside)
        new.rename(target)
    except BaseException:
        if aside.exists() and not target.exists():
            aside.rename(target)
        raise


def _in_batches(parts: Sequence[Path]) -> Iterator[pd.DataFrame]:
    """Small parts go together, because pandas chooses how to spell times from those that it is given at once."""
    waiting = []
    for part in parts:
        waiting.append(pd.read_parquet(part))
        if sum(map(len, waiting)) >= ROWS_WRITTEN_AT_ONCE or part == parts[-1]:
            yield pd.concat(waiting, ignore_index=True)
            waiting = []

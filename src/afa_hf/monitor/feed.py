"""The new rows of a file that grows or is rotated, or of standard input, as tables."""

import hashlib
import json
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from afa_hf.data.notes import collect_notes, note, warn
from afa_hf.data.reading import file_limits
from afa_hf.data.reading.cells import is_datum
from afa_hf.data.reading.json_tables import is_json
from afa_hf.data.reading.source import ZIP_MAGIC, read_bytes
from afa_hf.data.reading.workbook import XLS_MAGIC
from afa_hf.errors import InputError

POLL_SECONDS = 0.2
HEAD_LINES, HEAD_BYTES = 60, 2**20
MARK_BYTES = 1024  # before a bookmark, by which it knows its file again
MOST_RETRIES = 400  # parses in search of the bad lines of one piece
_NOT_LINES = (ZIP_MAGIC, XLS_MAGIC, b"PAR1", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\xff\xfe", b"\xfe\xff")

Parse = Callable[[bytes], pd.DataFrame]
Bookmark = tuple[int, str]  # the bytes that have been read, and a digest of the last of them


class LineParser:
    """Parses lines as if they came right after the first of their stream, which show the header and the formats."""

    def __init__(self, parse: Parse) -> None:
        self.parse, self.head, self.head_rows = parse, list[bytes](), 0

    def start_again(self, first_line: bytes) -> None:
        """For the next file, unless it goes on without a header."""
        if not any(map(is_datum, first_line.decode(errors="replace").replace(";", ",").replace("\t", ",").split(","))):
            self.head, self.head_rows = [], 0

    def read(self, text: bytes, is_last: bool = False) -> pd.DataFrame | None:
        """The rows of whole lines. A line that cannot be read is left out with a warning."""
        lines = text.splitlines(keepends=True)
        try:
            return self._read(lines) if lines else None
        except InputError as error:
            failure = error
        if not self.head_rows and not is_last and len(self.head) + len(lines) < 2:
            self.head += lines  # only a header so far
            return None
        tables, bad, waiting = [], [], [lines]
        # The first row must be sound, since nothing else shows that the fault is not in the options.
        if not self.head_rows:
            first = next((count for count in range(1, min(len(lines), HEAD_LINES)) if self._has_rows(lines[:count])), 0)
            if not first:
                raise failure
            waiting = [lines[first:], lines[:first]]
        for _ in range(MOST_RETRIES):
            part = waiting.pop()
            try:
                with collect_notes():
                    tables.append(self._read(part))
            except InputError:
                bad += part if len(part) == 1 else []
                waiting += [part[len(part) // 2 :], part[: len(part) // 2]] if len(part) > 1 else []
            if not waiting:
                break
        if waiting or len(bad) > max(len(lines) / 2, 8):
            raise failure
        if bad:
            example = bad[0][:80].decode(errors="replace").strip()
            warn(f"Left out {len(bad):,} line(s) that cannot be read, such as {example!r}.")
        return pd.concat(tables, ignore_index=True) if tables else None

    def _has_rows(self, lines: list[bytes]) -> bool:
        try:
            with collect_notes():
                return len(self.parse(b"".join([*self.head, *lines]))) > 0
        except InputError:
            return False

    def _read(self, lines: list[bytes]) -> pd.DataFrame:
        table = self.parse(b"".join([*self.head, *lines]))
        new = table.iloc[self.head_rows :]
        if len(self.head) + len(lines) <= HEAD_LINES:
            self.head, self.head_rows = self.head + lines, len(table)
        elif len(self.head) < HEAD_LINES and self._has_rows(more := lines[: HEAD_LINES - len(self.head)]):
            with collect_notes():
                self.head, self.head_rows = self.head + more, len(self.parse(b"".join(self.head + more)))
        elif not self.head_rows:  # so long a preamble must stay whole
            self.head, self.head_rows = self.head + lines, len(table)
        return new


def read_pipe(parse: Parse) -> Iterator[pd.DataFrame | None]:
    """Whatever has come on standard input, and None now and then while nothing does."""
    chunks: queue.Queue[bytes] = queue.Queue(1024)

    def pump() -> None:
        # Below Python's buffer, whose lock a thread that is still waiting would hold at the exit.
        source = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        while chunk := source.read(2**16):
            chunks.put(chunk)
        chunks.put(b"")

    threading.Thread(target=pump, daemon=True).start()
    parser, pending, is_open, is_whole = LineParser(parse), bytearray(), True, False
    while is_open:
        try:
            pending += (chunk := chunks.get(timeout=POLL_SECONDS))
            while chunk and not chunks.empty() and len(pending) < 2**26:
                pending += (chunk := chunks.get())
        except queue.Empty:
            yield None
            continue
        file_limits.check_bytes(len(pending), file_limits.MAX_BYTES)
        is_open, is_whole = bool(chunk), is_whole or (not parser.head and not _has_lines(bytes(pending[:HEAD_BYTES])))
        end = len(pending) if not is_open else 0 if is_whole else pending.rfind(b"\n") + 1
        if end:
            yield parse(bytes(pending)) if is_whole else parser.read(bytes(pending[:end]), is_last=not is_open)
            del pending[:end]


class GrowingFile:
    """`bookmark` is as of the last table given. With `may_grow`, a last line that has no end is still being written."""

    def __init__(self, path: str, parse: Parse, bookmark: Bookmark | None, may_grow: bool) -> None:
        self.path, self.parser, self.bookmark, self.may_grow = (
            Path(path).expanduser(),
            LineParser(parse),
            bookmark,
            may_grow,
        )

    def tables(self, follow: bool) -> Iterator[pd.DataFrame | None]:
        """With `follow` it never ends, and gives None now and then while nothing comes."""
        if not self.path.is_file():
            yield self.parser.parse(read_bytes(self.path))  # which explains what is wrong, or reads a named pipe
            return
        while True:
            with self.path.open("rb", buffering=0) as file:
                if not _has_lines(start := file.read(HEAD_BYTES)):
                    if follow:
                        raise InputError("--follow needs a file with a row on each line, such as CSV or JSON lines.")
                    yield self.parser.parse(read_bytes(self.path))
                    return
                self._resume(file, start)
                yield self._read_on(file)
                if not follow:
                    if file.read(1):
                        note("The last line has no end yet, so it is left for the next run.")
                    return
                yield from self._follow(file)

    def _resume(self, file: BinaryIO, start: bytes) -> None:
        if self.bookmark and self.bookmark[0] and self._is_marked(file):
            with collect_notes():
                self.parser.read(b"".join(start[: self.bookmark[0]].splitlines(keepends=True)[:HEAD_LINES]))
        else:
            self.bookmark = 0, _digest(b"")

    def _follow(self, file: BinaryIO) -> Iterator[pd.DataFrame | None]:
        """Until the file is cut short, or another with something in it takes its name."""
        while self._is_marked(file):
            try:
                status = self.path.stat()
                is_replaced = status.st_size > 0 and not os.path.samestat(status, os.fstat(file.fileno()))
            except FileNotFoundError:
                is_replaced = False
            table = self._read_on(file, is_over=is_replaced)
            yield table
            if is_replaced:
                break
            if table is None:
                time.sleep(POLL_SECONDS)
        self.bookmark = None

    def _is_marked(self, file: BinaryIO) -> bool:
        return self.bookmark is not None and _bookmark(file, self.bookmark[0]) == tuple(self.bookmark)

    def _read_on(self, file: BinaryIO, is_over: bool = False) -> pd.DataFrame | None:
        offset = file.seek(self.bookmark[0] if self.bookmark else 0)
        file_limits.check_bytes(os.fstat(file.fileno()).st_size - offset, file_limits.MAX_BYTES)
        text = file.read()
        if self.may_grow and not is_over:
            text = text[: text.rfind(b"\n") + 1]
        if text and not offset:
            self.parser.start_again(text.partition(b"\n")[0])
        table = self.parser.read(text, is_last=not self.may_grow)
        self.bookmark = _bookmark(file, offset + len(text))
        return table


def _bookmark(file: BinaryIO, offset: int) -> Bookmark:
    """This leaves the file at `offset`."""
    first = file.seek(max(offset - MARK_BYTES, 0))
    return offset, _digest(file.read(offset - first))


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]


def _has_lines(start: bytes) -> bool:
    """Whether a stream that begins so has a row on each line, and not one document."""
    if start.startswith(_NOT_LINES):
        return False
    first, ends, _ = start.lstrip().partition(b"\n")
    if not (ends and is_json(start)):
        return not first.startswith(b"[")
    try:
        record = json.loads(first)
    except (ValueError, RecursionError):
        return False
    return isinstance(record, dict) and not any(isinstance(cell, list) for cell in record.values())

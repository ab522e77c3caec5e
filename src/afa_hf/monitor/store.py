"""A monitor's SQLite file: its incidents, a snapshot of each sensor, and a journal of what has come since.

Format 1, as `PRAGMA user_version` says. Times are microseconds since 1970 (in UTC if they have a zone), or the user's
own numbers. Everything is JSON or plain little-endian arrays, so opening a file runs none of its contents.
"""

import json
import os
import socket
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from afa_hf.data.writing import check_writable
from afa_hf.errors import InputError
from afa_hf.monitor.episodes import Report
from afa_hf.monitor.history import Batch

FORMAT, APPLICATION = 1, int.from_bytes(b"AFAm")
WAIT_SECONDS = 30  # for another program's transaction
TABLES = (
    "meta (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID",
    # `arrays` is a record as `meta.layout` describes it, or NULL until the sensor's first snapshot.
    "sensors (sensor INTEGER PRIMARY KEY, about TEXT NOT NULL, arrays BLOB)",
    # An entry holds the readings of an update, or the time of a check.
    "journal (revision INTEGER PRIMARY KEY, sensitivity REAL NOT NULL, readings BLOB, now REAL)",
    """incidents (sensor INTEGER, key INTEGER, kind TEXT, start REAL, detected REAL, "end" REAL, severity REAL,
    description TEXT, revision INTEGER, PRIMARY KEY (sensor, key)) WITHOUT ROWID""",
)
_READING = np.dtype([("rows", "<i4"), ("instants", "<f8"), ("values", "<f8"), ("variances", "<f8")])

IncidentRow = tuple[int, str, float, float, float | None, float, str]  # the sensor, and then as in a result


class Store:
    """With no `path`, it lives in memory."""

    def __init__(self, path: str | Path | None) -> None:
        self.path = None if path is None else Path(path).expanduser().resolve()
        if self.path and not self.path.is_file():
            check_writable(self.path)
        with self._explained():
            self._db = sqlite3.connect(
                self.path or ":memory:", WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            self._token = os.urandom(8).hex()
            self.close = weakref.finalize(self, _release, self._db, self._token, os.getpid())
            if not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                with self._transaction("IMMEDIATE"):
                    for table in TABLES:
                        self._db.execute(f"CREATE TABLE IF NOT EXISTS {table}")
                    self._db.execute(f"PRAGMA application_id = {APPLICATION}")
                    self._db.execute(f"PRAGMA user_version = {FORMAT}")
            application, number = (
                self._db.execute(f"PRAGMA {x}").fetchone()[0] for x in ("application_id", "user_version")
            )
        if application != APPLICATION:
            raise InputError(f"{path} is another program's database. Name a monitor's state, or a new file.")
        if number > FORMAT:
            raise InputError(f"{path} has format {number}, and this release reads up to {FORMAT}. Upgrade afa_hf.")
        self.revision = 0

    @contextmanager
    def reading(self) -> Iterator[None]:
        """All that is read inside is of one revision, from which this monitor then goes on."""
        with self._explained(), self._transaction("DEFERRED"):
            self.revision = self.get("revision", 0)
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        """One transaction. The first makes this process the file's only writer, until it ends or closes the store."""
        with self._explained(), self._transaction("IMMEDIATE"):
            if self.path and (writer := self.get("writer", {})).get("token") != self._token:
                self._check_writer(writer)
                process = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
                self.set("writer", process | {"path": str(self.path), "token": self._token})
            if self.get("revision", 0) != self.revision:
                raise InputError(
                    f"Another monitor has written to {self.path} since this one read it. "
                    "Only one may write: close the other, or give each a state of its own."
                )
            yield

    def has_moved_on(self) -> bool:
        with self._explained():
            return self.get("revision", 0) != self.revision

    def next_revision(self) -> None:
        self.revision += 1
        self.set("revision", self.revision)

    def get(self, name: str, default: Any = None) -> Any:
        found = self._db.execute("SELECT value FROM meta WHERE name = ?", (name,)).fetchone()
        return default if found is None else json.loads(found[0])

    def set(self, name: str, value: Any) -> None:
        self._db.execute("REPLACE INTO meta VALUES (?, ?)", (name, json.dumps(value)))

    def sensors(self) -> list[dict[str, Any]]:
        return [json.loads(about) for (about,) in self._db.execute("SELECT about FROM sensors ORDER BY sensor")]

    def arrays(self) -> Iterator[tuple[int, bytes]]:
        return self._db.execute("SELECT sensor, arrays FROM sensors WHERE arrays IS NOT NULL")

    def put_sensors(self, sensors: Iterable[tuple[int, dict[str, Any], np.ndarray | None]]) -> None:
        rows = ((row, json.dumps(about), arrays) for row, about, arrays in sensors)
        self._db.executemany("REPLACE INTO sensors VALUES (?, ?, ?)", rows)

    def journal(self) -> Iterator[tuple[float, Batch | float]]:
        """The sensitivity, and the readings or the time of a check."""
        entries = self._db.execute("SELECT sensitivity, readings, now FROM journal ORDER BY revision").fetchall()
        for sensitivity, packed, now in entries:
            if packed is None:
                yield sensitivity, now
            else:
                rows, *others = (np.frombuffer(packed, _READING)[name].copy() for name in Batch._fields)
                yield sensitivity, Batch(rows.astype(np.intp), *others)

    def append(self, sensitivity: float, entry: Batch | float) -> None:
        fields = (np.rec.fromarrays(entry, _READING).tobytes(), None) if isinstance(entry, Batch) else (None, entry)
        self._db.execute("INSERT INTO journal VALUES (?, ?, ?, ?)", (self.revision, sensitivity, *fields))

    def clear_journal(self) -> None:
        self._db.execute("DELETE FROM journal")

    def put_incidents(self, reports: Iterable[Report]) -> None:
        rows = ((one.row, one.key, *as_row(one)[1:], self.revision) for one in reports)
        self._db.executemany("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def incidents(self, after_revision: int = -1) -> list[IncidentRow]:
        columns = 'sensor, kind, start, detected, "end", severity, description'
        with self._explained():
            query = f"SELECT {columns} FROM incidents WHERE revision > ? ORDER BY detected, sensor, key"
            return self._db.execute(query, (after_revision,)).fetchall()

    def _check_writer(self, writer: dict[str, Any]) -> None:
        """A writer on another machine cannot be asked, but its revisions show."""
        if (writer.get("host"), writer.get("path")) != (socket.gethostname(), str(self.path)) or writer[
            "pid"
        ] == os.getpid():
            return
        with suppress(psutil.Error):
            process = psutil.Process(writer["pid"])
            if abs(process.create_time() - writer["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                raise InputError(
                    f"{self.path} is in use by another monitor, in process {process.pid}. "
                    "Only one may write: stop the other, or give each a state of its own."
                )

    @contextmanager
    def _transaction(self, mode: str) -> Iterator[None]:
        self._db.execute(f"BEGIN {mode}")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                cure = "The disk is full or failing. Nothing of this update was kept: make room, and send it again."
                raise OSError(f"Cannot write {self.path} ({error}). {cure}") from None
            if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise InputError(f"{self.path} is locked by another program. Stop that, or try again later.") from None
            if name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
                raise InputError(
                    f"Cannot write {self.path} ({error}). Check its permissions and its folder's."
                ) from None
            if isinstance(error, sqlite3.ProgrammingError) and not self.close.alive:
                raise InputError("This monitor has been closed. Make another from its state.") from None
            raise self.damaged(error) from None

    def damaged(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path} is not a monitor's state, or is damaged ({error}). Restore it, or name a new file."
        )


def as_row(report: Report) -> IncidentRow:
    return report.row, report.kind, report.start, report.detected, report.end, report.severity, report.description


def _release(db: sqlite3.Connection, token: str, pid: int) -> None:
    if os.getpid() != pid:  # a forked child does not own the connection
        return
    with suppress(sqlite3.Error):
        if db.execute("SELECT 1 FROM meta WHERE name = 'writer' AND instr(value, ?)", (token,)).fetchone():
            db.execute("DELETE FROM meta WHERE name = 'writer' AND instr(value, ?)", (token,))
    db.close()

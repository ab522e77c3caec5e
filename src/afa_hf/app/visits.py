"""Each visitor's files, in a folder that no route serves, until they leave."""

import re
import secrets
import shutil
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afa_hf.app import limits
from afa_hf.app.choices import Choices
from afa_hf.data.notes import Message
from afa_hf.errors import InputError

GONE = "Your file is no longer here: the app keeps it only while in use. Drop it again."


@dataclass(eq=False)
class Visit:
    """One file in one browser tab."""

    folder: Path
    name: str  # of the file, which is only ever shown
    # Only this visitor's page holds it, and sends it to ask for a download.
    key: str = field(default_factory=lambda: secrets.token_urlsafe(32))
    last_seen: float = field(default_factory=time.monotonic)
    # The choices behind what the page shows of the file, and its notes.
    choices: Choices = field(default_factory=Choices)
    has_columns_filled_in: bool = False
    notes_shown: list[Message] = field(default_factory=list)
    tab: str = "forecast"
    answered: set[str] = field(default_factory=set)  # the tabs whose result is that of `choices`
    offers: list[dict[str, Any]] = field(default_factory=list)  # changes of the choices, by their button's number

    @property
    def source(self) -> Path:
        return self.folder / "source"

    @property
    def results(self) -> Path:
        return self.folder / "results"

    def offer(self, changes: dict[str, Any]) -> int:
        if changes not in self.offers:
            self.offers.append(changes)
        return self.offers.index(changes)

    def offered(self, number: object) -> dict[str, Any]:
        return next((changes for index, changes in enumerate(self.offers) if index == number), {})

    def forget_results(self) -> None:
        self.answered.clear()
        for path in self.results.glob("*"):
            path.unlink(missing_ok=True)

    def download_name(self, result: str) -> str:
        """After the visitor's own file, so that the results of several can be told apart."""
        stem = re.sub(r"\W+", "-", self.name.partition(":")[0].rsplit(".", 1)[0])[:60].strip("-")
        return f"{stem}-{result}".lstrip("-")


class Visits:
    """By Gradio's name for the session. Gradio puts each upload in a subfolder of `uploads`."""

    def __init__(self, uploads: Path) -> None:
        self.uploads, self.folder = uploads, uploads.with_name("visits")
        self._by_session: dict[str | None, Visit] = {}
        self._lock = threading.RLock()

    def begin(self, session: str | None, name: str) -> Visit:
        """A visit with no file yet, in place of the session's last. If the app is full, the idlest visit ends."""
        with self._lock:
            self.end(session)
            if len(self._by_session) >= limits.MAX_VISITS:
                self.end(min(self._by_session, key=lambda other: self._by_session[other].last_seen))
            visit = self._by_session[session] = Visit(self.folder / secrets.token_hex(16), name)
            visit.results.mkdir(parents=True)
            return visit

    def receive(self, session: str | None, upload: Path, name: str) -> Visit:
        """Begin a visit by taking `upload` out of Gradio's folder."""
        self.end(session)
        if not self.is_upload(upload):
            raise InputError("The file did not arrive. Drop it on the page again.")
        visit = self.begin(session, name)
        upload.replace(visit.source)
        return visit

    def is_upload(self, path: Path) -> bool:
        return path.resolve().parent.parent == self.uploads and path.is_file()

    def of(self, session: str | None) -> Visit:
        if (visit := self._by_session.get(session)) is None:
            raise InputError(GONE)
        visit.last_seen = time.monotonic()
        return visit

    def find_result(self, key: str, name: str) -> tuple[Path, str] | None:
        """The file, and the name to save it under."""
        with self._lock:
            for _, visit in self._with_key(key):
                if name in (path.name for path in visit.results.iterdir()):
                    return visit.results / name, visit.download_name(name)
        return None

    def leave(self, key: str) -> None:
        with self._lock:
            for session, _ in self._with_key(key):
                self.end(session)

    def _with_key(self, key: str) -> list[tuple[str | None, Visit]]:
        return [pair for pair in self._by_session.items() if secrets.compare_digest(pair[1].key.encode(), key.encode())]

    def end(self, session: str | None) -> None:
        with self._lock:
            if visit := self._by_session.pop(session, None):
                shutil.rmtree(visit.folder, ignore_errors=True)

    def sweep(self) -> None:
        """End idle visits, and delete uploads that no page claimed."""
        with self._lock:
            for session, visit in list(self._by_session.items()):
                if time.monotonic() - visit.last_seen > limits.IDLE_SECONDS:
                    self.end(session)
        for entry in self.uploads.glob("*"):
            with suppress(OSError):  # an upload may be moving
                if time.time() - entry.stat().st_mtime <= limits.UNCLAIMED_SECONDS:
                    continue
                if entry.is_dir():
                    shutil.rmtree(entry)
                else:
                    entry.unlink()

"""Runs a monitor on a file or on standard input, and writes what it finds."""

import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.writing import json_lines, write_table
from afa_hf.monitor.afa_monitor import AFAMonitor
from afa_hf.monitor.feed import GrowingFile, Parse, read_pipe
from afa_hf.monitor.history import RING, as_instants
from afa_hf.monitor.intake import read_moments
from afa_hf.monitor.silence import MICROSECONDS
from afa_hf.monitor.tables import incident_table, reading_table

APPENDED = (".csv", ".tsv", ".jsonl")
PLOTTED_ROWS = 1_000_000  # the latest
CHECK_SECONDS = 1.0
ZONE_SECONDS = 15 * 3600  # by which times without a zone may differ from this machine's


class Watch:
    """`arguments` are for `AFAMonitor.update`."""

    def __init__(
        self,
        monitor: AFAMonitor,
        arguments: dict[str, Any],
        output: str | None,
        incidents: str | None,
        keeps_readings: bool,
    ) -> None:
        self.monitor, self.arguments, self.output, self.incidents = monitor, arguments, output, incidents
        self.stream, self.store = monitor._stream, monitor._stream.store
        self.writes_at_end = output is not None and Path(output).suffix.lower() not in APPENDED
        self.keeps_readings, self.readings, self.kept_rows = (
            keeps_readings or self.writes_at_end,
            deque[pd.DataFrame](),
            0,
        )
        self.appends = bool(self.stream.fleet.sensors)
        with self.store.writing():  # a second writer is turned away before it reads anything
            # What was last written out, each file's bookmark, and the stream's time at a time of this machine's.
            self.progress = self.store.get("watch", {"announced": self.store.revision, "files": {}, "clock": None})
            self.store.set("watch", self.progress)

    def run(self, source: str, parse: Parse, follow: bool) -> None:
        name, is_live = str(Path(source).expanduser().resolve()), follow or source == "-"
        file = GrowingFile(source, parse, self.progress["files"].get(name), follow or self.store.path is not None)
        self._announce()  # whatever a killed run stored and did not get to say
        checked, has_read = time.monotonic(), False
        for table in read_pipe(parse) if source == "-" else file.tables(follow):
            if table is not None and len(table):
                self._take(table)
                has_read, self.progress["files"] = True, {name: file.bookmark} if file.bookmark else {}
                self._announce(has_progressed=True)
            elif time.monotonic() - checked > CHECK_SECONDS or not is_live:
                checked = time.monotonic()
                self._check_silence(is_running=has_read)
                self._announce()
        if not is_live or has_read:
            self._check_silence(is_running=None)
            self._announce()

    def finish(self) -> pd.DataFrame:
        """Write what is still to be written, and return the readings that were kept."""
        readings = pd.concat(self.readings, ignore_index=True) if self.readings else reading_table(self.stream)
        if self.output and (not Path(self.output).exists() or (len(readings) and self.writes_at_end)):
            write_table(self._renamed(readings), self.output)
        if self.incidents:
            write_table(self.monitor.incidents(), self.incidents)
        return readings

    def _take(self, table: pd.DataFrame) -> None:
        readings = self.monitor.update(table, **self.arguments).readings
        if not len(readings):
            return
        # The time of the last row, since a file may hold one sensor after another.
        settings, fleet = self.stream.settings, self.stream.fleet
        newest = fleet.state["instants"][np.arange(len(fleet.state)), (fleet.state["count"] - 1) % RING][
            fleet.state["count"] > 0
        ].max()
        self.progress["clock"] = [
            float(np.fmin(read_moments(table[settings.time].iloc[-1:], settings)[0], newest)),
            time.time(),
        ]
        if self.output and not self.writes_at_end:
            self._append(self._renamed(readings), Path(self.output))
        if self.keeps_readings:
            self.readings.append(readings)
            self.kept_rows += len(readings)
        while not self.writes_at_end and self.readings and self.kept_rows - len(self.readings[0]) > PLOTTED_ROWS:
            self.kept_rows -= len(self.readings.popleft())

    def _renamed(self, readings: pd.DataFrame) -> pd.DataFrame:
        """As the other commands call their times."""
        return (
            readings if "timestamp" in readings else readings.rename(columns={self.stream.settings.time: "timestamp"})
        )

    def _append(self, readings: pd.DataFrame, path: Path) -> None:
        if not (self.appends and path.exists()):
            write_table(readings, path)
            self.appends = True
            return
        with tempfile.TemporaryDirectory() as folder, path.open("ab") as file:
            write_table(readings, part := Path(folder, path.name))
            text = part.read_bytes()
            file.write(text if path.suffix.lower() == ".jsonl" else text.partition(b"\n")[2])

    def _check_silence(self, is_running: bool | None) -> None:
        """The stream's clock runs on from its last row while this run waits, and between runs if it keeps real time."""
        if self.progress["clock"] is None:
            return
        (now, then), fleet = self.progress["clock"], self.stream.fleet
        if fleet.has_dates and (is_running or (is_running is False and abs(now / MICROSECONDS - then) < ZONE_SECONDS)):
            now += (time.time() - then) * MICROSECONDS
        (instant,) = as_instants(np.array([now]), fleet.has_dates)
        self.monitor.check(instant if fleet.zone is None else pd.Timestamp(instant, tz="UTC"))

    def _announce(self, has_progressed: bool = False) -> None:
        """A kill between the two steps repeats some lines in the next run, which is better than to lose them."""
        is_behind = self.progress["announced"] < self.store.revision
        if news := self.store.incidents(self.progress["announced"]) if is_behind else []:
            sys.stdout.writelines(f"{line}\n" for line in json_lines(incident_table(self.stream, news)))
            sys.stdout.flush()
            if self.incidents:
                write_table(self.monitor.incidents(), self.incidents)
        if is_behind or has_progressed:
            self.progress["announced"] = self.store.revision
            with self.store.writing():
                self.store.set("watch", self.progress)

"""A fleet, its incidents and its store, kept in step: what is in memory is the last snapshot and the journal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from afa_hf.monitor.episodes import Report
from afa_hf.monitor.fleet import Fleet
from afa_hf.monitor.history import Batch
from afa_hf.monitor.incidents import Key, Ledger
from afa_hf.monitor.intake import Settings
from afa_hf.monitor.live_filter import LiveFilter
from afa_hf.monitor.sensors import Sensor, read_zone
from afa_hf.monitor.store import Store

# A snapshot costs about as much as taking in a few readings of each sensor, and opening a file replays the journal.
JOURNAL_ENTRIES, JOURNAL_READINGS_PER_SENSOR = 64, 64


class Stream:
    fleet: Fleet
    ledger: Ledger
    settings: Settings
    needs_snapshot: bool
    _stored_settings: Settings
    _stored_sensors: int
    # Since the last snapshot: the sensors that have changed, and the journal's readings and entries.
    _changed: set[int]
    _readings: int
    _entries: int

    def __init__(self, model: Any, path: str | Path | None, sensitivity: float) -> None:
        self.filter, self.store, self.sensitivity = LiveFilter(model), Store(path), sensitivity
        self._has_written = False
        self._load()

    def configure(self, settings: Settings) -> None:
        self.needs_snapshot |= bool(self.settings.time) and settings != self.settings
        self.settings, fleet = settings, self.fleet
        fleet.has_dates, fleet.zone, fleet.options = (
            settings.time_type == "dates",
            read_zone(settings.zone),
            settings.options,
        )

    def refresh(self) -> None:
        """Forget what a failed transaction did in memory. A monitor that has never written follows one that does."""
        if self.store.path and (self._is_stale or (not self._has_written and self.store.has_moved_on())):
            self._load()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.refresh()
        with self.store.writing():
            self._is_stale = True
            yield
        self._is_stale, self._has_written = False, True

    def take(self, entry: Batch | float) -> tuple[np.ndarray, list[Report], list[Key]]:
        """Take in new readings or the time of a check, inside a transaction. Returns as `_apply` does."""
        columns, changed, opened = self._apply(entry, self.sensitivity)
        has_news = len(entry.rows) if isinstance(entry, Batch) else changed
        if has_news or self.needs_snapshot or len(self.fleet.sensors) > self._stored_sensors:
            self.save(changed, entry)
        return columns, changed, opened

    def save(self, changed: list[Report], entry: Batch | float | None = None) -> None:
        store, sensors = self.store, self.fleet.sensors
        store.next_revision()
        store.put_incidents(changed)
        if store.path and self.settings != self._stored_settings:
            store.set("settings", asdict(self.settings))
        is_long = self._entries >= JOURNAL_ENTRIES or self._readings >= JOURNAL_READINGS_PER_SENSOR * max(
            len(self._changed), 1
        )
        if store.path and (entry is None or is_long or self.needs_snapshot):
            self._snapshot(
                range(len(sensors))
                if entry is None or self.needs_snapshot
                else sorted({*self._changed, *range(self._stored_sensors, len(sensors))})
            )
        elif store.path and entry is not None:
            new = range(self._stored_sensors, len(sensors))
            store.put_sensors((row, self.fleet.unread(sensors[row]).to_json(), None) for row in new)
            store.append(self.sensitivity, entry)
        self._stored_sensors, self._stored_settings, self.needs_snapshot = len(sensors), self.settings, False

    def _apply(self, entry: Batch | float, sensitivity: float) -> tuple[np.ndarray, list[Report], list[Key]]:
        """The filter's columns, the incidents that changed, and the keys of those that opened."""
        if isinstance(entry, Batch):
            columns, reports = self.fleet.advance(entry, sensitivity)
            self._changed.update(np.unique(entry.rows).tolist())
            self._readings, self._entries = self._readings + len(entry.rows), self._entries + bool(len(entry.rows))
        else:
            columns, reports = np.empty(0), self.fleet.check(entry)
            self._changed.update(report.row for report in reports)
            self._entries += bool(reports)
        return columns, *self.ledger.enter(reports)

    def _snapshot(self, rows: range | list[int]) -> None:
        store, fleet = self.store, self.fleet
        records = fleet.state.view(np.uint8).reshape(len(fleet.state), fleet.state.itemsize)[
            :, : fleet.stored_type.itemsize
        ]
        store.put_sensors((row, fleet.sensors[row].to_json(), records[row]) for row in rows)
        store.set("layout", _describe(fleet.stored_type))
        store.set("model", self.filter.fingerprint)
        store.set("ledger", self.ledger.parts())
        store.clear_journal()
        self._changed, self._readings, self._entries = set[int](), 0, 0

    def _load(self) -> None:
        store, self.fleet, self.settings = self.store, Fleet(self.filter), Settings()
        self._changed, self._readings, self._entries = set(), 0, 0
        self._is_stale, self.needs_snapshot = True, False
        try:
            with store.reading():
                self.configure(Settings(**store.get("settings", {})))
                self.fleet.add([Sensor.from_json(about, self.fleet.zone) for about in store.sensors()], are_new=False)
                self.ledger, journal = Ledger(self.fleet.sensors, store.get("ledger", ())), list(store.journal())
                self._load_arrays()
            for sensitivity, entry in journal:  # its incidents are in the store already
                self._apply(entry, sensitivity)
        except (KeyError, TypeError, IndexError, ValueError) as error:
            raise store.damaged(error) from error
        self._stored_sensors, self._stored_settings, self._is_stale = len(self.fleet.sensors), self.settings, False

    def _load_arrays(self) -> None:
        fleet, layout, rows = self.fleet, self.store.get("layout"), []
        if layout is None:
            return
        names, formats, shapes, offsets = zip(*layout["fields"], strict=True)
        forms = [(form, tuple(shape)) for form, shape in zip(formats, shapes, strict=True)]
        stored = np.dtype({"names": names, "formats": forms, "offsets": offsets, "itemsize": layout["bytes"]})
        shared = [
            name
            for name in names
            if name in (fleet.state.dtype.names or ()) and fleet.state.dtype[name].shape == stored[name].shape
        ]
        for row, arrays in self.store.arrays():
            (fleet.state[shared][row],) = np.frombuffer(arrays, stored)[shared]
            rows.append(row)
        fleet.restore_times(np.array(rows, np.intp))
        # What another model or release has learned means nothing to this one, which learns anew from the readings.
        if layout != _describe(fleet.stored_type) or self.store.get("model") != self.filter.fingerprint:
            fleet.restart(np.array([row for row in rows if fleet.state["count"][row]], np.intp))
            self.needs_snapshot = True


def _describe(record: np.dtype) -> dict[str, Any]:
    fields = [
        [name, kind.base.str, list(kind.shape), offset] for name, (kind, offset, *_) in (record.fields or {}).items()
    ]
    return {"bytes": record.itemsize, "fields": fields}

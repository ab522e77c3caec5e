"""A monitor's results as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.layouts import TIME
from afa_hf.data.reading.names import match_column
from afa_hf.data.text import TEXT
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError
from afa_hf.monitor.history import Batch, as_instants, kept
from afa_hf.monitor.incidents import Key
from afa_hf.monitor.intake import Arrivals
from afa_hf.monitor.live_filter import COLUMNS
from afa_hf.monitor.store import IncidentRow
from afa_hf.monitor.stream import Stream


def reading_table(
    stream: Stream,
    table: pd.DataFrame | None = None,
    arrivals: Arrivals | None = None,
    columns: np.ndarray | None = None,
    opened: Sequence[Key] = (),
) -> pd.DataFrame:
    """With the stream alone, it has no rows."""
    settings, fleet = stream.settings, stream.fleet
    batch = arrivals.batch if arrivals else Batch(np.empty(0, np.intp), *np.empty((3, 0)))
    alarms = np.zeros(len(batch.rows), bool)
    for row, rank in opened:
        if rank > 0:  # a silence opens between readings
            alarms[batch.rows.searchsorted(row, "right") - fleet.state["count"][row] + rank] = True
    ids = _ids(stream, [])
    if table is not None and arrivals:
        ids = {name: table[match_column(table, name)].array.take(arrivals.table_rows) for name in settings.ids}
    sensors, places = np.unique(batch.rows, return_inverse=True)
    names = pd.array([fleet.sensors[row].name for row in sensors.tolist()], TEXT).take(places)
    estimates = dict(zip(COLUMNS, np.empty((len(COLUMNS), 0)) if columns is None else columns, strict=True))
    labels = {settings.time or TIME: _times(stream, batch.instants), "target_name": names}
    return pd.DataFrame(ids | labels | {"observed": batch.values} | estimates | {"alarm": alarms}, copy=False)


def incident_table(stream: Stream, incidents: Sequence[IncidentRow]) -> pd.DataFrame:
    rows, kinds, start, detected, end, severity, texts = ([one[index] for one in incidents] for index in range(7))
    times = {"start": start, "detected": detected, "end": end}
    columns = {
        "target_name": pd.array([stream.fleet.sensors[one[0]].name for one in incidents], TEXT),
        "kind": pd.array(kinds, TEXT),
        **{name: _times(stream, np.array(own, np.float64), is_whole=False) for name, own in times.items()},
        "severity": np.array(severity, np.float64),
        "description": pd.array(texts, TEXT),
    }
    return pd.DataFrame(_ids(stream, rows) | columns, copy=False)


def history_table(stream: Stream) -> pd.DataFrame:
    """The kept readings, with a column for each target."""
    fleet, settings = stream.fleet, stream.settings
    records = list(fleet.state[: len(fleet.sensors)])
    if not records:
        return pd.DataFrame()
    instants, values = (np.concatenate([kept(record, name) for record in records]) for name in ("instants", "observed"))
    rows = np.repeat(np.arange(len(records)), [len(kept(record, "instants")) for record in records])
    labels = {name: own.take(rows) for name, own in _ids(stream, range(len(records))).items()}
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels | {settings.time: _times(stream, instants)}))
    names = np.array([sensor.name for sensor in fleet.sensors])[rows]
    readings = pd.Series(values, index)
    by_name = {name: readings[names == name] for name in dict.fromkeys(sensor.name for sensor in fleet.sensors)}
    return pd.concat({name: own[~own.index.duplicated("last")] for name, own in by_name.items()}, axis=1).reset_index()


def check_names(time: str, ids: Sequence[str]) -> None:
    reserved = {"target_name", "observed", *COLUMNS, "alarm"}
    clashes = {time, *ids} & reserved | {*ids} & {"kind", "start", "detected", "end", "severity", "description"}
    if clashes:
        raise InputError(f"A monitor's results have a column {clashes.pop()!r} of their own. Rename that of the table.")


def _ids(stream: Stream, rows: Sequence[Any]) -> dict[str, Any]:
    """With no rows, they still have the type of the first sensor's."""
    sensors = [stream.fleet.sensors[row] for row in rows] or stream.fleet.sensors[:1]
    return {
        name: pd.Series([sensor.id[index] for sensor in sensors]).array[: len(rows)]
        for index, name in enumerate(stream.settings.ids)
    }


def _times(stream: Stream, instants: np.ndarray, is_whole: bool = True) -> Any:
    if is_whole and stream.settings.time_type == "integers" and not (instants % 1).any():
        return instants.astype(np.int64)
    return to_timestamps(as_instants(instants, stream.fleet.has_dates), stream.fleet.zone)

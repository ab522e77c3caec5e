"""Replay a Dask table on the cluster: a monitor for each group of whole series, which the caller's then takes over."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from afa_hf.data.aggregation import AS_READINGS, Aggregation
from afa_hf.data.column_roles import given_names
from afa_hf.data.columns import Columns
from afa_hf.data.notes import collect_notes
from afa_hf.data.reading.missing import Codes, kept_numbers
from afa_hf.distributed.codes import Verdict
from afa_hf.distributed.column_choice import choose_for_frame, confirm_id
from afa_hf.distributed.graphs import as_constant, from_parts, map_tasks, unzip
from afa_hf.distributed.regrouping import TableLayout, regroup
from afa_hf.distributed.roster import Roster, list_series
from afa_hf.distributed.shipping import Shipment
from afa_hf.distributed.tables import flatten, history_layout, with_id
from afa_hf.errors import InputError, NoResultError
from afa_hf.monitor.episodes import Report
from afa_hf.monitor.intake import Settings, settle, take_in
from afa_hf.monitor.sensors import Sensor
from afa_hf.monitor.stream import Stream
from afa_hf.monitor.tables import incident_table, reading_table

BYTES_PER_READING = 800


class Outcome(NamedTuple):
    """All but the readings of a group's replay. Rows count from the group's first sensor."""

    settings: Settings
    sensors: list[Sensor]
    state: np.ndarray
    incidents: list[Report]
    ledger: list[list[Report]]
    left_out: Counter[str]
    meta: pd.DataFrame


class _Task(NamedTuple):
    model: Shipment
    sensitivity: float
    columns: Columns
    layout: TableLayout
    given: dict[str, Any]
    is_id_in_doubt: bool


def replay(
    model: Any, stream: Stream, frame: Any, named: tuple[Any, ...], given: dict[str, Any], keep_values: Codes
) -> tuple[Any, ...]:
    """The fields of an `Update`. `named` are the id, the time, the targets and the error bars."""
    stream.refresh()
    if stream.fleet.sensors:
        raise InputError("Only a new monitor can replay a Dask table. Give this one pandas tables, in order of time.")
    frame = flatten(frame)
    names = given_names(frame, *named[:3]) | {"errors": named[3], "related": given.get("related")}
    choice = choose_for_frame(frame, names | {"aggregation": Aggregation(AS_READINGS)})
    columns, kept = choice.columns, kept_numbers(choice.sample, keep_values)
    given = given | {"keep_values": {str(name): own for name, own in kept.items() if own}}
    # Codes for missing are left to the monitors, which judge them without looking ahead.
    layout = replace(history_layout(choice, [[*columns.targets, *columns.errors]]), judged=(), words={})
    frame = with_id(frame, columns)
    count = 1 if columns.id is None or columns.related is True else frame.npartitions
    roster = list_series(
        frame, columns, is_id_named=choice.is_id_named, num_groups=count, bytes_per_reading=BYTES_PER_READING
    )
    groups, verdict = regroup(frame, layout, roster, count)
    task = as_constant(
        _Task(Shipment(lambda own: own, model), stream.sensitivity, columns, layout, given, bool(choice.rival_ids))
    )
    parts, lazy = unzip(map_tasks(_replay_group, ((task, group, roster, verdict) for group in groups)))
    persisted = dask.persist(*parts, *lazy)
    outcomes = dask.compute(*persisted[count:])
    if not (found := [(part, outcome) for part, outcome in zip(persisted[:count], outcomes, strict=True) if outcome]):
        raise NoResultError("The table has no rows. Give the monitor some readings.")

    with stream.transaction():
        stream.configure(found[0][1].settings)
        stream.save([incident for _, outcome in found for incident in _take_over(stream, outcome)])
    left_out = sum((outcome.left_out for _, outcome in found), Counter[str]())
    with dask.config.set({"dataframe.convert-string": False}):
        incidents = dd.from_pandas(incident_table(stream, stream.store.incidents()), npartitions=1)
    readings = from_parts([part for part, _ in found], found[0][1].meta)
    return readings, incidents, left_out["late"], left_out["repeated"], left_out["unusable"]


def _replay_group(task: _Task, rows: pd.DataFrame, roster: Roster, verdict: Verdict) -> tuple[Any, Outcome | None]:
    if not len(rows):
        return None, None
    columns, stream = task.columns, Stream(task.model.open(), None, task.sensitivity)
    with collect_notes(), stream.transaction():
        table = task.layout.unpack(rows, roster, verdict)
        if task.is_id_in_doubt:
            confirm_id(table, columns)
        names = {"time": columns.time, "id": list(columns.id_parts) or columns.id, "target": list(columns.targets)}
        stream.configure(settle(stream.settings, table, names | {"errors": list(columns.errors) or None}, task.given))
        arrivals = take_in(stream.fleet, stream.settings, table)
        estimates, incidents, opened = stream.take(arrivals.batch)
    readings, fleet = reading_table(stream, table, arrivals, estimates, opened), stream.fleet
    state, ledger = fleet.state[: len(fleet.sensors)], stream.ledger.parts()
    return readings, Outcome(stream.settings, fleet.sensors, state, incidents, ledger, arrivals.left_out, readings[:0])


def _take_over(stream: Stream, outcome: Outcome) -> list[Report]:
    """Add a group's sensors to the fleet, and return their incidents."""
    first = len(stream.fleet.sensors)

    def moved(report: Report) -> Report:
        return report._replace(row=first + report.row, peers=[first + row for row in report.peers])

    sensors = [replace(one, peers=[[first + row, *line] for row, *line in one.peers]) for one in outcome.sensors]
    stream.fleet.add(sensors, are_new=False)
    stream.fleet.state[first : first + len(sensors)] = outcome.state
    stream.ledger.adopt(list(map(moved, parts)) for parts in outcome.ledger)
    return list(map(moved, outcome.incidents))

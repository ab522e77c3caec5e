"""Cut a table into the records that a filter reads, and lay its estimates out as a table.

Shapes: T rows, C targets that are estimated together.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column
from afa_hf.data.limits import MAX_ROWS, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, warn
from afa_hf.data.quantities.kinds import (
    LEVEL,
    TOTAL,
    UNDECLARED,
    Declared,
    Quantity,
    detect_quantity,
    report_quantities,
)
from afa_hf.data.reading.missing import mark_missing
from afa_hf.data.reading.names import similar_columns
from afa_hf.data.regular_times import regular_instants
from afa_hf.data.rows import group_rows, read_instants, read_numbers
from afa_hf.data.time.clocks import ONE_SECOND, from_wall, to_timestamps
from afa_hf.data.time.durations import DurationLike, parse_duration
from afa_hf.errors import InputError, NoResultError

ESTIMATES = ("filtered", "filtered_std", "smoothed", "smoothed_std", "anomaly_score")
# A band for a new reading reaches this far on either side of "smoothed".
HALF_BAND = "half_band"


@dataclass(frozen=True, eq=False)
class SensorRecord:
    """The rows of one id in order of time."""

    id: Hashable
    target_names: tuple[str, ...]
    instants: np.ndarray  # (T,), see `clocks`
    zone: tzinfo | None
    values: np.ndarray  # (T, C), NaN where missing
    variances: np.ndarray  # (T, C) of the known errors, NaN where unknown
    quantities: tuple[Quantity, ...] = ()  # for each target; none means levels without bounds
    reported: np.ndarray | slice = field(default_factory=lambda: slice(None))  # the rows that the result shows

    def quantity(self, target: int) -> Quantity:
        return self.quantities[target] if self.quantities else Quantity()

    @property
    def name(self) -> str:
        return ", ".join(map(repr, self.target_names)) + in_series(self.id)

    @property
    def time_unit(self) -> str:
        """Physical systems know no calendar, so dates always count in seconds."""
        return "seconds" if self.instants.dtype.kind == "M" else "number"

    @property
    def times(self) -> np.ndarray:
        elapsed = self.instants - self.instants[0]
        return elapsed / ONE_SECOND if self.time_unit == "seconds" else elapsed.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One target of one record. `columns` holds "observed" and the `ESTIMATES`, each (T,), and perhaps more."""

    record: SensorRecord
    target_name: str
    columns: dict[str, np.ndarray]


def as_estimates(record: SensorRecord, results: dict[str, np.ndarray]) -> list[Estimate]:
    """Each target's part of a filter's `results` (T, C)."""
    if not all(np.isfinite(result).all() for result in results.values()):
        raise FloatingPointError(f"The estimate of {record.name} is not finite. Check the size of its values.")
    scores = np.where(np.isnan(record.values), np.nan, results["anomaly_score"])
    results = {"observed": record.values} | results | {"anomaly_score": scores}
    return [
        Estimate(record, name, {column: result[:, target] for column, result in results.items()})
        for target, name in enumerate(record.target_names)
    ]


def split_records(
    df: pd.DataFrame,
    columns: Columns,
    *,
    joint: bool = False,
    at: pd.DataFrame | None = None,
    freq: DurationLike | None = None,
    declared: Declared = UNDECLARED,
) -> list[SensorRecord]:
    """A record for each id and target, or if `joint` for each id.

    The times in `at` become rows with no reading. So does a grid of step `freq`, and then only these are reported.
    """
    step = None if freq is None else parse_duration(freq, "freq")
    check_limit(len(df), MAX_ROWS, "rows", "Split the table.")
    if len(columns.errors) not in (0, len(columns.targets)):
        raise InputError(
            f"The error bars {list(columns.errors)} do not match the targets {list(columns.targets)}. "
            "Name one column of error bars for each target, in the same order."
        )
    instants, zone = read_instants(df[columns.time])
    order, groups = group_rows(None if columns.id is None else df[columns.id], instants)
    df = mark_missing(df, [*columns.targets, *columns.errors], columns.id)
    values = read_numbers(df, columns.targets)
    errors = read_numbers(df, columns.errors) if columns.errors else np.full_like(values, np.nan)
    if (errors < 0).any():
        raise InputError("An error bar is negative. If that is a code for unknown, name it with --na-value.")
    wanted = {} if at is None else _wanted_instants(at, columns, instants, zone, list(groups))

    records, targets, added = [], np.arange(len(columns.targets)), 0
    for id, rows in groups.items():
        own = instants[order[rows]]
        check_dates(own, in_series(id))
        asked = wanted.get(id, own[:0])
        asked = np.union1d(asked, regular_instants(own, zone, step)) if step else asked
        extra = np.setdiff1d(asked, own)
        added += len(extra)
        check_limit(added, MAX_ROWS, "further times", "Ask for fewer, or split the table.")
        merged = np.concatenate([own, extra])
        by_time = np.argsort(merged, kind="stable")
        check_dates(merged[by_time], in_series(id))
        blank = np.full((len(extra), len(targets)), np.nan)
        readings, bars = (np.concatenate([x[order[rows]], blank])[by_time] for x in (values, errors))
        for chosen in [targets] if joint else targets[:, None]:
            names = tuple(columns.targets[target] for target in chosen)
            record = SensorRecord(id, names, merged[by_time], zone, readings[:, chosen], bars[:, chosen] ** 2)
            if step:  # of rows that share a time, the last has seen the others
                record = replace(record, reported=record.instants.searchsorted(asked, "right") - 1)
            records.append(with_quantities(record, declared))
    findings = (
        (f"{name!r}{in_series(record.id)}", record.quantity(target), record.values[:, target])
        for record in records
        for target, name in enumerate(record.target_names)
    )
    report_quantities(findings, declared)
    return _with_readings(records)


def with_quantities(record: SensorRecord, declared: Declared) -> SensorRecord:
    columns = zip(record.target_names, record.values.T, strict=True)
    found = [detect_quantity(name, record.instants, values, declared) for name, values in columns]
    if len(found) > 1 and declared.kind is None:
        # Among targets that observe one state, one that only grows is a coordinate of something that moves.
        found = [quantity._replace(kind=LEVEL) if quantity.kind == TOTAL else quantity for quantity in found]
    return replace(record, quantities=tuple(found))


def estimate_table(estimates: Sequence[Estimate], time_name: str, ids: pd.Series | None) -> pd.DataFrame:
    """One row for each series, target and time, in that order. `ids` is the input's id column, if it has one."""
    times = [each.record.instants[each.record.reported] for each in estimates]
    lengths, instants = [len(part) for part in times], np.concatenate(times)
    if not len(instants):
        raise NoResultError("No time of the grid falls between the first and the last row. Choose a shorter freq.")
    columns = [
        (time_name, to_timestamps(instants, estimates[0].record.zone)),
        ("target_name", pd.Index([str(each.target_name) for each in estimates]).repeat(lengths)),
    ]
    for name in estimates[0].columns:
        columns.append((name, np.concatenate([each.columns[name][each.record.reported] for each in estimates])))
    if ids is not None:
        labels = pd.Series([each.record.id for each in estimates], dtype=ids.dtype)
        columns.insert(0, (ids.name, labels.repeat(lengths).reset_index(drop=True)))
    if len(dict(columns)) < len(columns):
        raise InputError(f"The result would have the columns {[name for name, _ in columns]}. Rename the repeated one.")
    return pd.DataFrame(dict(columns), copy=False)


def _wanted_instants(
    at: pd.DataFrame, columns: Columns, like: np.ndarray, zone: tzinfo | None, ids: list[Hashable]
) -> dict[Hashable, np.ndarray]:
    """If `at` has no id column, every series gets all its times."""
    time_column = next(iter(similar_columns(at, columns.time)), None) or find_time_column(at)
    instants, own_zone = read_instants(at[time_column])
    if (instants.dtype.kind == "M") != (like.dtype.kind == "M"):
        raise InputError("The readings' times and the times to fill must both be dates, or both be plain numbers.")
    if own_zone is not None and zone is None:
        raise InputError("The times to fill have a time zone but the readings have none. Give one with --timezone.")
    instants = from_wall(instants, zone) if own_zone is None else instants

    id_columns = [] if columns.id is None else similar_columns(at, columns.id)
    order, groups = group_rows(at[id_columns[0]] if id_columns else None, instants)
    if not id_columns:
        return dict.fromkeys(ids, instants[order])
    # Ids are compared as text, because one file may hold 7 where the other holds "7".
    known = {str(id): id for id in ids}
    if strangers := [repr(id) for id in groups if str(id) not in known]:
        warn(f"No readings, and so no estimate, for series {first_few(strangers)}.")
    return {known[str(id)]: instants[order[rows]] for id, rows in groups.items() if str(id) in known}


def _with_readings(records: list[SensorRecord]) -> list[SensorRecord]:
    empty = [record.name for record in records if np.isnan(record.values).all()]
    warning = f"No readings, and so no estimate, of {first_few(empty)}."
    if len(empty) == len(records):
        raise NoResultError(f"There is nothing to filter: no readings of {first_few(empty)}.", warning)
    if empty:
        warn(warning)
    return [record for record in records if not np.isnan(record.values).all()]

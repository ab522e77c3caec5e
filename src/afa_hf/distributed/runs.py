"""Build the graph of tasks that takes a partitioned table through a job. Nothing here computes it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed

from afa_hf.data.aggregation import Steps, step_edges
from afa_hf.data.columns import Columns
from afa_hf.data.notes import Message, collect_notes, warn
from afa_hf.data.reading.missing import CodeRules, Codes
from afa_hf.data.results import IS_OUTLIER, labelled_table
from afa_hf.data.rows import read_instants
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.distributed.codes import Verdict
from afa_hf.distributed.column_choice import Choice, choose_for_frame, confirm_id
from afa_hf.distributed.graphs import as_constant, from_parts, map_tasks, unzip
from afa_hf.distributed.regrouping import TableLayout, regroup
from afa_hf.distributed.reports import Report, conclude, listen, send
from afa_hf.distributed.roster import Roster, list_series
from afa_hf.distributed.tables import asked_times, history_layout, with_id
from afa_hf.errors import InputError, NoResultError

Source = tuple[dd.DataFrame, TableLayout]


class Job(Protocol):
    """What a worker does with a group of series, and what can be said of the result beforehand."""

    bytes_per_reading: int  # of one long series, with the copies that regrouping makes and room to spare
    readings_in_a_group: int  # where we choose the size of the groups
    keep_values: Codes

    def measurements(self, table: pd.DataFrame, columns: Columns) -> list[list[str]]:
        """The columns that are read, in the sets that are searched together for codes."""

    def value_names(self) -> list[str]:
        """The result's columns after "target_name"."""

    def number_dtype(self, history: np.dtype, asked: np.dtype | None) -> np.dtype:
        """That of the result's times, if they are plain numbers."""

    def run(
        self, group: pd.DataFrame, columns: Columns, times: Any, codes: CodeRules
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The group's result, and the errors to raise if every other group has them too."""


class Run(NamedTuple):
    meta: pd.DataFrame  # the result's columns, without rows
    outcomes: list[Delayed]  # for each group in order, its part of the result and its `Report`
    messages: Delayed  # about the table as a whole, for `conclude`


def run_lazily(job: Job, frame: dd.DataFrame, names: Mapping[str, Any], times: Any) -> dd.DataFrame:
    """`names` are the arguments of `choose_columns`, and `times` is `future_df` or `at`."""
    choice = choose_for_frame(frame, names)
    frame = with_id(frame, choice.columns)
    layout = history_layout(choice, job.measurements(choice.sample, choice.columns))
    run = plan_run(job, choice, (frame, layout), None if times is None else asked_times(times, choice.columns))
    parts, reports = unzip(run.outcomes)
    # Some errors and all counts need every group, so the last partition waits for the others' reports.
    parts[-1] = delayed(_finish)(parts[-1], run.messages, reports, listen())
    return from_parts(parts, run.meta)


def plan_run(job: Job, choice: Choice, history: Source, asked: Source | None, num_groups: int | None = None) -> Run:
    """By default there are as many groups as partitions."""
    frame, layout, columns = history[0], replace(history[1], keep_values=job.keep_values), choice.columns
    asked = asked and (asked[0], replace(asked[1], keep_values=job.keep_values))
    num_groups = 1 if columns.id is None or columns.related is True else num_groups or frame.npartitions
    meta = _result_meta(job, columns, history, asked)
    roster = list_series(
        frame, columns, is_id_named=choice.is_id_named, num_groups=num_groups, bytes_per_reading=job.bytes_per_reading
    )
    groups, verdict = regroup(frame, layout, roster, num_groups)
    times, times_verdict = regroup(*asked, roster, num_groups) if asked else ([None] * num_groups, None)
    task = as_constant(_GroupTask(job, columns, layout, asked[1] if asked else None, bool(choice.rival_ids), meta))
    edges = _table_edges(frame, layout, columns)
    calls = ((task, *pair, roster, verdict, times_verdict, edges) for pair in zip(groups, times, strict=True))
    outcomes = map_tasks(_GroupTask.forecast_or_filter, calls)
    found_id = None if choice.is_id_named else columns.id
    return Run(meta, outcomes, delayed(_about_table)(roster, found_id, verdict, times_verdict))


@dataclass(frozen=True)
class _GroupTask:
    job: Job
    columns: Columns
    layout: TableLayout
    times_layout: TableLayout | None
    is_id_in_doubt: bool
    meta: pd.DataFrame

    def forecast_or_filter(
        self, rows: pd.DataFrame, times: Any, roster: Roster, verdict: Verdict, times_verdict: Verdict, edges: Any
    ) -> tuple[pd.DataFrame, Report]:
        # The categories of an id's parts may not be known beforehand.
        dtypes = {name: "category" if kind == "category" else kind for name, kind in self.meta.dtypes.items()}
        dtypes |= {self.columns.id: roster.ids.dtype} if self.columns.id in dtypes else {}
        if not len(rows):  # there are more groups than series, or a long series has taken this group's share
            return self.meta.astype(dtypes), Report([])
        with collect_notes() as messages:
            group = self.layout.unpack(rows, roster, verdict)
            times = self.times_layout and self.times_layout.unpack(times, roster, times_verdict)
            if self.is_id_in_doubt:
                confirm_id(group, self.columns)
            way = self.columns.aggregation and replace(self.columns.aggregation, edges=edges)
            try:
                result, deferred_errors = self.job.run(
                    group, replace(self.columns, aggregation=way), times, CodeRules(verdict.kept, is_part=True)
                )
            except NoResultError as error:
                if error.warning:
                    warn(error.warning)
                return self.meta.astype(dtypes), Report(messages, False, (error.message,))
        return result[list(dtypes)].astype(dtypes), Report(messages, True, deferred_errors)


def _table_edges(frame: dd.DataFrame, layout: TableLayout, columns: Columns) -> Delayed | None:
    """Empty steps count up to the end of the whole table, which a group of series may not show."""
    if columns.aggregation is None:
        return None
    if columns.aggregation.freq is None:
        raise InputError("On a cluster, aggregate needs the length of a step. Give it with --freq.")
    parts = frame[[columns.time, *columns.targets]].to_delayed()
    return delayed(np.concatenate)(
        [delayed(_part_edges)(part, as_constant(layout), columns.aggregation.freq) for part in parts]
    )


def _part_edges(part: pd.DataFrame, layout: TableLayout, freq: Any) -> np.ndarray:
    times = part[layout.time][part.iloc[:, 1:].notna().any(axis="columns")]
    with collect_notes():
        instants, zone = read_instants(times if layout.time_format is None else layout.time_format.read(times))
    return step_edges(instants, Steps(freq, instants.dtype.kind == "M", zone))


def _result_meta(job: Job, columns: Columns, history: Source, asked: Source | None) -> pd.DataFrame:
    instants, zone = read_instants(_no_times(*history))
    if instants.dtype.kind != "M":
        asked_dtype = read_instants(_no_times(*asked))[0].dtype if asked else instants.dtype
        if asked_dtype.kind == "M":
            raise InputError("The readings' times and the further times must both be dates, or both be plain numbers.")
        instants = instants.astype(job.number_dtype(instants.dtype, asked_dtype if asked else None))
    ids = history[0]._meta[[*([] if columns.id is None or columns.is_id_hidden else [columns.id]), *columns.id_parts]]
    values = [
        (name, np.empty(0, {IS_OUTLIER: bool, "sample": np.int64}.get(name, float))) for name in job.value_names()
    ]
    return labelled_table(columns, ids, (columns.time, to_timestamps(instants, zone)), pd.Index([""])[:0], values)


def _no_times(frame: dd.DataFrame, layout: TableLayout) -> pd.Series:
    return pd.Series(dtype=frame.dtypes[layout.time] if layout.time_format is None else layout.time_format.dtype)


def _about_table(roster: Roster, found_id: str | None, *verdicts: Verdict | None) -> list[Message]:
    messages = [message for verdict in verdicts if verdict for message in verdict.messages]
    if found_id is not None and len(roster.ids) > 1:
        told = f"Column {found_id!r} tells {len(roster.ids):,} series apart; --id names another."
        messages.insert(0, (logging.INFO, told))
    return messages


def _finish(last: pd.DataFrame, messages: Sequence[Message], reports: Sequence[Report], topic: str | None) -> Any:
    send(conclude(messages, reports), topic)
    return last

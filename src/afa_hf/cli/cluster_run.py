"""`afa forecast` and `afa filter` for a folder of Parquet files. Importing this needs Dask."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from afa_hf.cli.cluster_flags import is_folder
from afa_hf.cli.model_flags import load_pipeline
from afa_hf.cli.table_flags import read_with_flags
from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import with_aggregation
from afa_hf.data.columns import Columns
from afa_hf.data.notes import note
from afa_hf.data.reading.missing import codes_by_column
from afa_hf.data.reading.names import match_columns, similar_columns
from afa_hf.distributed.cells import TimeFormat
from afa_hf.distributed.cluster import connect, store
from afa_hf.distributed.column_choice import Choice, choose_for_sample
from afa_hf.distributed.folder_tables import FolderTable, read_folder
from afa_hf.distributed.parquet_folders import ParquetFolder, open_folder
from afa_hf.distributed.part_folders import staged_parts
from afa_hf.distributed.runs import Job, Source, plan_run
from afa_hf.distributed.tables import asked_times, history_layout
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.pipeline.filter_choice import choose_filter
from afa_hf.pipeline.jobs import FilterJob, ForecastJob
from afa_hf.pipeline.options import FilterOptions, ForecastOptions
from afa_hf.pipeline.runners.batching import BATCH_SIZE

GROUPS_FOR_EACH_THREAD = 2  # at least, so that none is idle for long


def forecast_folder(
    args: argparse.Namespace, options: ForecastOptions, checkpoint: str, trained: TableSettings
) -> None:
    table = _read(open_folder(args.file), args, args.time, args.id)
    trained_names = {"trained_targets": trained.target_names, "trained_covariates": trained.covariate_names}
    choice = _choose(table, args, **trained_names)
    options = replace(options, past_covariates=match_columns(table.sample, args.past_covariates))
    # The workers choose the device, which this machine may lack.
    pipeline = load_pipeline(checkpoint, device="cpu", revision=args.revision)
    _run(args, ForecastJob(pipeline, options, BATCH_SIZE, args.device), table, choice)


def filter_folder(args: argparse.Namespace, options: FilterOptions, trained_targets: list[str] | None) -> None:
    table = _read(open_folder(args.file), args, args.time, args.id)
    choice = _choose(table, args, errors=args.error, trained_targets=trained_targets)
    _run(args, FilterJob(choose_filter(None, args.model, options, "cpu"), args.device), table, choice)


def _read(
    folder: ParquetFolder, args: argparse.Namespace, time: Any, ids: Any, ignore_absent: bool = False
) -> FolderTable:
    return read_folder(
        folder,
        time=time,
        id=ids,
        na_values=args.na_value,
        ignore_absent=ignore_absent,
        time_format=TimeFormat(args.day_first, args.timezone, args.time_format),
    )


def _choose(table: FolderTable, args: argparse.Namespace, **roles: Any) -> Choice:
    named, sample = list(dict.fromkeys([*(args.covariates or ()), *getattr(args, "past_covariates", ())])), table.sample
    if files := [name for name in named if not similar_columns(sample, name) and Path(name).exists()]:
        raise InputError(f"With a folder, covariates must be columns of its files. Join {files[0]} to them first.")
    roles |= {"covariates": named or None, "related": args.related}
    names = {"time": table.reader.time, "id": table.reader.id, "target": args.target, **roles}
    names |= {"id_parts": table.reader.ids if table.reader.ids[1:] else ()}
    choice = choose_for_sample(*with_aggregation(sample, names, Aggregation.of(args.aggregate, args.freq)))
    if choice.columns.id == "timestamp":
        raise InputError("The result calls its times 'timestamp', and so is the id column called. Rename it.")
    return choice


def _run(args: argparse.Namespace, job: Job, table: FolderTable, choice: Choice) -> None:
    columns = choice.columns
    codes_by_column(table.sample, args.keep_value)  # refuses a column that is not there
    table = table.with_id(columns.id)
    layout = history_layout(choice, job.measurements(choice.sample, columns))
    # `read_table` searches all of a file's measurements together for codes, also those that are not used.
    judged = dict.fromkeys([*table.reader.measured, *(name for names in layout.judged for name in names)])
    layout = replace(layout, time_format=table.time_format, judged=[list(judged)])
    asked = _asked(args, columns) if args.at else None

    frame, _ = with_aggregation(table.to_dask(), {"target": columns.targets}, columns.aggregation)

    readings = table.folder.rows * len(columns.targets)
    most_workers = 1 if columns.id is None else table.folder.rows
    with staged_parts(args.output) as staged, connect(args.scheduler, most_workers) as client:
        threads = client.nthreads()
        note(f"Running {table.folder.rows:,} rows on {len(threads):,} Dask worker(s).")
        groups = max(math.ceil(readings / job.readings_in_a_group), GROUPS_FOR_EACH_THREAD * sum(threads.values()))
        run = plan_run(job, choice, (frame, layout), asked, groups)
        store(client, run, staged, {columns.time: "timestamp"})


def _asked(args: argparse.Namespace, columns: Columns) -> Source:
    """As with single files, the table of times may lack the id and call its time something else."""
    if not is_folder(args.at):
        return asked_times(read_with_flags(args.at, args), columns)
    folder = open_folder(args.at)
    header = pd.DataFrame(columns=folder.schema.names)
    time, ids = (
        names if names and all(similar_columns(header, name) for name in names) else None
        for names in (args.time, args.id or (columns.id and [columns.id]))
    )
    table = _read(folder, args, time, ids, ignore_absent=True)
    return asked_times(table.to_dask().rename(columns={table.reader.time: columns.time}), columns, table.time_format)

"""`afa train`: a file of readings in, a checkpoint out."""

from __future__ import annotations

import argparse
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.data.notes import logger, note, warn
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings, locate_checkpoint, read_table_settings
from afa_hf.hub.output_folder import check_output_folder

if TYPE_CHECKING:
    from afa_hf.data.series import Series


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "train",
        help="train a forecaster on a file",
        description="Train a forecaster on a file. The latest tenth of each series stays unseen, for `afa evaluate`.",
    )
    add_table_flags(parser)
    add = parser.add_argument
    add("--horizon", required=True, metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days'")
    add("--output", required=True, type=Path, metavar="DIR", help="the folder for the checkpoint")
    add("--from", dest="base", default="afa-tiny", metavar="M", help="a checkpoint or 'scratch' (default: afa-tiny)")
    add("--past-covariates", nargs="+", action="extend", default=[], metavar="COL", help="covariates not known ahead")
    add("--config", action="append", default=[], metavar="YAML", help="settings of the model and run; repeatable")
    add("--max-steps", type=int, metavar="N", help="stop after this many steps at the latest")
    add("--seed", type=int, metavar="N", help="the seed of the weights and windows")
    existing = parser.add_mutually_exclusive_group().add_argument
    existing("--resume", action="store_true", help="continue an interrupted run of the same command")
    existing("--overwrite", action="store_true", help="replace what an earlier run left in DIR")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if int(os.environ.get("RANK", 0)):
        logger.setLevel(logging.ERROR)  # of a launcher's processes, the first speaks for all
    check_output_folder(args.output, resume=args.resume, overwrite=args.overwrite)
    checkpoint = None if args.base == "scratch" else locate_checkpoint(args.base)
    if checkpoint and Path(checkpoint).resolve() == args.output.resolve():
        raise InputError(f"A run needs its starting weights in {args.output} until it ends. Choose another --output.")

    from afa_hf.data.series import horizon_steps
    from afa_hf.training.run import load_run

    settings = load_run(args.config, max_steps=args.max_steps, seed=args.seed)
    series, num_known = _read_series(args, read_table_settings(checkpoint) if checkpoint else TableSettings())
    horizon = max(horizon_steps(one, args.horizon) for one in series)

    from afa_hf.cli.models import load_forecaster
    from afa_hf.training.fit import train_forecaster
    from afa_hf.training.processes import leave_process_group

    base = load_forecaster(checkpoint) if checkpoint else None
    existing = {"resume": args.resume, "overwrite": args.overwrite}
    train_forecaster(series, horizon, args.output, settings, base=base, num_future_covariates=num_known, **existing)
    leave_process_group()
    note(f"Saved the checkpoint in {args.output}.")


def _read_series(args: argparse.Namespace, base: TableSettings) -> tuple[list[Series], int]:
    """The series to train on, and how many of their first covariates are known ahead. By default, those of `base`."""
    from afa_hf.data.columns import match_column
    from afa_hf.data.series import split_series

    args.covariates = [*(args.covariates or ()), *args.past_covariates]
    inherited = [] if args.covariates else base.covariate_names or []
    df, columns = load_table(args, default_covariates=inherited)
    kept = len(columns.covariates) == len(inherited)
    if inherited and not kept:
        warn(f"Not all of the checkpoint's covariates {inherited} are here, so what it learned of them is dropped.")

    past_names = inherited[base.num_future_covariates :] if inherited and columns.covariates else args.past_covariates
    past_only = [name for name in dict.fromkeys(match_column(df, x) for x in past_names) if name in columns.covariates]
    known = [name for name in columns.covariates if name not in past_only]
    series = split_series(df, replace(columns, covariates=(*known, *past_only)), season=args.season)
    series = [one for one in series if one.observed.any()]
    if not series:
        raise InputError(f"There is nothing to train on: {', '.join(columns.targets)} has no values.")
    if inherited and kept:
        # The file may spell them differently, and the weights go by name.
        series = [replace(one, covariate_names=tuple(inherited)) for one in series]
    return series, len(known)

"""`afa train`: a file of readings in, a checkpoint out."""

import argparse
from dataclasses import replace
from pathlib import Path

from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.data.notes import note
from afa_hf.pipeline.checkpoints import locate_checkpoint
from afa_hf.training.output_folder import check_output_folder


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
    check_output_folder(args.output, resume=args.resume, overwrite=args.overwrite)
    checkpoint = None if args.base == "scratch" else locate_checkpoint(args.base)

    from afa_hf.data.columns import match_column
    from afa_hf.data.series import horizon_steps, split_series
    from afa_hf.training.run import load_run

    settings = load_run(args.config, max_steps=args.max_steps, seed=args.seed)
    args.covariates = [*(args.covariates or ()), *args.past_covariates]
    df, columns = load_table(args)
    past_only = dict.fromkeys(match_column(df, name) for name in args.past_covariates)
    known = [name for name in columns.covariates if name not in past_only]
    series = split_series(df, replace(columns, covariates=(*known, *past_only)), season=args.season)
    series = [one for one in series if one.observed.any()]
    if not series:
        raise ValueError(f"There is nothing to train on: {', '.join(columns.targets)} has no values.")
    horizon = max(horizon_steps(one, args.horizon) for one in series)

    from afa_hf.cli.models import load_forecaster
    from afa_hf.training.fit import train_forecaster

    base = load_forecaster(checkpoint) if checkpoint else None
    train_forecaster(
        series, horizon, args.output, settings, base=base, num_future_covariates=len(known), resume=args.resume
    )
    note(f"Saved the checkpoint in {args.output}.")

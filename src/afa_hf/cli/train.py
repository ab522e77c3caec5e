"""`afa train`: a file of readings in, a checkpoint out."""

import argparse
import logging
import os
from pathlib import Path

from afa_hf.cli.covariate_flags import add_covariate_flags
from afa_hf.cli.model_flags import add_model_flags, check_revision, find_forecaster, load_pipeline
from afa_hf.cli.quantity_flags import add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.data.notes import logger, note
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings, is_onnx_file
from afa_hf.hub.output_folder import check_output_folder


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "train",
        help="train a forecaster on a file",
        description="Train a forecaster on a file. The latest tenth of each series stays unseen, for `afa evaluate`.",
    )
    add_table_flags(parser, has_own_freq=False)
    add_quantity_flags(parser, bounds=False)
    add = parser.add_argument
    add("--horizon", required=True, metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days'")
    add("--output", required=True, type=Path, metavar="DIR", help="the folder for the checkpoint")
    add("--from", dest="base", metavar="M", help="a checkpoint or 'scratch' (default: the shipped forecaster)")
    add_model_flags(parser)
    add_covariate_flags(parser, holidays=False)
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
    checkpoint, trained = None, TableSettings()
    if is_onnx_file(args.base):
        raise InputError("An ONNX file cannot be trained. Give --from the checkpoint that it was exported from.")
    if args.base == "scratch":
        check_revision(None, args.revision)
    else:
        checkpoint, trained = find_forecaster(args.base, args.revision)
    if checkpoint and Path(checkpoint).resolve() == args.output.resolve():
        raise InputError(f"A run needs its starting weights in {args.output} until it ends. Choose another --output.")

    from afa_hf.data.series import horizon_steps
    from afa_hf.training.run import load_run
    from afa_hf.training.series import training_series

    settings = load_run(args.config, max_steps=args.max_steps, seed=args.seed)
    table, columns = load_table(args, default_covariates=trained.covariate_names)
    past_covariates = args.past_covariates if args.covariates or args.past_covariates else None
    series, num_known = training_series(
        table,
        columns,
        trained,
        past_covariates=past_covariates,
        season=args.season,
        kind=args.kind,
        keep_values=args.keep_value,
    )
    horizon = max(horizon_steps(one.group, args.horizon) for one in series)

    from transformers.utils.logging import disable_progress_bar

    from afa_hf.training.fit import train_forecaster
    from afa_hf.training.processes import leave_process_group

    disable_progress_bar()  # writing a few megabytes needs no bar
    # The weights are only copied from. Each process then moves its own model to its own device.
    base = load_pipeline(checkpoint, device="cpu", revision=args.revision).model if checkpoint else None
    train_forecaster(
        series,
        horizon,
        args.output,
        settings,
        base=base,
        num_future_covariates=num_known,
        resume=args.resume,
        overwrite=args.overwrite,
        device=args.device,
    )
    leave_process_group()
    note(f"Saved the checkpoint in {args.output}.")

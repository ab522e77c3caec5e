"""`afa filter`: a file of noisy readings in, the signal behind them out."""

import argparse
from pathlib import Path

from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags
from afa_hf.data.notes import note, warn
from afa_hf.errors import InputError


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "filter",
        help="recover the signal from noisy readings",
        description="Fit a state estimator to each series in a file. Filter, smooth, fill gaps and score anomalies.",
    )
    add_table_flags(parser)
    add = parser.add_argument
    add("--error", nargs="+", action="extend", metavar="COL", help="each target's error bars, as standard deviations")
    add("--at", metavar="FILE", help="a table of further times at which to estimate")
    add("--joint", action="store_true", help="the targets observe one state together (default: each its own)")
    add(
        "--attention-type",
        choices=("isotropic", "radial_tangential", "kalman"),
        help="the form to fit (default: isotropic, or kalman where that predicts clearly better)",
    )
    source = parser.add_mutually_exclusive_group().add_argument
    source("--model", metavar="M", help="a saved estimator's folder or Hub id (default: fit one)")
    source("--save", type=Path, metavar="DIR", help="keep what is fitted, for --model")
    add("--overwrite", action="store_true", help="replace what an earlier run saved in DIR")
    add("--output", metavar="F", help="a .csv, .parquet or .json file (default: standard output)")
    add("--plot", metavar="F", help="also draw the estimate, to a .png, .svg or .pdf file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.cli.forecast import check_destinations
    from afa_hf.data.sensor_records import estimate_table, split_records
    from afa_hf.data.writing import write_table
    from afa_hf.hub.estimator_folders import read_targets

    check_destinations(args)
    if args.covariates:
        raise InputError("The estimator takes no covariates. Name them as further --target columns, with --joint.")
    if args.file == args.at == "-":
        raise InputError("Standard input can supply the readings or the --at times, but not both.")
    if args.season:
        warn("--season has no effect here: the estimator finds its own cycles.")
    targets, is_joint = read_targets(args.model) if args.model else (None, False)
    df, columns = load_table(args, default_targets=targets, errors=args.error)
    at = read_with_flags(args.at, args) if args.at else None
    records = split_records(df, columns, joint=args.joint or is_joint, at=at)

    # Whatever is wrong with the input has been said by now, before the seconds that torch takes to load.
    from transformers.utils.logging import disable_progress_bar

    from afa_hf.pipeline.filtering import filter_records

    disable_progress_bar()
    estimates = filter_records(
        records, args.model, attention_type=args.attention_type, save_to=args.save, overwrite=args.overwrite
    )
    if args.save:
        note(f"Saved in {args.save}. Reuse it with --model.")
    if args.plot:
        from afa_hf.plots import save_plot

        save_plot(estimates, args.plot)
    write_table(estimate_table(estimates, "timestamp", None if columns.id is None else df[columns.id]), args.output)

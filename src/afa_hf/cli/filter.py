"""`afa filter`: a file of noisy readings in, the signal behind them out."""

import argparse
from pathlib import Path

from afa_hf.cli.cluster_flags import add_cluster_flags, check_cluster_run, wants_cluster
from afa_hf.cli.covariate_flags import add_related_flags
from afa_hf.cli.model_flags import add_model_flags, check_revision
from afa_hf.cli.output_flags import add_output_flags, check_destinations
from afa_hf.cli.quantity_flags import add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags
from afa_hf.data.notes import note
from afa_hf.errors import InputError


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "filter",
        help="recover the signal from noisy readings",
        description="Filter and smooth each series in a file or a folder, fill its gaps and score its anomalies.",
    )
    add_table_flags(parser)
    add_quantity_flags(parser)
    add_related_flags(parser)
    add = parser.add_argument
    add("--error", nargs="+", action="extend", metavar="COL", help="each target's error bars, as standard deviations")
    add("--at", metavar="FILE", help="a table of further times at which to estimate")
    add("--freq", help="report a regular grid of this step, as 15min or 1d, in place of the file's own times")
    add("--band", type=float, metavar="SHARE", help="add a band that holds this share of new readings, as 0.8")
    add("--fit", action="store_true", help="fit a state estimator to each series (default: use the pretrained filter)")
    add("--joint", action="store_true", help="fit one state that the targets observe together")
    add(
        "--attention-type",
        choices=("isotropic", "radial_tangential", "kalman"),
        help="the form to fit (default: isotropic or kalman, whichever predicts better)",
    )
    add("--adaptive-noise", action="store_true", help="fit estimators that follow changes in the noise")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--model", metavar="M", help="a denoiser's or saved estimator's folder or Hub id (default: afa-filter)")
    source("--save", type=Path, metavar="DIR", help="fit, and keep the estimators for --model")
    add("--overwrite", action="store_true", help="replace what an earlier run saved in DIR")
    add_model_flags(parser, default_device="cpu")
    add_output_flags(parser, "estimate")
    add_cluster_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.quantities.kinds import Declared
    from afa_hf.data.reading.missing import CodeRules
    from afa_hf.data.writing import write_table
    from afa_hf.hub.estimator_folders import find_denoiser, read_targets
    from afa_hf.pipeline.options import FilterOptions

    (check_cluster_run if wants_cluster(args) else check_destinations)(args)
    options = FilterOptions(
        declared=Declared(args.kind, args.lower_bound, args.upper_bound),
        codes=CodeRules(args.keep_value),
        season=args.season,
        freq=args.freq,
        band=args.band,
        fit=args.fit,
        joint=args.joint,
        attention_type=args.attention_type,
        adaptive_noise=args.adaptive_noise,
        save_to=args.save,
        overwrite=args.overwrite,
        revision=args.revision,
    )
    check_revision(args.model, args.revision)
    is_estimator = args.model and not find_denoiser(args.model, revision=args.revision)
    trained_targets = read_targets(args.model, revision=args.revision)[0] if is_estimator else None
    if wants_cluster(args):
        from afa_hf.cli.cluster_run import filter_folder

        filter_folder(args, options, trained_targets)
        return
    table, columns = load_table(args, default_targets=trained_targets, errors=args.error)
    if columns.id == "timestamp":
        raise InputError("The result calls its times 'timestamp', and so is the id column called. Rename it.")
    at = read_with_flags(args.at, args) if args.at else None

    from afa_hf.pipeline.filter_choice import choose_filter
    from afa_hf.pipeline.filtering import filter_table

    if args.save:
        from transformers.utils.logging import disable_progress_bar

        disable_progress_bar()  # writing a few kilobytes needs no bar
    result = filter_table(choose_filter(None, args.model, options, args.device), table, columns, at, args.device)
    if args.save:
        note(f"Saved in {args.save}. Reuse it with --model.")
    if args.plot:
        from afa_hf.plots import save_plot

        save_plot(result.estimates, args.plot)
    write_table(result.table.rename(columns={columns.time: "timestamp"}), args.output)

"""`afa evaluate`: how a model would have done on the later readings of a file or dataset, beside the naive rules."""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.cli.covariate_flags import add_covariate_flags
from afa_hf.cli.model_flags import MODEL_HELP, add_model_flags, find_forecaster, load_pipeline
from afa_hf.cli.quantity_flags import add_cleaning_flag, add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings

if TYPE_CHECKING:
    import pandas as pd

    from afa_hf.data.columns import Columns


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="backtest a model on a file or dataset",
        description="Backtest a model on the later readings of each series, beside naive and seasonal naive.",
    )
    add_table_flags(parser)
    add_quantity_flags(parser)
    add_covariate_flags(parser)
    add_cleaning_flag(parser)
    add = parser.add_argument
    add("--horizon", metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days' (default: the model's)")
    add("--model", metavar="M", help=MODEL_HELP)
    add_model_flags(parser)
    add("--origins", type=int, default=20, metavar="N", help="forecasts to make in each series (default: 20)")
    add("--drift", action="store_true", help="add a naive rule that keeps to the recent trend, as a meter does")
    add("--json", action="store_true", help="print JSON instead of a table")

    add = parser.add_argument_group("datasets", "FILE may also be a `datasets` folder or a Hub dataset.").add_argument
    add("--subset", metavar="NAME", help="the dataset's configuration")
    add("--split", metavar="NAME", help="the split (default: the only one, or 'test')")
    add("--freq", help="the step, such as h or MS, of --aggregate or where each row holds a series and only its start")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    checkpoint, trained = find_forecaster(args.model, args.revision)
    df, columns = _load(args, trained)

    from afa_hf.evaluation.backtest import backtest

    scores = backtest(
        load_pipeline(checkpoint, device=args.device, revision=args.revision),
        df,
        prediction_length=args.horizon,
        origins=args.origins,
        season=args.season,
        kind=args.kind,
        lower_bound=args.lower_bound,
        upper_bound=args.upper_bound,
        id_column=columns.id,
        timestamp_column=columns.time,
        target=columns.targets,
        covariates=columns.covariates,
        past_covariates=args.past_covariates,
        holidays=args.holidays,
        drift=args.drift,
        clean=args.clean,
        freq=args.freq if columns.aggregation else None,
        aggregate=args.aggregate,
        keep_values=args.keep_value,
    )
    if args.json:
        print(json.dumps({"scores": scores.astype(object).where(scores.notna(), None).to_dict("records")}, indent=2))
    else:
        print(scores.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))


def _load(args: argparse.Namespace, settings: TableSettings) -> tuple[pd.DataFrame, Columns]:
    from afa_hf.evaluation.sources import names_a_dataset, read_dataset

    if not names_a_dataset(args.file):
        if args.subset or args.split or (args.freq and not args.aggregate):
            raise InputError(
                f"--subset, --split and --freq are for datasets, and {args.file} is none. Leave them out, or for "
                "--freq add --aggregate."
            )
        return load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)

    table, id_column = read_dataset(
        args.file, subset=args.subset, split=args.split, id_column=args.id and args.id[0], freq=args.freq
    )
    # By way of a file, so that every reading flag means for a dataset what it means for a file.
    with tempfile.TemporaryDirectory() as scratch:
        args.file, args.id = str(Path(scratch) / "dataset.parquet"), args.id or (id_column and [id_column])
        table.to_parquet(args.file, index=False)
        return load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)

"""`afa evaluate`: how a model would have done on the later readings of a file or dataset, beside the naive rules."""

from __future__ import annotations

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.cli.forecast_flags import add_forecast_flags, forecast_options
from afa_hf.cli.model_flags import find_forecaster, load_forecaster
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
    add_forecast_flags(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--origins", type=int, default=20, metavar="N", help="forecasts to make in each series (default: 20)")
    add("--cutoffs", nargs="+", action="extend", metavar="TIME", help="the times to forecast from")
    add = parser.add_argument
    add("--by", nargs="+", action="extend", metavar="WHAT", help="score each series, step or origin on its own")
    add("--drift", action="store_true", help="add a naive rule that keeps to the recent trend, as a meter does")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--report", metavar="F", help="also write the verdict, charts and scores to an .html file")
    add("--forecasts", metavar="F", help="also write the forecasts to a .csv, .parquet or .json file")

    add = parser.add_argument_group("datasets", "FILE may also be a `datasets` folder or a Hub dataset.").add_argument
    add("--subset", metavar="NAME", help="the dataset's configuration")
    add("--split", metavar="NAME", help="the split (default: the only one, or 'test')")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.notes import note
    from afa_hf.data.writing import check_output, write_table
    from afa_hf.evaluation.report import check_report_path, save_report
    from afa_hf.evaluation.results import read_breakdown
    from afa_hf.evaluation.verdict import judge
    from afa_hf.metrics.scores import DECILES

    by, options = read_breakdown(args.by), forecast_options(args, DECILES)
    check_output(args.forecasts)
    if args.report:
        check_report_path(args.report)
    inputs = [Path(name).resolve() for name in (args.file, *(args.covariates or ()), *args.past_covariates)]
    if args.forecasts and Path(args.forecasts).resolve() in inputs:
        raise InputError(f"--forecasts {args.forecasts} would overwrite the input. Choose another name.")
    checkpoint, trained = find_forecaster(args.model, args.revision)
    table, columns = _load(args, trained)

    from afa_hf.evaluation.backtest import backtest_table

    model = load_forecaster(checkpoint, device=args.device, revision=args.revision)
    options = replace(options, past_covariates=args.past_covariates)
    result = backtest_table(model, table, columns, options, args.origins, args.cutoffs, args.drift)
    if args.report:
        save_report(result, args.report)
    if args.forecasts:
        write_table(result.forecasts(), args.forecasts)
    scores = result.scores(by)
    if args.json:
        records = scores.astype(object).where(scores.notna(), None).to_dict("records")
        print(json.dumps({"scores": records}, indent=2, default=lambda time: time.isoformat()))
    else:
        print(scores.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
    for name, rows in result.rows_by_target().items():
        note(f"{name!r}: {judge(result, rows)}")


def _load(args: argparse.Namespace, settings: TableSettings) -> tuple[pd.DataFrame, Columns]:
    from afa_hf.evaluation.sources import names_a_dataset, read_dataset

    if not names_a_dataset(args.file):
        if args.subset or args.split:
            raise InputError(f"--subset and --split are for datasets, and {args.file} is none. Leave them out.")
        return load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)

    table, id_column = read_dataset(
        args.file, subset=args.subset, split=args.split, id_column=args.id and args.id[0], freq=args.freq
    )
    # By way of a file, so that every reading flag means for a dataset what it means for a file.
    with tempfile.TemporaryDirectory() as scratch:
        args.file, args.id = str(Path(scratch) / "dataset.parquet"), args.id or (id_column and [id_column])
        table.to_parquet(args.file, index=False)
        return load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)

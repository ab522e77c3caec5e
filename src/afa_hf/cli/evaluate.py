"""`afa evaluate`: how a model would have done on a file's later readings, beside the naive rules."""

import argparse
import json

from afa_hf.cli.table_flags import add_table_flags, load_table
from afa_hf.pipeline.checkpoints import locate_checkpoint, read_table_settings
from afa_hf.pretrained import pretrained_path


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="backtest a model on a file",
        description="Backtest a model on readings that it was not trained on, beside naive and seasonal naive.",
    )
    add_table_flags(parser)
    add = parser.add_argument
    add("--horizon", metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days' (default: the model's)")
    add("--model", metavar="M", help="a checkpoint's folder or Hub id (default: the shipped afa-tiny)")
    add("--origins", type=int, default=20, metavar="N", help="forecasts to make in each series (default: 20)")
    add("--json", action="store_true", help="print JSON instead of a table")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.pipeline.planning import prepare_series

    checkpoint = locate_checkpoint(args.model or pretrained_path())
    settings = read_table_settings(checkpoint)
    df, columns = load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)
    series = prepare_series(settings, df, columns, season=args.season)

    from afa_hf.cli.models import load_forecaster
    from afa_hf.evaluation.backtest import backtest

    scores = backtest(
        load_forecaster(checkpoint),
        series,
        args.horizon or settings.prediction_length,
        origins=args.origins,
        redetect_season=args.season is None and settings.time_unit != series[0].clock.unit,
    )
    if args.json:
        print(json.dumps({"scores": scores.astype(object).where(scores.notna(), None).to_dict("records")}, indent=2))
    else:
        print(scores.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))

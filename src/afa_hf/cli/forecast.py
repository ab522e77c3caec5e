"""`afa forecast`: a file of readings in, a table of quantiles out."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import locate_checkpoint, read_table_settings
from afa_hf.hub.pretrained import pretrained_path

if TYPE_CHECKING:
    from afa_hf.pipeline.planning import ForecastPlan


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "forecast", help="forecast the series in a file", description="Forecast the series in a file, with quantiles."
    )
    add_table_flags(parser)
    when = parser.add_mutually_exclusive_group()
    when.add_argument(
        "--horizon", metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days' (default: the model's)"
    )
    when.add_argument("--at", metavar="FILE", help="a table of the times to forecast, with any known covariates")
    parser.add_argument("--freq", help="the step of the forecast, as 15min, D, B or MS (default: the data's spacing)")
    parser.add_argument("--model", metavar="M", help="a checkpoint's folder or Hub id (default: the shipped afa-tiny)")
    parser.add_argument(
        "--quantiles", nargs="+", type=_levels, metavar="LEVEL", help="the levels to report (default: 0.1 0.5 0.9)"
    )
    parser.add_argument("--lower-bound", type=float, metavar="X", help="a floor for the forecast, as 0 for counts")
    parser.add_argument("--output", metavar="F", help="a .csv, .parquet or .json file (default: standard output)")
    parser.add_argument("--plot", metavar="F", help="also draw the forecast, to a .png, .svg or .pdf file")
    parser.set_defaults(run=run)


def _levels(text: str) -> list[float]:
    try:
        levels = [float(level) for level in text.split(",") if level]
    except ValueError:
        levels = []
    if not levels or not all(0 < level < 1 for level in levels):
        raise argparse.ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.9")
    return levels


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.writing import write_table
    from afa_hf.pipeline.results import forecast_table, label_forecasts, with_median

    levels = [level for group in args.quantiles or [[0.1, 0.5, 0.9]] for level in group]
    check_destinations(args)
    checkpoint = locate_checkpoint(args.model or pretrained_path())
    plan = _plan(args, checkpoint)

    # Whatever is wrong with the input has been said by now, before the seconds that torch takes to load.
    from afa_hf.cli.models import load_forecaster
    from afa_hf.pipeline.batching import check_levels, forecast_series

    model = load_forecaster(checkpoint)
    check_levels(model.config, levels)
    answers = forecast_series(model, plan.requests, with_median(levels))
    forecasts = label_forecasts(plan, answers, levels, args.lower_bound)
    if args.plot:
        from afa_hf.plots import save_plot

        save_plot(forecasts, args.plot)
    write_table(forecast_table(plan, forecasts, time_name="timestamp"), args.output)


def check_destinations(args: argparse.Namespace) -> None:
    from afa_hf.data.writing import check_output

    check_output(args.output)
    inputs = [Path(name).resolve() for name in (args.file, args.at) if name not in (None, "-")]
    if args.output and Path(args.output).resolve() in inputs:
        raise InputError(f"--output {args.output} would overwrite the input. Choose another name.")
    if args.plot:
        from afa_hf.plots import check_plot_path

        check_plot_path(args.plot)


def _plan(args: argparse.Namespace, checkpoint: str) -> ForecastPlan:
    from afa_hf.pipeline.planning import plan_forecast

    if args.file == args.at == "-":
        raise InputError("Standard input can supply the history or the --at times, but not both.")
    settings = read_table_settings(checkpoint)
    df, columns = load_table(args, default_targets=settings.target_names, default_covariates=settings.covariate_names)
    future_df = read_with_flags(args.at, args) if args.at else None
    return plan_forecast(settings, df, columns, future_df, horizon=args.horizon, season=args.season, freq=args.freq)

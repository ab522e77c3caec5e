"""`afa forecast`: a file of readings in, a table of quantiles out."""

import argparse
from dataclasses import replace

from afa_hf.cli.cluster_flags import add_cluster_flags, check_cluster_run, wants_cluster
from afa_hf.cli.covariate_flags import add_covariate_flags
from afa_hf.cli.model_flags import MODEL_HELP, add_model_flags, find_forecaster, load_forecaster
from afa_hf.cli.output_flags import add_output_flags, check_destinations
from afa_hf.cli.quantity_flags import add_cleaning_flag, add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "forecast",
        help="forecast the series in a file",
        description="Forecast the series in a file or a folder of Parquet files, with quantiles.",
    )
    add_table_flags(parser)
    add_quantity_flags(parser)
    add_covariate_flags(parser)
    add_cleaning_flag(parser)
    when = parser.add_mutually_exclusive_group()
    when.add_argument(
        "--horizon", metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days' (default: the model's)"
    )
    when.add_argument("--at", metavar="FILE", help="a table of the times to forecast, with any known covariates")
    parser.add_argument("--freq", help="the step of the forecast, as 15min, D, B or MS (default: the data's spacing)")
    parser.add_argument("--model", metavar="M", help=MODEL_HELP)
    add_model_flags(parser)
    parser.add_argument(
        "--quantiles", nargs="+", type=_levels, metavar="LEVEL", help="the levels to report (default: 0.1 0.5 0.9)"
    )
    parser.add_argument("--mean", action="store_true", help="add the mean, which unlike the median can be added up")
    parser.add_argument("--sum-over", metavar="DURATION", help="a row for each period's total, as '1 week' or 7")
    add_output_flags(parser, "forecast")
    add_cluster_flags(parser)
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
    from afa_hf.data.quantities.kinds import Declared
    from afa_hf.data.reading.missing import CodeRules
    from afa_hf.data.writing import write_table
    from afa_hf.pipeline.options import DEFAULT_LEVELS, ForecastOptions

    (check_cluster_run if wants_cluster(args) else check_destinations)(args)
    options = ForecastOptions(
        horizon=args.horizon,
        levels=[level for group in args.quantiles or [DEFAULT_LEVELS] for level in group],
        season=args.season,
        freq=args.freq,
        declared=Declared(args.kind, args.lower_bound, args.upper_bound),
        codes=CodeRules(args.keep_value),
        mean=args.mean,
        sum_over=args.sum_over,
        holidays=args.holidays,
        clean=args.clean,
    )
    checkpoint, trained = find_forecaster(args.model, args.revision)
    if wants_cluster(args):
        from afa_hf.cli.cluster_run import forecast_folder

        forecast_folder(args, options, checkpoint, trained)
        return
    table, columns = load_table(args, default_targets=trained.target_names, default_covariates=trained.covariate_names)
    future = read_with_flags(args.at, args) if args.at else None

    from afa_hf.pipeline.forecasting import forecast_table

    model = load_forecaster(checkpoint, device=args.device, revision=args.revision)
    result = forecast_table(model, table, columns, future, replace(options, past_covariates=args.past_covariates))
    if args.plot:
        from afa_hf.plots import save_plot

        save_plot(result.forecasts, args.plot)
    write_table(result.to_frame(time_name="timestamp"), args.output)

"""`afa forecast`: a file of readings in, a table of quantiles out."""

import argparse
from dataclasses import replace

from afa_hf.cli.cluster_flags import add_cluster_flags, check_cluster_run, wants_cluster
from afa_hf.cli.forecast_flags import add_forecast_flags, forecast_options
from afa_hf.cli.model_flags import find_forecaster, load_forecaster
from afa_hf.cli.output_flags import add_output_flags, check_destinations
from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "forecast",
        help="forecast the series in a file",
        description="Forecast the series in a file or a folder of Parquet files, with quantiles.",
    )
    add_table_flags(parser)
    add_forecast_flags(parser, at=True)
    parser.add_argument("--samples", type=int, metavar="N", help="give N sample paths in place of the quantiles")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the samples (default: 0)")
    add_output_flags(parser, "forecast")
    add_cluster_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.data.writing import write_table
    from afa_hf.pipeline.options import DEFAULT_LEVELS

    (check_cluster_run if wants_cluster(args) else check_destinations)(args)
    options = replace(forecast_options(args, DEFAULT_LEVELS), num_samples=args.samples, seed=args.seed)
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

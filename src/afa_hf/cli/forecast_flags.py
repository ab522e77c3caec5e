"""The flags that shape a forecast. `afa evaluate` takes them all, so that it scores what `afa forecast` gives."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from afa_hf.cli.covariate_flags import add_covariate_flags, add_related_flags
from afa_hf.cli.model_flags import MODEL_HELP, add_model_flags
from afa_hf.cli.quantity_flags import add_cleaning_flag, add_quantity_flags

if TYPE_CHECKING:
    from afa_hf.pipeline.options import ForecastOptions


def add_forecast_flags(parser: argparse.ArgumentParser, at: bool = False) -> None:
    """With `at`, a table of times may stand in for the horizon."""
    add_quantity_flags(parser)
    add_covariate_flags(parser)
    add_related_flags(parser)
    add_cleaning_flag(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--horizon", metavar="STEPS_OR_DURATION", help="how far ahead, as 24 or '2 days' (default: the model's)")
    if at:
        add("--at", metavar="FILE", help="a table of the times to forecast, with any known covariates")
    add = parser.add_argument
    add("--freq", help="the step of the forecast, as 15min, D, B or MS (default: the data's spacing)")
    add("--model", metavar="M", help=MODEL_HELP)
    add_model_flags(parser)
    add("--quantiles", nargs="+", type=_levels, metavar="LEVEL", help="the levels to report (default: 0.1 0.5 0.9)")
    add("--mean", action="store_true", help="add the mean, which unlike the median can be added up")
    add("--sum-over", metavar="DURATION", help="a row for each period's total, as '1 week' or 7")
    add("--exceed", nargs="+", action="extend", type=float, metavar="X", help="add the chance of a value above X")
    add("--explain", action="store_true", help="add the level, cycles and effects that add up to the forecast")


def forecast_options(args: argparse.Namespace, default_levels: Sequence[float]) -> ForecastOptions:
    """But for the past covariates, which are known only once the file is read."""
    from afa_hf.data.quantities.kinds import Declared
    from afa_hf.data.reading.missing import CodeRules
    from afa_hf.pipeline.options import ForecastOptions

    return ForecastOptions(
        horizon=args.horizon,
        levels=[level for group in args.quantiles or [default_levels] for level in group],
        season=args.season,
        freq=args.freq,
        declared=Declared(args.kind, args.lower_bound, args.upper_bound),
        codes=CodeRules(args.keep_value),
        mean=args.mean,
        sum_over=args.sum_over,
        holidays=args.holidays,
        clean=args.clean,
        exceed=args.exceed,
        explain=args.explain,
    )


def _levels(text: str) -> list[float]:
    try:
        levels = [float(level) for level in text.split(",") if level]
    except ValueError:
        levels = []
    if not levels or not all(0 < level < 1 for level in levels):
        raise argparse.ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.9")
    return levels

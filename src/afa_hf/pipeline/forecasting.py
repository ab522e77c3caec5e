"""A forecast in three steps: plan what to ask, send it along the path, and label the answers.

Shapes: H times, or periods if they are summed; C targets, Q quantile levels.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.limits import MAX_FORECAST_ROWS, check_limit
from afa_hf.data.notes import first_few, warn
from afa_hf.data.panel import Panel, read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.results import Forecast, result_table
from afa_hf.data.series import Group, Series, check_horizon
from afa_hf.data.series_notes import report_panel
from afa_hf.data.time.durations import Duration, parse_duration
from afa_hf.errors import InputError, NoResultError
from afa_hf.pipeline.chances import chances, samples
from afa_hf.pipeline.covariate_checks import missing_futures, trained_covariates
from afa_hf.pipeline.explanations import explain, with_same_parts
from afa_hf.pipeline.future_times import (
    Futures,
    asked_futures,
    next_steps,
    period_length,
    period_starts,
    warn_about_closed_days,
)
from afa_hf.pipeline.options import ForecastOptions, check_forecaster
from afa_hf.pipeline.path import answer_requests
from afa_hf.pipeline.runners.batching import BATCH_SIZE
from afa_hf.pipeline.runners.denoiser import expect_readings
from afa_hf.pipeline.runners.forecaster import run_forecaster, run_with_effects
from afa_hf.transforms.base import Context, Request
from afa_hf.transforms.covariates.holiday_calendar import warn_about_calendar
from afa_hf.transforms.distributions import Distribution, Draws

MAX_STEPS_BEHIND = 3  # a series whose last reading is no later than this is only late


@dataclass(frozen=True, eq=False)
class ForecastPlan:
    """The groups to forecast, each with its instants."""

    panel: Panel
    futures: Futures
    deferred_errors: tuple[str, ...] = ()  # in a part of a table: errors, if every other part has them too

    @property
    def columns(self) -> Columns:
        return self.panel.columns


class Answer(NamedTuple):
    """For one group, at the levels asked for and then the median if they lack it. NaN for an empty target."""

    quantiles: np.ndarray  # (H, C, Q)
    mean: np.ndarray | None = None  # (H, C)
    covariate_shares: np.ndarray | None = None  # (H, C), see `Forecast`
    set_aside: Sequence[np.ndarray | None] = ()  # for each target, see `Forecast`
    extras: Sequence[dict[str, Any]] = ()  # for each target, any chances, parts and samples of its `Forecast`


@dataclass(frozen=True, eq=False)
class ForecastResult:
    """The forecasts for one table: what its result and its plots are made from."""

    plan: ForecastPlan
    forecasts: list[Forecast]

    def to_frame(self, time_name: str | None = None) -> pd.DataFrame:
        return result_table(self.plan.panel, self.forecasts, time_name)


def forecast_table(
    model: Any, table: pd.DataFrame, columns: Columns, future: pd.DataFrame | None, options: ForecastOptions
) -> ForecastResult:
    """The three steps, without the Transformers class through which `AFAPipeline` takes them."""
    check_forecaster(model, options.levels)
    plan = plan_forecast(model.config, table, columns, future, options)
    return label_forecasts(plan, run_forecast(model, plan.futures, options), options)


def plan_forecast(
    config: Any, table: pd.DataFrame, columns: Columns, future: pd.DataFrame | None, options: ForecastOptions
) -> ForecastPlan:
    """Plan forecasts at the times in `future`, or else for the horizon after each group's last reading."""
    panel = read_for_forecaster(config, table, columns, options, future)
    groups = _with_readings(panel)
    if options.freq is not None and columns.aggregation is None and future is None:
        _warn_about_coarse_steps(groups)
    if period := options.period:
        check_period(groups, period)
    horizon = None if options.horizon is None else parse_duration(options.horizon, "horizon")
    if panel.asked is None:
        futures = next_steps(
            groups,
            horizon or Duration(float(config.prediction_length), "steps"),
            period,
            bool(horizon),
            options.holidays,
        )
    else:
        futures = asked_futures(groups, panel.asked, horizon)
    errors = tuple(missing_futures(futures, is_read_by_model=config.num_past_covariates > 0))
    if errors and not options.codes.is_part:
        raise InputError(errors[0])
    _warn_about_weak_histories(futures)
    if panel.asked is None:
        _warn_about_early_ends(futures)
    elif options.holidays:
        warn_about_closed_days(futures, options.holidays)
    return ForecastPlan(panel, futures, errors)


def run_forecast(model: Any, futures: Futures, options: ForecastOptions, batch_size: int = BATCH_SIZE) -> list[Answer]:
    """An answer for each group, in the units of its readings and within its bounds."""
    if options.holidays is not None:
        warn_about_calendar(options.holidays, [*futures.values(), *(group.targets[0].instants for group in futures)])
    draws = None if options.num_samples is None else Draws(options.num_samples, options.seed)
    if draws:
        rows = draws.paths * sum(len(group.targets) * len(instants) for group, instants in futures.items())
        check_limit(rows, MAX_FORECAST_ROWS, "sampled values", "Ask for fewer samples, or fewer series at a time.")
    runner = partial(run_forecaster, model, batch_size=batch_size, draws=draws)
    reads_covariates = model.config.num_past_covariates > 0
    # What looks like a spike in one series may be explained by the others that such a model reads.
    reads_others = reads_covariates or model.config.channel_mixing
    clean = False if options.clean is None and reads_others else options.clean
    context = Context(
        runner, not reads_covariates, options.holidays, expect_readings, clean, model.config.channel_mixing
    )
    requests = [
        Request(target, group, target.profile.clock.read(instants))
        for group, instants in futures.items()
        for target in group.targets
    ]
    if options.explain and reads_covariates:
        runner = partial(run_with_effects, model, batch_size=batch_size)
    distributions, answers = answer_requests(requests, runner, context), []
    for group, instants in futures.items():
        starts = None if options.period is None else period_starts(group, instants, options.period)
        own = [next(distributions) for _ in group.targets]
        summaries = (_summarise(*pair, instants, options, starts) for pair in zip(own, group.targets, strict=True))
        *arrays, extras = zip(*summaries, strict=True)
        quantiles, mean, shares = map(_stack, arrays)
        answers.append(Answer(quantiles, mean, shares, [one.set_aside for one in own], extras))
    next(distributions, None)  # the transforms report when the path ends
    return answers


def label_forecasts(plan: ForecastPlan, answers: Sequence[Answer], options: ForecastOptions) -> ForecastResult:
    return ForecastResult(plan, label_answers(plan.futures, answers, options))


def label_answers(futures: Futures, answers: Sequence[Answer], options: ForecastOptions) -> list[Forecast]:
    """A forecast for each target that has readings."""
    levels, median, forecasts = tuple(options.levels), _with_median(options.levels).index(0.5), []
    for (group, instants), answer in zip(futures.items(), answers, strict=True):
        period = None if options.period is None else period_length(group, options.period)
        instants = instants if options.period is None else instants[period_starts(group, instants, options.period)]
        for channel, series in enumerate(group.targets):
            if not series.has_readings:
                continue
            values = answer.quantiles[:, channel]
            if not np.isfinite(values).all():
                cure = "Check the size of its values, and the checkpoint's weights."
                raise FloatingPointError(f"The forecast of {series.label} is not finite. {cure}")
            mean, share = (None if x is None else x[:, channel] for x in (answer.mean, answer.covariate_shares))
            asked, set_aside = values[:, : len(levels)], answer.set_aside[channel] if answer.set_aside else None
            extras = answer.extras[channel] if answer.extras else {}
            forecasts.append(
                Forecast(series, instants, values[:, median], levels, asked, mean, period, share, set_aside, **extras)
            )
    if options.explain:
        parts = with_same_parts([forecast.parts for forecast in forecasts])
        forecasts = [replace(forecast, parts=own) for forecast, own in zip(forecasts, parts, strict=True)]
    return forecasts


def profile_options(config: Any, options: ForecastOptions) -> ProfileOptions:
    """The user's season comes before the checkpoint's."""
    trained = {config.time_unit: config.season_length} if config.time_unit else {}
    return ProfileOptions(options.season, options.freq, options.declared, trained, config.channel_mixing)


def read_for_forecaster(
    config: Any, table: pd.DataFrame, columns: Columns, options: ForecastOptions, future: pd.DataFrame | None = None
) -> Panel:
    """A model that was trained with covariates sets their order and their roles."""
    columns.check_aggregation()
    past, is_trained = options.past_covariates, config.num_past_covariates > 0
    if is_trained:
        columns = replace(columns, covariates=trained_covariates(config, table, columns))
        past = columns.covariates[config.num_future_covariates :]
    profiling = profile_options(config, options)
    panel = read_panel(
        table, columns, profiling, options.codes, times=future, past_covariates=past, categories=not is_trained
    )
    report_panel(panel)
    return panel


def _with_median(levels: Sequence[float]) -> list[float]:
    return list(levels) if 0.5 in levels else [*levels, 0.5]


def _summarise(
    forecast: Distribution, series: Series, instants: np.ndarray, options: ForecastOptions, starts: np.ndarray | None
) -> tuple:
    """One target's part of an `Answer`. `starts` numbers the first time of each period to sum over."""
    levels, totals, extras = _with_median(options.levels), None, dict[str, Any]()
    if starts is None:
        quantiles, mean = forecast.quantiles(levels), forecast.mean() if options.mean else None
    else:
        totals, means = forecast.period_totals(starts)
        quantiles, mean = np.quantile(totals, levels, axis=1).T, means if options.mean else None
    if options.limits and series.has_readings:
        extras["chances"] = chances(forecast, series, options.limits, totals)
    if options.explain and series.has_readings:
        times = series.profile.clock.read(instants)
        extras["parts"] = explain(forecast, series, times, starts, quantiles[:, levels.index(0.5)])
    if options.num_samples and series.has_readings:
        extras["samples"] = samples(forecast, series, options.num_samples, totals)
    return quantiles, mean, forecast.covariate_share if starts is None else None, extras


def _stack(parts: Sequence[np.ndarray | None]) -> Any:
    like = next((part for part in parts if part is not None), None)
    return None if like is None else np.stack([np.zeros_like(like) if part is None else part for part in parts], 1)


def _with_readings(panel: Panel) -> list[Group]:
    empty = [series.label for series in panel.targets if not series.has_readings]
    groups = [group for group in panel.groups if group.has_readings]
    warning = f"No observations, and so no forecast, of {first_few(empty)}."
    if not groups:
        raise NoResultError(f"There is nothing to forecast from: no observations of {first_few(empty)}.", warning)
    if empty:
        warn(warning)
    return groups


def check_period(groups: Sequence[Group], period: Duration) -> None:
    for group in groups:
        check_horizon(period_length(group, period) / group.spacing)
        if close := [series for series in group.targets if series.profile.quantity.rival]:
            kinds = sorted([close[0].profile.quantity.kind, str(close[0].profile.quantity.rival)])
            raise InputError(
                f"The history of {close[0].label} does not show whether its kind is {' or '.join(kinds)}, and the sums "
                "depend on that. Pass --kind level to add up its readings"
                + (", or --kind total for how much it rises" if TOTAL in kinds else "")
                + " (in Python, kind=)."
            )
        if angles := [series.label for series in group.targets if series.profile.quantity.kind == ANGLE]:
            raise InputError(f"{angles[0]} is an angle, which has no total. Leave it out, or pass --kind level.")


def _warn_about_early_ends(futures: Futures) -> None:
    """A series whose whole forecast lies in the others' past. Plain numbers may each count from their own start."""
    ends = np.sort(np.concatenate([group.last_instant for group in futures]))
    usual = ends[len(ends) // 2 :][:1]
    early = [group for group, future in futures.items() if ends.dtype.kind == "M" and future[-1] <= usual[0]]
    behind = ((group, np.ptp(group.clock.read(np.append(group.last_instant, usual)))) for group in early)
    if labels := [group.label for group, lag in behind if lag > MAX_STEPS_BEHIND * group.spacing]:
        warn(
            "The readings end long before the rest of the table, so the forecast covers other dates: "
            f"{first_few(labels)}. Check that no rows are missing."
        )


def _warn_about_coarse_steps(groups: Sequence[Group]) -> None:
    if coarse := [
        one.profile for group in groups for one in group.targets if group.spacing > 1.9 * one.profile.reading_step
    ]:
        step, own = (coarse[0].clock.describe(length) for length in (coarse[0].spacing, coarse[0].reading_step))
        warn(
            f"The readings are {own} apart, so each forecast is of a single reading, not of a whole step of {step}. "
            "For totals or means, pass --aggregate (in Python, aggregate=)."
        )


def _warn_about_weak_histories(futures: Futures) -> None:
    weak = defaultdict(list)
    for group, future in futures.items():
        for series in (target.observed() for target in group.targets if target.has_readings):
            times, values, label = series.times, series.values, series.label
            if values[-1] == values[0] and (values == values[0]).all():
                weak["A single or constant value gives bands of no width, which is no sign of certainty"].append(label)
            if future[0] <= series.instants[-1]:
                weak["Times up to the last observation are forecast from earlier readings, not fitted"].append(label)
            if len(times) > 10 and times[-1] - times[-2] > 10 * (times[-2] - times[0]) > 0:
                weak["The forecast starts from a lone reading long after the rest; check its time"].append(label)
    for warning, labels in weak.items():
        warn(f"{warning}: {first_few(labels)}.")

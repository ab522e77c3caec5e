"""Decide what to ask the model: which series, at which times, with which known covariates.

Shapes: H horizon, K covariates known in the future.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column, match_column
from afa_hf.data.limits import LAST_YEAR, MAX_FORECAST_ROWS, MAX_HORIZON, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.quantities.kinds import ANGLE, UNDECLARED, Declared
from afa_hf.data.rows import group_rows, read_instants, read_numbers
from afa_hf.data.series import Series, check_horizon, count_steps, split_series
from afa_hf.data.time.clocks import from_wall
from afa_hf.data.time.durations import YEAR, Duration, DurationLike, parse_duration
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.pipeline.periods import period_length, period_starts, whole_periods

if TYPE_CHECKING:
    from afa_hf.model import AFAConfig


@dataclass(frozen=True, eq=False)
class Request:
    """One series and the times, on its clock, at which to forecast it."""

    series: Series
    future_times: np.ndarray  # (H,)
    future_covariates: np.ndarray | None = None  # (H, K)


@dataclass(frozen=True, eq=False)
class ForecastPlan:
    """The requests for one table, and what is needed to label their answers."""

    columns: Columns
    id_dtype: object
    requests: list[Request]
    future_instants: list[np.ndarray]  # each (H,)
    period: Duration | None = None  # to sum over
    period_starts: list[np.ndarray] | None = None  # for each request, the index of each period's first time


@dataclass(frozen=True, eq=False)
class _Future:
    instants: np.ndarray  # (H,), sorted
    covariates: np.ndarray  # (H, K)


def prepare_series(
    config: AFAConfig | TableSettings,
    df: pd.DataFrame,
    columns: Columns,
    *,
    season: DurationLike | None = None,
    freq: DurationLike | None = None,
    declared: Declared = UNDECLARED,
) -> list[Series]:
    """`split_series`, with the checkpoint's season unless one is given, and with its covariates in its order."""
    columns = replace(columns, covariates=_model_covariates(config, df, columns))
    trained = {config.time_unit: config.season_length} if config.time_unit else None
    return split_series(df, columns, season=season, freq=freq, default_seasons=trained, declared=declared)


def plan_forecast(
    config: AFAConfig | TableSettings,
    df: pd.DataFrame,
    columns: Columns,
    future_df: pd.DataFrame | None = None,
    *,
    horizon: DurationLike | None = None,
    season: DurationLike | None = None,
    freq: DurationLike | None = None,
    declared: Declared = UNDECLARED,
    sum_over: DurationLike | None = None,
) -> ForecastPlan:
    """Plan forecasts at the times of `future_df`, or else for `horizon` after each series' last observation."""
    is_horizon_given = horizon is not None
    if horizon is None and future_df is None:
        horizon = config.prediction_length
    duration = None if horizon is None else parse_duration(horizon, "horizon")
    found = _with_observations(prepare_series(config, df, columns, season=season, freq=freq, declared=declared))
    period = None if sum_over is None else _period_to_sum(found, sum_over)
    known = found[0].covariate_names[: config.num_future_covariates]
    steps = {series.id: count_steps(series, duration) for series in found} if duration else {}

    if future_df is None:
        _check_size(sum(steps.values()), columns)
        futures = {series.id: _future_after(series, steps[series.id], len(known), period) for series in found}
        if period and is_horizon_given:
            _warn_about_part_periods(found, steps, futures, period)
    else:
        futures = _read_futures(future_df, columns, found, known)
        futures = {id: _first_rows(future, steps.get(id), id) for id, future in futures.items()}
        _check_size(sum(len(future.instants) for future in futures.values()), columns)

    requests = [_request(series, futures[series.id]) for series in found if series.id in futures]
    _check_known_covariates(requests, known)
    id_dtype = None if columns.id is None else df[columns.id].dtype
    instants = [futures[request.series.id].instants for request in requests]
    starts = None
    if period is not None:
        starts = [period_starts(request.series, own, period) for request, own in zip(requests, instants, strict=True)]
    plan = ForecastPlan(columns, id_dtype, requests, instants, period, starts)
    _warn_about_weak_histories(plan)
    return plan


def _model_covariates(config: AFAConfig | TableSettings, df: pd.DataFrame, columns: Columns) -> tuple[str, ...]:
    given = list(columns.covariates)
    if given and not config.num_past_covariates:
        raise InputError(
            f"This model takes no covariates, so it cannot use {given}. "
            "Leave them out, or train a model that does with `afa train --covariates`."
        )
    if not config.covariate_names:
        if len(given) != config.num_past_covariates:
            raise InputError(f"This model takes {config.num_past_covariates} covariates. Name them, in its order.")
        return columns.covariates
    try:
        needed = tuple(match_column(df, name) for name in config.covariate_names)
    except InputError as error:
        raise InputError(f"This model needs the covariates {config.covariate_names}. {error}") from None
    if unknown := [name for name in given if name not in needed]:
        raise InputError(
            f"This model takes the covariates {config.covariate_names}, so it cannot use {unknown}. "
            "Leave them out, or train a model that does with `afa train --covariates`."
        )
    return needed


def _with_observations(found: list[Series]) -> list[Series]:
    targets = range(len(found[0].target_names))
    names = [series.label(target) for series in found for target in targets if not series.has_values(target)]
    kept = [series for series in found if any(map(series.has_values, targets))]
    if not kept:
        raise InputError(f"There is nothing to forecast from: no observations of {first_few(names)}.")
    if names:
        warn(f"No observations, and so no forecast, of {first_few(names)}.")
    return kept


def _period_to_sum(found: list[Series], sum_over: DurationLike) -> Duration:
    period = parse_duration(sum_over, "period to sum over")
    for series in found:
        check_horizon(period_length(series, period) / series.spacing)
        if angles := [target for target, quantity in enumerate(series.quantities) if quantity.kind == ANGLE]:
            raise InputError(
                f"{series.label(angles[0])} is an angle, which has no total. Leave it out, or pass --kind level."
            )
    return period


def _warn_about_part_periods(
    found: list[Series], steps: dict[Hashable, int], futures: dict[Hashable, _Future], period: Duration
) -> None:
    for series in found:
        asked, given = steps[series.id], len(futures[series.id].instants)
        if abs(asked - given) > 0.1 * period_length(series, period) / series.spacing:
            warn(f"Only whole periods are summed: the horizon is {given:,} steps, not {asked:,}{in_series(series.id)}.")
            return


def _check_size(times: int, columns: Columns) -> None:
    cure = "Ask for a shorter horizon, or for fewer series at a time."
    check_limit(times * len(columns.targets), MAX_FORECAST_ROWS, "rows of forecast", cure)


def _future_after(series: Series, steps: int, num_known: int, period: Duration | None) -> _Future:
    last = series.last_instant
    if last.dtype.kind == "M":
        year = pd.Timestamp(last[0]).year + steps * series.spacing / series.clock.from_seconds(YEAR)
        if year >= LAST_YEAR - 1:
            raise InputError(f"The horizon reaches the year {year:.0f}{in_series(series.id)}. Ask for a shorter one.")
    instants = whole_periods(series, steps, period) if period else series.clock.following(last, series.spacing, steps)
    return _Future(instants, np.full((len(instants), num_known), np.nan))


def _first_rows(future: _Future, steps: int | None, id: Hashable) -> _Future:
    if steps is not None and steps > len(future.instants):
        raise InputError(
            f"The horizon is {steps:,} steps, but only {len(future.instants):,} future times are given"
            f"{in_series(id)}. Leave the horizon out to forecast just those."
        )
    return _Future(future.instants[:steps], future.covariates[:steps])


def _find_column(df: pd.DataFrame, name: str | None) -> str | None:
    try:
        return None if name is None else match_column(df, name)
    except InputError:
        return None


def _read_futures(
    future_df: pd.DataFrame, columns: Columns, found: list[Series], known: Sequence[str]
) -> dict[Hashable, _Future]:
    """The future of each series that `future_df` names. If it has no id column, all series share its rows."""
    id_column = _find_column(future_df, columns.id)
    time_column = _find_column(future_df, columns.time) or find_time_column(future_df, None)
    instants = _in_zone_of_history(*read_instants(future_df[time_column]), found[0])
    order, groups = group_rows(None if id_column is None else future_df[id_column], instants)
    if not len(order):
        raise InputError("The table of future times has none. Give it a row for each time to forecast.")
    covariates = np.full((len(order), len(known)), np.nan)
    for position, name in enumerate(known):
        if column := _find_column(future_df, name):
            covariates[:, position] = read_numbers(future_df, [column])[order, 0]
    used = {id_column, time_column, *(_find_column(future_df, name) for name in (*known, *columns.targets))}
    if unused := [repr(name) for name in future_df.columns if name not in used]:
        note(f"The model has no use for the future values of {first_few(unused)}.")

    # Ids are compared as text, because one file may hold 7 where the other holds "7".
    given = {
        str(id): _Future(instants[order[rows]], covariates[rows]) for id, rows in groups.items() if len(order[rows])
    }
    if id_column is None:
        return {series.id: given["None"] for series in found}
    futures = {series.id: given.pop(str(series.id)) for series in found if str(series.id) in given}
    if not futures:
        raise InputError(f"No series with observations has any of the future times' ids: {first_few(list(given))}.")
    if given:
        warn(f"No history, and so no forecast, for series {first_few(list(given))}.")
    if len(futures) < len(found):
        left_out = [repr(series.id) for series in found if series.id not in futures]
        warn(f"No future times, and so no forecast, for series {first_few(left_out)}.")
    return futures


def _in_zone_of_history(instants: np.ndarray, zone: tzinfo | None, series: Series) -> np.ndarray:
    if (instants.dtype.kind == "M") != (series.instants.dtype.kind == "M"):
        raise InputError("The history's times and the future times must both be dates, or both be plain numbers.")
    if zone is not None and series.clock.zone is None:
        raise InputError("The future times have a time zone but the history has none. Give it one with --timezone.")
    return from_wall(instants, series.clock.zone) if zone is None else instants


def _request(series: Series, future: _Future) -> Request:
    check_dates(future.instants[-1:], in_series(series.id))
    times = series.clock.read(future.instants)
    reach = (times[-1] - series.times[-1]) / series.spacing
    cure = f"Check the last future time{in_series(series.id)}."
    check_limit(reach - 1, MAX_HORIZON, "steps of horizon", cure)
    if not future.covariates.size:
        return Request(series, times)
    # Whatever the future's own table does not say, the history's rows for the same instants may.
    covariates = future.covariates.copy()
    for wanted, recorded in zip(covariates.T, series.covariates.T, strict=False):
        lookup = pd.Series(recorded, series.instants).dropna()
        lookup = lookup[~lookup.index.duplicated(keep="last")].reindex(future.instants)
        np.copyto(wanted, lookup.to_numpy(), where=np.isnan(wanted))
    return Request(series, times, covariates)


def _check_known_covariates(requests: list[Request], known: Sequence[str]) -> None:
    given = [request.future_covariates for request in requests if request.future_covariates is not None]
    for position, name in enumerate(known):
        missing = np.isnan(np.concatenate([covariates[:, position] for covariates in given]))
        if missing.all():
            raise InputError(
                f"This model needs the future values of {name!r}. Give them beside the times to forecast (--at, or "
                "future_df), or in rows with an empty target at the end of the table."
            )
        if missing.any():
            warn(f"{name!r} is unknown at {missing.sum():,} of {len(missing):,} future times, and is ignored there.")


def _warn_about_weak_histories(plan: ForecastPlan) -> None:
    doubts = defaultdict(list)
    for request, future_instants in zip(plan.requests, plan.future_instants, strict=True):
        series = request.series
        for target, rows in enumerate(series.target_rows):
            times, values = series.times[rows], series.values[rows, target]
            if not len(times):
                continue
            name = series.label(target)
            if values[-1] == values[0] and (values == values[0]).all():
                doubts["A single or constant value gives bands of no width, which is no sign of certainty"].append(name)
            if future_instants[0] <= series.instants[rows].max():
                doubts["Times up to the last observation are forecast from earlier readings, not fitted"].append(name)
            if len(times) > 10 and times[-1] - times[-2] > 10 * (times[-2] - times[0]) > 0:
                doubts["The forecast starts from a lone reading long after the rest; check its time"].append(name)
    for doubt, names in doubts.items():
        warn(f"{doubt}: {first_few(names)}.")

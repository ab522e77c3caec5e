"""Decide what to ask the model: which series, at which times, with which known covariates.

Shapes: H horizon, K covariates known in the future.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, match_column
from afa_hf.data.limits import MAX_FORECAST_ROWS, MAX_HORIZON, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, warn
from afa_hf.data.quantities.kinds import ANGLE, UNDECLARED, Declared
from afa_hf.data.reading.missing import IS_PART
from afa_hf.data.series import Series, check_horizon, count_steps, split_series
from afa_hf.data.time.durations import Duration, DurationLike, parse_duration
from afa_hf.errors import InputError, NoResultError
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.pipeline.covariate_tables import CovariateRoles, CovariateTable, check_known_ahead
from afa_hf.pipeline.future_times import Future, FutureTable, first_rows, future_after, read_futures
from afa_hf.pipeline.periods import period_length, period_starts
from afa_hf.transforms.covariates.records import Covariate

if TYPE_CHECKING:
    from afa_hf.model import AFAConfig


@dataclass(frozen=True, eq=False)
class Request:
    """One series and the times, on its clock, at which to forecast it."""

    series: Series
    future_times: np.ndarray  # (H,)
    future_covariates: np.ndarray | None = None  # (H, K) those that the model was trained with
    covariate_records: tuple[Covariate, ...] = ()  # those to learn from the series' own history


@dataclass(frozen=True, eq=False)
class ForecastPlan:
    """The requests for one table, and what is needed to label their answers."""

    columns: Columns
    id_dtype: object
    requests: list[Request]
    future_instants: list[np.ndarray]  # each (H,)
    period: Duration | None = None  # to sum over
    period_starts: list[np.ndarray] | None = None  # for each request, the index of each period's first time
    objections: tuple[str, ...] = ()  # in a part of a table: errors, if every other part has them too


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
    past_covariates: Sequence[str] = (),
    holidays: str | None = None,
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

    roles = covariate_roles(config, columns, past_covariates, holidays)
    future = None if future_df is None else FutureTable(future_df, columns, found[0])
    if future is None:
        _check_size(sum(steps.values()), columns)
        futures = {series.id: future_after(series, steps[series.id], len(known), period) for series in found}
        if period and is_horizon_given:
            _warn_about_part_periods(found, steps, futures, period)
    else:
        futures = read_futures(future, columns, found, known, roles.known)
        futures = {id: first_rows(future, steps.get(id), id) for id, future in futures.items()}
        _check_size(sum(len(future.instants) for future in futures.values()), columns)

    found, covariates = [series for series in found if series.id in futures], CovariateTable(df, columns, roles, future)
    instants = [futures[series.id].instants for series in found]
    requests = [_request(series, futures[series.id], covariates) for series in found]
    objections: list[str] = []
    refuse = objections.append if df.attrs.get(IS_PART) else _refuse
    _check_known_covariates(requests, known, refuse)
    records = [request.covariate_records for request in requests]
    check_known_ahead(roles.known, records, found, [own[-1] for own in instants], refuse)
    id_dtype = None if columns.id is None else df[columns.id].dtype
    starts = None
    if period is not None:
        starts = [period_starts(request.series, own, period) for request, own in zip(requests, instants, strict=True)]
    plan = ForecastPlan(columns, id_dtype, requests, instants, period, starts, tuple(objections))
    _warn_about_weak_histories(plan)
    return plan


def covariate_roles(
    config: AFAConfig | TableSettings, columns: Columns, past: Sequence[str], holidays: str | None
) -> CovariateRoles:
    """A model that was trained with covariates reads them itself. For any other, they are learned from the history."""
    names = () if config.num_past_covariates else columns.covariates
    return CovariateRoles(
        tuple(name for name in names if name not in past), tuple(name for name in names if name in past), holidays
    )


def _model_covariates(config: AFAConfig | TableSettings, df: pd.DataFrame, columns: Columns) -> tuple[str, ...]:
    given = list(columns.covariates)
    if not config.num_past_covariates:
        return ()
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
    warning = f"No observations, and so no forecast, of {first_few(names)}."
    if not kept:
        raise NoResultError(f"There is nothing to forecast from: no observations of {first_few(names)}.", warning)
    if names:
        warn(warning)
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
    found: list[Series], steps: dict[Hashable, int], futures: dict[Hashable, Future], period: Duration
) -> None:
    for series in found:
        asked, given = steps[series.id], len(futures[series.id].instants)
        if abs(asked - given) > 0.1 * period_length(series, period) / series.spacing:
            warn(f"Only whole periods are summed: the horizon is {given:,} steps, not {asked:,}{in_series(series.id)}.")
            return


def _check_size(times: int, columns: Columns) -> None:
    cure = "Ask for a shorter horizon, or for fewer series at a time."
    check_limit(times * len(columns.targets), MAX_FORECAST_ROWS, "rows of forecast", cure)


def _request(series: Series, future: Future, table: CovariateTable) -> Request:
    check_dates(future.instants[-1:], in_series(series.id))
    times = series.clock.read(future.instants)
    reach = (times[-1] - series.times[-1]) / series.spacing
    cure = f"Check the last future time{in_series(series.id)}."
    check_limit(reach - 1, MAX_HORIZON, "steps of horizon", cure)
    records = table.records(series, future.instants[-1])
    if not future.covariates.size:
        return Request(series, times, None, records)
    # Whatever the future's own table does not say, the history's rows for the same instants may.
    covariates = future.covariates.copy()
    for wanted, recorded in zip(covariates.T, series.covariates.T, strict=False):
        lookup = pd.Series(recorded, series.instants).dropna()
        lookup = lookup[~lookup.index.duplicated(keep="last")].reindex(future.instants)
        np.copyto(wanted, lookup.to_numpy(), where=np.isnan(wanted))
    return Request(series, times, covariates, records)


def _refuse(message: str) -> None:
    raise InputError(message)


def _check_known_covariates(requests: list[Request], known: Sequence[str], refuse: Callable[[str], None]) -> None:
    given = [request.future_covariates for request in requests if request.future_covariates is not None]
    for position, name in enumerate(known):
        missing = np.isnan(np.concatenate([covariates[:, position] for covariates in given]))
        if missing.all():
            refuse(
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

"""Rolling-origin backtests on the later readings of each series. Shapes: H horizon, C targets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import choose_columns, given_names, with_aggregation, with_past_covariates
from afa_hf.data.layouts import TARGET, TIME, as_table
from afa_hf.data.notes import note, warn
from afa_hf.data.panel import Panel
from afa_hf.data.quantities.angles import nearest_turn, unwrap
from afa_hf.data.quantities.kinds import ANGLE, TOTAL, Declared, Kinds, Limits
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.reading.missing import CodeRules, Codes
from afa_hf.data.results import Forecast, result_table
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import DurationLike, count_of
from afa_hf.errors import InputError
from afa_hf.evaluation.trials import Trial, TrialPlanner
from afa_hf.metrics.baselines import naive, seasonal_errors, seasonal_naive
from afa_hf.metrics.scores import DECILES, summarise
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.forecasting import read_for_forecaster, run_forecast
from afa_hf.pipeline.options import ForecastOptions, check_model_levels

DEFAULT_ORIGINS = 20


def backtest(
    model: AFAPipeline | AFAForTimeSeriesPrediction | str | Path,
    df: Any,
    *,
    prediction_length: DurationLike | None = None,
    origins: int = DEFAULT_ORIGINS,
    season: DurationLike | None = None,
    kind: Kinds = None,
    lower_bound: Limits = None,
    upper_bound: Limits = None,
    id_column: str | None = None,
    timestamp_column: str = TIME,
    target: str | Sequence[str] = TARGET,
    covariates: str | Sequence[str] | None = None,
    past_covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    drift: bool = False,
    return_forecasts: bool = False,
    keep_values: Codes = (),
    clean: bool | None = None,
    freq: DurationLike | None = None,
    aggregate: str | None = None,
) -> pd.DataFrame:
    """Score `model` beside the naive rules, from up to `origins` origins in the latest 40% of each series.

    Each forecast is what `predict_df` gives for the table cut off at its origin. Only observed readings are scored,
    and none that the checkpoint records as trained on.

    Args:
        model: a pipeline, a forecaster, or a checkpoint's name, folder or Hub id.
        df, prediction_length, season, id_column, timestamp_column, target, covariates: as in `predict_df`.
        kind, lower_bound, upper_bound, past_covariates, holidays, keep_values: likewise. Where covariates are learned
            from the history, the same model is also scored without them.
        freq, aggregate: likewise.
        clean: likewise. Each history is cleaned on its own, and the readings that are scored are left as they are.
        drift: also score "naive_with_drift", which keeps to the recent trend. It is the fair rule for a running total.
        return_forecasts: return the model's forecasts in place of the scores.

    Returns:
        A row for each "target_name" and "method", with "mae", "mse", "smape", "mase", "weighted_quantile_loss",
        "coverage_80" and the number of "readings" scored. Or, of the forecasts: the id column if any, "origin", the
        timestamp column, "target_name", "observed", "predictions" and the deciles "0.1" to "0.9".
    """
    pipeline = _as_pipeline(model)
    config = pipeline.model.config
    check_model_levels(config.quantile_levels, DECILES)
    table, id_column = as_table(df, id_column, freq, target)
    covariates, past = with_past_covariates(table, covariates, past_covariates)
    options = ForecastOptions(
        horizon=prediction_length,
        season=season,
        freq=freq,
        declared=Declared(kind, lower_bound, upper_bound),
        codes=CodeRules(keep_values),
        past_covariates=past,
        holidays=holidays,
        clean=clean,
    )
    planner = TrialPlanner(config, origins, options)
    names = given_names(table, id_column, timestamp_column, target) | {"covariates": covariates}
    names |= {"trained_targets": config.target_names, "trained_covariates": config.covariate_names}
    table, names = with_aggregation(table, names, Aggregation.of(aggregate, freq))
    columns = choose_columns(table, **names)

    panel = read_for_forecaster(config, table, columns, options)
    by_series = [planner.plan(group) for group in panel.groups]
    trials = [trial for planned in by_series for trial in planned]
    _report_trials(planner, by_series)
    forecasts = forecast_trials(pipeline.model, trials, options)
    if return_forecasts:
        return _forecast_table(panel, trials, forecasts)
    if not drift and any(series.profile.quantity.kind == TOTAL for series in panel.targets):
        note("The naive rules expect a running total to stop rising. For a fair one, pass --drift (drift=True).")
    is_trained = config.num_past_covariates > 0
    if holidays is None and (is_trained or not columns.covariates):
        return score(trials, forecasts, drift=drift)
    bare = trials if is_trained else [replace(one, history=replace(one.history, covariates=())) for one in trials]
    return score(trials, forecasts, forecast_trials(pipeline.model, bare, replace(options, holidays=None)), drift)


def forecast_trials(model: Any, trials: Sequence[Trial], options: ForecastOptions) -> list[np.ndarray]:
    """The deciles (H, C, 9) for each trial."""
    futures = {trial.history: trial.instants for trial in trials}
    return [answer.quantiles for answer in run_forecast(model, futures, replace(options, levels=DECILES))]


def score(
    trials: Sequence[Trial],
    forecasts: Sequence[np.ndarray],
    without_covariates: Sequence[np.ndarray] = (),
    drift: bool = False,
) -> pd.DataFrame:
    """A row for each target and method, from the model's deciles (H, C, 9) for each trial."""
    collected = defaultdict(list)
    for index, (trial, forecast) in enumerate(zip(trials, forecasts, strict=True)):
        for channel, history in enumerate(trial.history.targets):
            times, values = _continuous_readings(history)
            if len(times) < 2:
                continue
            profile, future = history.profile, history.profile.clock.read(trial.instants)
            season, spacing = profile.seasonal_lag, profile.spacing
            last_value = naive(times, values, future, DECILES)
            seasonal = seasonal_naive(times, values, future, DECILES, season, spacing) if season else last_value
            scale = np.abs(seasonal_errors(times, values, season, spacing)).mean()
            methods = {"afa": forecast[:, channel]}
            methods |= {"afa_without_covariates": without_covariates[index][:, channel]} if without_covariates else {}
            methods |= {"naive": last_value, "seasonal_naive": seasonal}
            if drift:
                methods["naive_with_drift"] = _naive_with_drift(season, spacing, times, values, future)
            for method, deciles in methods.items():
                targets = trial.targets[:, channel]
                if profile.quantity.kind == ANGLE:  # 359 is 2 degrees from 1
                    medians = deciles[:, DECILES.index(0.5)]
                    deciles = deciles + np.nan_to_num(nearest_turn(medians, targets) - medians)[:, None]
                collected[history.name, method].append((deciles, targets, np.full(len(future), scale)))

    return pd.DataFrame(
        {"target_name": name, "method": method, **summarise(*map(np.concatenate, zip(*parts, strict=True)))}
        for (name, method), parts in collected.items()
    )


def _naive_with_drift(
    season: float | None, spacing: float, times: np.ndarray, values: np.ndarray, future: np.ndarray
) -> np.ndarray:
    """The seasonal naive rule around a line, whose slope is that of the latest whole seasons that cover the horizon."""
    cycle = season or spacing
    span = min(cycle * max(1, np.ceil((future[-1] - times[-1]) / cycle - 0.01)), times[-1] - times[0])
    rate = (values[-1] - np.interp(times[-1] - span, times, values)) / span if span > 0 else 0.0
    level = values - rate * (times - times[-1])
    if season:
        deciles = seasonal_naive(times, level, future, DECILES, season, spacing)
    else:
        deciles = naive(times, level, future, DECILES)
    return deciles + rate * (future - times[-1])[:, None]


def _continuous_readings(history: Series) -> tuple[np.ndarray, np.ndarray]:
    """A target's times and values, without the wraps and resets that would handicap the naive rules."""
    times, values = history.times[history.reading_rows], history.values[history.reading_rows]
    kind = history.profile.quantity.kind
    if kind == ANGLE and len(values):
        return times, unwrap(values)
    if kind == TOTAL and len(values):
        lost = lost_at_resets(times, values, find_faults(values))
        return times, values + lost - lost[-1]
    return times, values


def _report_trials(planner: TrialPlanner, by_series: Sequence[Sequence[Trial]]) -> None:
    count = sum(map(len, by_series))
    for reason, dropped in planner.dropped.items():
        warn(f"{dropped:,} of {count + planner.dropped.total():,} origins are left out, because {reason}.")
    if not count and len(planner.record.marks) and not planner.dropped:
        raise InputError(
            "There is nothing to score: no series has readings after two or more others that the model was not "
            "trained on. Add later readings, or train with a larger `holdout`."
        )
    if not count:
        raise InputError("There is nothing to score: no series has a reading within the horizon of two earlier ones.")
    if skipped := sum(not planned for planned in by_series):
        warn(f"{skipped:,} of {len(by_series):,} series have no readings to score, and are left out.")
    if planner.num_unrecorded:
        which = "the scores" if planner.num_unrecorded == count else f"{planner.num_unrecorded:,} of them"
        note(f"Scoring {count_of(count, 'forecast')}; {which} assume that these readings are new to the model.")
    else:
        note(f"Scoring {count_of(count, 'forecast')} of readings that the model was not trained on.")


def _as_pipeline(model: Any) -> AFAPipeline:
    if isinstance(model, str | Path):
        return AFAPipeline.from_pretrained(model)
    return model if isinstance(model, AFAPipeline) else AFAPipeline(model=model, device=model.device)


def _forecast_table(panel: Panel, trials: Sequence[Trial], forecasts: Sequence[np.ndarray]) -> pd.DataFrame:
    results, origins, observed = [], [], []
    for trial, forecast in zip(trials, forecasts, strict=True):
        for series, targets, deciles in zip(
            trial.history.targets, trial.targets.T, forecast.swapaxes(0, 1), strict=True
        ):
            rows = ~np.isnan(targets + deciles[:, 0])
            median = deciles[rows, DECILES.index(0.5)]
            results.append(Forecast(series, trial.instants[rows], median, tuple(DECILES), deciles[rows]))
            origins.append(trial.history.last_instant.repeat(rows.sum()))
            observed.append(targets[rows])
    table, time = result_table(panel, results), panel.columns.time
    if {"origin", "observed"} & set(table):
        raise InputError("The id or time column has a name that the forecasts need, such as 'origin'. Rename it.")
    table.insert(table.columns.get_loc(time), "origin", to_timestamps(np.concatenate(origins), results[0].series.zone))
    table.insert(table.columns.get_loc("predictions"), "observed", np.concatenate(observed))
    return table

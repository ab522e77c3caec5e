"""Rolling-origin backtests on the later readings of each series. Shapes: H horizon, C targets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.column_roles import with_past_covariates
from afa_hf.data.columns import Columns
from afa_hf.data.layouts import TARGET, TIME, as_table
from afa_hf.data.notes import note, warn
from afa_hf.data.quantities.angles import nearest_turn, unwrap
from afa_hf.data.quantities.kinds import ANGLE, TOTAL, Declared
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import DurationLike, count_of
from afa_hf.errors import InputError
from afa_hf.evaluation.trials import Trial, TrialPlanner
from afa_hf.metrics.baselines import naive, seasonal_errors, seasonal_naive
from afa_hf.metrics.scores import DECILES, summarise
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.covariate_tables import CovariateTable
from afa_hf.pipeline.options import check_model_levels
from afa_hf.pipeline.planning import covariate_roles, prepare_series
from afa_hf.pipeline.quantity_forecasts import forecast_quantities

DEFAULT_ORIGINS = 20


def backtest(
    model: AFAPipeline | AFAForTimeSeriesPrediction | str | Path,
    df: Any,
    *,
    prediction_length: DurationLike | None = None,
    origins: int = DEFAULT_ORIGINS,
    season: DurationLike | None = None,
    kind: str | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    id_column: str | None = None,
    timestamp_column: str = TIME,
    target: str | Sequence[str] = TARGET,
    covariates: str | Sequence[str] | None = None,
    past_covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    drift: bool = False,
    return_forecasts: bool = False,
) -> pd.DataFrame:
    """Score `model` beside the naive rules, from up to `origins` origins in the latest 40% of each series.

    Each forecast is what `predict_df` gives for the table cut off at its origin. Only observed readings are scored,
    and none that the checkpoint records as trained on.

    Args:
        model: a pipeline, a forecaster, or a checkpoint's name, folder or Hub id.
        df, prediction_length, season, id_column, timestamp_column, target, covariates: as in `predict_df`.
        kind, lower_bound, upper_bound, past_covariates, holidays: likewise. Where covariates are learned from the
            history, the same model is also scored without them.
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
    horizon = config.prediction_length if prediction_length is None else prediction_length
    declared = Declared(kind, lower_bound, upper_bound)
    planner = TrialPlanner(config, horizon, origins, season, declared)
    table, id_column = as_table(df, id_column)
    covariates, past = with_past_covariates(table, covariates, past_covariates)
    columns = pipeline.find_columns(table, id_column, timestamp_column, target, covariates)

    found = prepare_series(config, table, columns, season=season, declared=declared)
    learned = CovariateTable(table, columns, covariate_roles(config, columns, past, holidays))
    by_series = [planner.plan(one, learned.records(one, one.instants.max()) if len(one.times) else ()) for one in found]
    trials = [trial for planned in by_series for trial in planned]
    _report_trials(planner, by_series)
    forecasts = forecast_trials(pipeline.model, trials)
    if return_forecasts:
        return _forecast_table(trials, forecasts, columns)
    if not drift and any(quantity.kind == TOTAL for one in found for quantity in one.quantities):
        note("The naive rules expect a running total to stop rising. For a fair one, pass --drift (drift=True).")
    if not any(trial.request.covariate_records for trial in trials):
        return score(trials, forecasts, drift=drift)
    bare = [replace(trial, request=replace(trial.request, covariate_records=())) for trial in trials]
    return score(trials, forecasts, forecast_trials(pipeline.model, bare), drift)


def forecast_trials(model: AFAForTimeSeriesPrediction, trials: Sequence[Trial]) -> list[np.ndarray]:
    """The deciles (H, C, 9) for each trial."""
    return [answer.quantiles for answer in forecast_quantities(model, [trial.request for trial in trials], DECILES)]


def score(
    trials: Sequence[Trial],
    forecasts: Sequence[np.ndarray],
    without_covariates: Sequence[np.ndarray] = (),
    drift: bool = False,
) -> pd.DataFrame:
    """A row for each target and method, from the model's deciles (H, C, 9) for each trial."""
    collected = defaultdict(list)
    for index, (trial, forecast) in enumerate(zip(trials, forecasts, strict=True)):
        history, future = trial.request.series, trial.request.future_times
        for channel, name in enumerate(history.target_names):
            times, values = _continuous_readings(history, channel)
            if len(times) < 2:
                continue
            last_value = naive(times, values, future, DECILES)
            seasonal = last_value
            if history.season:
                seasonal = seasonal_naive(times, values, future, DECILES, history.season, history.spacing)
            scale = np.abs(seasonal_errors(times, values, history.season, history.spacing)).mean()
            methods = {"afa": forecast[:, channel]}
            methods |= {"afa_without_covariates": without_covariates[index][:, channel]} if without_covariates else {}
            methods |= {"naive": last_value, "seasonal_naive": seasonal}
            if drift:
                methods["naive_with_drift"] = _naive_with_drift(history, times, values, future)
            for method, deciles in methods.items():
                targets = trial.targets[:, channel]
                if history.quantity(channel).kind == ANGLE:  # 359 is 2 degrees from 1
                    medians = deciles[:, DECILES.index(0.5)]
                    deciles = deciles + np.nan_to_num(nearest_turn(medians, targets) - medians)[:, None]
                collected[name, method].append((deciles, targets, np.full(len(future), scale)))

    return pd.DataFrame(
        {"target_name": name, "method": method, **summarise(*map(np.concatenate, zip(*parts, strict=True)))}
        for (name, method), parts in collected.items()
    )


def _naive_with_drift(history: Series, times: np.ndarray, values: np.ndarray, future: np.ndarray) -> np.ndarray:
    """The seasonal naive rule around a line, whose slope is that of the latest whole seasons that cover the horizon."""
    cycle = history.season or history.spacing
    span = min(cycle * max(1, np.ceil((future[-1] - times[-1]) / cycle - 0.01)), times[-1] - times[0])
    rate = (values[-1] - np.interp(times[-1] - span, times, values)) / span if span > 0 else 0.0
    level = values - rate * (times - times[-1])
    if history.season:
        deciles = seasonal_naive(times, level, future, DECILES, history.season, history.spacing)
    else:
        deciles = naive(times, level, future, DECILES)
    return deciles + rate * (future - times[-1])[:, None]


def _continuous_readings(history: Series, target: int) -> tuple[np.ndarray, np.ndarray]:
    """A target's times and values, without the wraps and resets that would handicap the naive rules."""
    times, values = history.readings(target)
    kind = history.quantity(target).kind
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


def _forecast_table(trials: Sequence[Trial], forecasts: Sequence[np.ndarray], columns: Columns) -> pd.DataFrame:
    parts = defaultdict(list)
    for trial, forecast in zip(trials, forecasts, strict=True):
        assert trial.future_instants is not None
        history = trial.request.series
        channels, rows = np.nonzero(~np.isnan(trial.targets + forecast[..., 0]).T)
        parts["id"].append(np.full(len(rows), history.id))
        parts["origin"].append(np.full(len(rows), history.instants.max()))
        parts["time"].append(trial.future_instants[rows])
        parts["name"].append(np.array(history.target_names)[channels])
        parts["observed"].append(trial.targets[rows, channels])
        parts["deciles"].append(forecast[rows, channels])
    joined = {name: np.concatenate(arrays) for name, arrays in parts.items()}
    zone = trials[0].request.series.clock.zone
    table = [
        *([] if columns.id is None else [(columns.id, joined["id"])]),
        ("origin", to_timestamps(joined["origin"], zone)),
        (columns.time, to_timestamps(joined["time"], zone)),
        ("target_name", joined["name"]),
        ("observed", joined["observed"]),
        ("predictions", joined["deciles"][:, DECILES.index(0.5)]),
        *zip(map(str, DECILES), joined["deciles"].T, strict=True),
    ]
    if len(dict(table)) < len(table):
        raise InputError("The id or time column has a name that the forecasts need, such as 'origin'. Rename it.")
    return pd.DataFrame(dict(table))

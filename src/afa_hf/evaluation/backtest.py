"""Rolling-origin backtests on readings that the model was not trained on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from afa_hf.data.durations import DurationLike
from afa_hf.data.notes import note, warn
from afa_hf.data.provenance import TrainingRecord
from afa_hf.data.seasons import detect_season
from afa_hf.data.series import Series, horizon_steps
from afa_hf.evaluation import metrics
from afa_hf.evaluation.baselines import naive, seasonal_errors, seasonal_naive
from afa_hf.evaluation.metrics import DECILES
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import Request, forecast_series

# Origins lie in the last part of a series, so that each has a history to speak of.
LATEST_SHARE = 0.4
DEFAULT_ORIGINS = 20


@dataclass(frozen=True, eq=False)
class Trial:
    """One forecast to make, and what happened next."""

    request: Request
    targets: np.ndarray  # (H, C)


def backtest(
    model: AFAForTimeSeriesPrediction,
    series: Sequence[Series],
    horizon: DurationLike,
    *,
    origins: int = DEFAULT_ORIGINS,
    redetect_season: bool = False,
) -> pd.DataFrame:
    """Scores of the model and the naive rules for each target, from up to `origins` origins in each series.

    Only observed readings are scored. With `redetect_season`, each series' season is found anew from the readings
    before its first origin, so that later ones have no say in it.
    """
    record = TrainingRecord(model.config.trained_until)
    known = model.config.num_future_covariates
    by_series = [plan_trials(one, horizon, origins, record, known, redetect_season) for one in series]
    trials = [trial for planned in by_series for trial in planned]
    if not trials:
        raise ValueError(
            "There is nothing to score: no series has readings after two or more others that the model was not "
            "trained on. Add later readings, or train with a larger `holdout`."
        )
    if skipped := sum(not planned for planned in by_series):
        warn(f"{skipped:,} of {len(series):,} series have no unseen readings to score, and are left out.")
    note(f"Scoring {len(trials):,} forecasts of readings that the model was not trained on.")
    return score(trials, forecast_series(model, [trial.request for trial in trials], DECILES))


def plan_trials(
    series: Series,
    horizon: DurationLike,
    origins: int,
    record: TrainingRecord,
    num_future_covariates: int = 0,
    redetect_season: bool = False,
) -> list[Trial]:
    if origins < 1:
        raise ValueError(f"The number of origins must be at least 1, not {origins}.")
    series = series.take(series.observed)
    times = series.times
    if len(times) < 3:
        return []
    reach = (horizon_steps(series, horizon) + 0.499) * series.spacing

    # An origin is a number of rows of history. A horizon longer than the unseen readings is scored on those.
    first = max(2, int((1 - LATEST_SHARE) * len(times)), _rows_seen(series, record))
    last = int(np.searchsorted(times, times[-1] - reach + series.spacing, side="right"))
    candidates = np.arange(first, min(max(first, last) + 1, len(times)))
    steps = times[candidates] - times[candidates - 1]
    candidates = candidates[(steps > 0) & (steps <= reach)]
    if not len(candidates):
        return []
    # Golden-ratio steps back from the latest origin spread evenly, and cannot lock onto one phase of the season.
    chosen = np.unique(len(candidates) - 1 - (np.arange(origins) * 0.6180339887 % 1 * len(candidates)).astype(int))
    candidates = candidates if len(candidates) <= origins else candidates[chosen]
    if redetect_season:
        past = series.head(candidates[0])
        series = replace(series, season=detect_season(past.times, past.values, past.spacing, past.clock))

    trials = []
    for origin in candidates.tolist():
        future = slice(origin, np.searchsorted(times, times[origin - 1] + reach, side="right"))
        covariates = series.covariates[future, :num_future_covariates] if num_future_covariates else None
        trials.append(Trial(Request(series.head(origin), times[future], covariates), series.values[future]))
    return trials


def score(trials: Sequence[Trial], forecasts: Sequence[np.ndarray]) -> pd.DataFrame:
    """A row for each target and method, from the model's deciles (H, C, 9) for each trial."""
    collected = defaultdict(list)
    for trial, forecast in zip(trials, forecasts, strict=True):
        history, future = trial.request.series, trial.request.future_times
        for channel, name in enumerate(history.target_names):
            observed = ~np.isnan(history.values[:, channel])
            times, values = history.times[observed], history.values[observed, channel]
            if len(times) < 2:
                continue
            last_value = naive(times, values, future, DECILES)
            seasonal = last_value
            if history.season:
                seasonal = seasonal_naive(times, values, future, DECILES, history.season, history.spacing)
            scale = np.abs(seasonal_errors(times, values, history.season, history.spacing)).mean()
            for method, deciles in {
                "afa": forecast[:, channel],
                "naive": last_value,
                "seasonal_naive": seasonal,
            }.items():
                collected[name, method].append((deciles, trial.targets[:, channel], np.full(len(future), scale)))

    rows = []
    for (name, method), parts in collected.items():
        deciles, targets, scales = (np.concatenate(part) for part in zip(*parts, strict=True))
        median = deciles[:, DECILES.index(0.5)]
        rows.append(
            {
                "target_name": name,
                "method": method,
                "mae": metrics.mean_absolute_error(median, targets),
                "mase": metrics.mean_absolute_scaled_error(median, targets, scales),
                "weighted_quantile_loss": metrics.weighted_quantile_loss(deciles, targets),
                "coverage_80": metrics.coverage(deciles[:, 0], deciles[:, -1], targets),
                "readings": int(np.isfinite(targets).sum()),
            }
        )
    return pd.DataFrame(rows)


def _rows_seen(series: Series, record: TrainingRecord) -> int:
    count = 0
    for values in series.values.T:
        rows = np.flatnonzero(~np.isnan(values))
        count = max(count, rows[record.seen(series.instants[rows], values[rows])].max(initial=-1) + 1)
    return int(count)

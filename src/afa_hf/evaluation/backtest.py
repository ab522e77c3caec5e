"""Rolling-origin backtests on the later readings of each series."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.column_roles import choose_columns
from afa_hf.data.columns import Columns
from afa_hf.data.layouts import TARGET, TIME, as_table, is_dask
from afa_hf.data.notes import note, warn
from afa_hf.data.quantities.kinds import TOTAL, Kinds, Limits
from afa_hf.data.results import Forecast
from afa_hf.data.time.durations import DurationLike, count_of
from afa_hf.errors import InputError
from afa_hf.evaluation.cases import BARE_MODEL, MEAN, MODEL, Case, period_totals
from afa_hf.evaluation.origins import OriginPlanner, read_cutoffs
from afa_hf.evaluation.report import check_report_path, save_report
from afa_hf.evaluation.results import Backtest, read_breakdown
from afa_hf.evaluation.rules import add_rules
from afa_hf.evaluation.trials import Trial
from afa_hf.metrics.scores import DECILES
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.forecasting import check_period, label_answers, read_for_forecaster, run_forecast
from afa_hf.pipeline.options import ForecastOptions, check_forecaster
from afa_hf.pipeline.runners.batching import BATCH_SIZE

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
    id_column: str | Sequence[str] | None = None,
    timestamp_column: str = TIME,
    target: str | Sequence[str] = TARGET,
    covariates: str | Sequence[str] | None = None,
    past_covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    drift: bool = False,
    return_forecasts: bool = False,
    by: str | Sequence[str] | None = None,
    cutoffs: Any = None,
    report: str | Path | None = None,
    **options: Any,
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
        by: any of "series", "step" and "origin", to score each of those on its own.
        cutoffs: the times to forecast from, in place of `origins`. A reading at a cutoff belongs to the history.
        report: also write the backtest to this HTML file.
        **options: any other keyword of `predict_df`, such as `freq`, `aggregate`, `clean` or `sum_over`.

    Returns:
        A row for each "target_name" and "method", with "mae", "mse", "smape", "mase", "weighted_quantile_loss",
        "coverage_80", the number of "readings" scored, "wape", "bias" and the seasonal rule's "season". Or, of the
        forecasts: the id column if any, "origin", the timestamp column, "target_name", "observed", "predictions" and
        the deciles "0.1" to "0.9".
    """
    own = ("model", "origins", "drift", "return_forecasts", "by", "cutoffs", "report", "options", "own")
    arguments = {name: value for name, value in locals().items() if name not in own}
    by, pipeline = read_breakdown(by), _as_pipeline(model)
    if report is not None:
        check_report_path(report)
    if is_dask(df):
        as_table(df)  # which refuses it
    call = pipeline.read_arguments(**{"quantile_levels": DECILES, **arguments, **options})
    columns = choose_columns(call.table, **call.names)
    result = backtest_table(pipeline.model, call.table, columns, call.options, origins, cutoffs, drift, call.batch_size)
    if report is not None:
        save_report(result, report)
    return result.forecasts() if return_forecasts else result.scores(by)


def backtest_table(
    model: Any,
    table: pd.DataFrame,
    columns: Columns,
    options: ForecastOptions,
    origins: int = DEFAULT_ORIGINS,
    cutoffs: Any = None,
    drift: bool = False,
    batch_size: int = BATCH_SIZE,
) -> Backtest:
    """`backtest` for a flat table whose columns have been chosen."""
    check_forecaster(model, [*DECILES, *options.levels])
    panel = read_for_forecaster(model.config, table, columns, options)
    if options.period:
        check_period([group for group in panel.groups if group.has_readings], options.period)
    planner = OriginPlanner(model.config, origins, options, None if cutoffs is None else read_cutoffs(cutoffs, panel))
    by_series = [planner.plan(group) for group in panel.groups]
    _report_trials(planner, by_series)
    trials = [planner.on_grid(trial) for planned in by_series for trial in planned]
    planner.report_unused(trials)
    if not drift and not options.period and any(one.profile.quantity.kind == TOTAL for one in panel.targets):
        note("The naive rules expect a running total to stop rising. For a fair one, pass --drift.")
    return Backtest(run_trials(model, trials, options, drift, batch_size, planner.origin_of), panel)


def run_trials(
    model: Any,
    trials: Sequence[Trial],
    options: ForecastOptions,
    drift: bool = False,
    batch_size: int = BATCH_SIZE,
    origin_of: Callable[[Trial], np.ndarray] = lambda trial: trial.history.last_instant,
) -> list[Case]:
    """A case for each trial and target that has something to score, with every method's prediction."""
    # The deciles are scored whichever levels the user wants to see.
    asked = replace(options, levels=[*dict.fromkeys([*DECILES, *options.levels])])
    forecasts = _forecast(model, trials, asked, batch_size)
    bare: Sequence[Forecast | None] = [None] * len(forecasts)
    learns_covariates = model.config.num_past_covariates == 0 and any(one.history.covariates for one in trials)
    if learns_covariates or options.holidays is not None:
        alone = [replace(one, history=replace(one.history, covariates=())) for one in trials]
        bare = _forecast(model, alone if learns_covariates else trials, replace(asked, holidays=None), batch_size)

    cases, by_series, shown = [], defaultdict(list), [asked.levels.index(level) for level in options.levels]
    outcomes = [
        (trial, values)
        for trial in trials
        for history, values in zip(trial.history.targets, trial.targets.T, strict=True)
        if history.has_readings
    ]
    for (trial, observed), forecast, without in zip(outcomes, forecasts, bare, strict=True):
        history, deciles = forecast.series, forecast.quantiles[:, : len(DECILES)]
        if forecast.period is not None:
            observed = period_totals(history, observed, trial.instants.searchsorted(forecast.instants))
        if np.isnan(observed).all() or np.count_nonzero(~np.isnan(history.values)) < 2:
            continue
        own = replace(forecast, levels=tuple(options.levels), quantiles=forecast.quantiles[:, shown])
        case = Case(own, origin_of(trial), trial.instants, observed)
        case.add(MODEL, deciles)
        if forecast.mean is not None:
            case.add(MEAN, deciles, forecast.mean)
        if without is not None:
            case.add(BARE_MODEL, without.quantiles[:, : len(DECILES)])
        cases.append(case)
        by_series[history.id, history.name].append(case)
    if not cases:
        raise InputError(
            "There is nothing to score: no period has a reading at each of its steps. For uneven rows, add --aggregate."
            if options.period
            else "There is nothing to score: no target has a reading within the horizon of two earlier ones."
        )
    for own_cases in by_series.values():
        add_rules(own_cases, drift)
    return cases


def _forecast(model: Any, trials: Sequence[Trial], options: ForecastOptions, batch_size: int) -> list[Forecast]:
    futures = {trial.history: trial.instants for trial in trials}
    return label_answers(futures, run_forecast(model, futures, options, batch_size), options)


def _report_trials(planner: OriginPlanner, by_series: Sequence[Sequence[Trial]]) -> None:
    count = sum(map(len, by_series))
    if not count and planner.cutoffs is not None and planner.dropped:
        raise InputError(f"There is nothing to score, because {planner.dropped.most_common(1)[0][0]}. Choose another.")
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

"""Forecast with covariates that the model was not trained on: take their effect out, forecast the rest, put it back.

Shapes: H times, C targets, Q quantile levels, S samples.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from afa_hf.data.quantities.bounds import find_floor
from afa_hf.data.series import Series
from afa_hf.data.time.seasons import detect_season
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import forecast_series
from afa_hf.pipeline.distributions import Distribution
from afa_hf.pipeline.planning import Request
from afa_hf.transforms.covariates.effects import EffectModel, Record
from afa_hf.transforms.covariates.findings import Finding

# Each holds a few copies of its history.
REQUESTS_AT_ONCE = 64
# Of a covariate whose future is unknown: the paths that are tried, and the most steps in each.
NUM_PATHS, MAX_PATH_STEPS = 32, 2000


class Explained(NamedTuple):
    quantiles: np.ndarray  # (H, C, Q)
    findings: tuple[Finding, ...] = ()  # for each target that has observations, if there are covariates
    shares: np.ndarray | None = (
        None  # (H, C) how far the covariates, by differing from their recent mean, move the median
    )


def forecast_with_covariates(
    model: AFAForTimeSeriesPrediction, requests: Sequence[Request], levels: Sequence[float], batch_size: int
) -> list[Explained]:
    """As `forecast_series`, but with each request's `covariate_records` wherever they help."""
    if not any(request.covariate_records for request in requests):
        return [Explained(quantiles) for quantiles in forecast_series(model, requests, levels, batch_size)]
    answers = []
    for first in range(0, len(requests), REQUESTS_AT_ONCE):
        chosen = requests[first : first + REQUESTS_AT_ONCE]
        effects = [_fit(request) for request in chosen]
        rests = [_without_effects(*pair) for pair in zip(chosen, effects, strict=True)]
        forecasts = forecast_series(model, rests, [*dict.fromkeys([*levels, 0.5])], batch_size)
        answers += [_with_effects(model, *each, levels) for each in zip(chosen, effects, forecasts, strict=True)]
    return answers


def _fit(request: Request) -> dict[int, EffectModel]:
    series = request.series
    records = [
        known for record in request.covariate_records if len((known := record.as_of(series.last_instant)).instants)
    ]
    targets = filter(series.has_values, range(len(series.target_names))) if records else ()
    return {target: EffectModel(series, target, records, request.future_times) for target in targets}


def _without_effects(request: Request, effects: dict[int, EffectModel]) -> Request:
    values = request.series.values.copy()
    for target, fitted in effects.items():
        if fitted.regression is not None:
            rest = fitted.regression.power.apply(fitted.readings) - fitted.effect[: len(fitted.readings)]
            values[:, target] = np.nan
            values[fitted.reading_rows, target] = rest
    series = replace(request.series, values=values)
    if series.season is None and not series.is_season_given and any(each.regression for each in effects.values()):
        # A strong effect may have hidden the season.
        series = replace(series, season=detect_season(series.times, values, series.spacing, series.clock))
    return replace(request, series=series)


def _with_effects(
    model: AFAForTimeSeriesPrediction,
    request: Request,
    effects: dict[int, EffectModel],
    rests: np.ndarray,
    levels: Sequence[float],
) -> Explained:
    """`rests` holds the `levels`, and then the median if they lack it."""
    quantiles, shares = rests[..., : len(levels)].copy(), np.zeros(rests.shape[:2])
    for target, fitted in effects.items():
        if (regression := fitted.regression) is None:
            continue
        effect, doubt = _future_effect(model, request, fitted)
        median = rests[:, target, [*levels, 0.5].index(0.5), None]
        spread = np.hypot(regression.optimism * (quantiles[:, target] - median), doubt[:, None] * ndtri(levels))
        quantiles[:, target] = regression.power.undo(median + effect[:, None] + np.sign(ndtri(levels)) * spread)
        usual = fitted.effect[: len(fitted.readings)][-max(4 * len(effect), 28) :].mean()
        shares[:, target] = regression.power.undo(median[:, 0] + effect) - regression.power.undo(median[:, 0] + usual)
    findings = tuple(Finding.of(request.series.label(target), fitted) for target, fitted in effects.items())
    return Explained(quantiles, findings, shares)


def _future_effect(
    model: AFAForTimeSeriesPrediction, request: Request, fitted: EffectModel
) -> tuple[np.ndarray, np.ndarray]:
    """The effect (H,) and its standard deviation, which comes from forecasting the covariates whose records end."""
    assert fitted.regression is not None
    paths = {}
    for index, (covariate, record) in enumerate(zip(fitted.covariates, fitted.records, strict=True)):
        step = typical_step(record[0][-RECENT_READINGS:])
        reach = request.future_times.max() - record[0][-1]
        # A value that is known ahead holds for its step, as a day's temperature does for that day's hours.
        if (
            covariate.kind == "number"
            and fitted.regression.own_gains[index]
            and reach > step * covariate.is_known_ahead
        ):
            past = Series(
                None,
                (covariate.name,),
                (),
                covariate.instants,
                record[0],
                covariate.values,
                np.empty((len(record[0]), 0)),
                request.series.clock,
                step,
                None,
            )
            paths[index] = _continue(model, past, reach, shift=index)
    if not paths:
        effect = fitted.effect[len(fitted.readings) :]
        return effect, np.zeros_like(effect)
    effects = np.array(
        [fitted.future_effect({index: own[path] for index, own in paths.items()}) for path in range(NUM_PATHS)]
    )
    return effects.mean(axis=0), effects.std(axis=0)


def _continue(model: AFAForTimeSeriesPrediction, covariate: Series, reach: float, shift: int) -> list[Record]:
    """The covariate's latest readings, with each of several sampled futures. Each `shift` gives other paths."""
    step = max(covariate.spacing, reach / MAX_PATH_STEPS)
    future = covariate.times[-1] + step * np.arange(1, math.ceil(reach / step - 1e-6) + 1)
    levels, values = model.config.quantile_levels, covariate.values[:, 0]
    knots = forecast_series(model, [Request(covariate, future)], levels)[0][:, 0]
    samples = Distribution(
        covariate, 0, future, knots, levels, find_floor(values, values.min()), math.inf
    ).sample_paths()
    # The second half mirrors the first, and pairs keep the mean steady.
    half = samples.shape[1] // 2
    chosen = (np.arange(NUM_PATHS // 2) + shift * (NUM_PATHS // 2 + 1)) % half
    times = np.append(covariate.times, future)
    return [(times, np.append(values, samples[:, path])) for path in (*chosen, *(chosen + half))]

"""The forecaster's runner. Shapes: T context, H horizon, C targets that are read together, Q quantile levels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from afa_hf.data.limits import MAX_ROWS
from afa_hf.data.profile import Profile
from afa_hf.data.series import Group, Series, on_shared_rows
from afa_hf.data.time.clocks import INSTANT, BusinessDayClock, from_wall, to_wall
from afa_hf.errors import InputError
from afa_hf.model.forecaster.timeline import SLOTS
from afa_hf.pipeline.path import by_group
from afa_hf.pipeline.runners.batching import BATCH_SIZE, Example, run_examples
from afa_hf.transforms.base import Request
from afa_hf.transforms.distributions import Draws, QuantileKnots

# Attention is quadratic in tokens, but queried times do not see each other, so a long horizon can go in pieces.
MAX_TIMES_PER_PASS = 1024
MAX_TOKEN_PAIRS = 4_000_000  # in one batch
MAX_READINGS = 500_000  # likewise
MONTHS_BACK, MONTHS_AHEAD = 24, 40
# How far a quantile may lie beyond the readings and the median, in their range. Real series get there in well under 1%.
MAX_RANGES_BEYOND = 10
NARROWING_AT_ZERO = 0.9  # without a refiner, the bands of a series that rests at zero are too wide


def run_forecaster(
    model: Any, requests: Sequence[Request], batch_size: int = BATCH_SIZE, draws: Draws | None = None
) -> list[QuantileKnots]:
    """The model's own quantiles for each request, in float64; NaN for a series that has no readings."""
    if batch_size < 1:
        raise InputError(f"batch_size must be at least 1, not {batch_size}.")
    config, levels, asked = model.config, list(model.config.quantile_levels), []
    examples: list[Example] = []
    for together in by_group(requests) if config.channel_mixing else ([request] for request in requests):
        futures = [request.future for request in together if request.future is not None]
        is_shared = all(np.array_equal(own, futures[0]) for own in futures[1:])
        future = futures[0] if is_shared else np.unique(np.concatenate(futures))
        knots = np.full((len(future), len(together), len(levels)), np.nan)
        examples += _examples(config, together, future, knots, batch_size)
        for channel, (request, own) in enumerate(zip(together, futures, strict=True)):
            asked.append(
                (request.series, own, knots[:, channel], slice(None) if is_shared else future.searchsorted(own))
            )
    run_examples(model, lambda **inputs: {"quantiles": model(**inputs, return_dict=True).quantiles}, examples)
    narrowing = 1.0 if config.refiner_size else NARROWING_AT_ZERO
    return [
        QuantileKnots(series, own, _within_reach(knots[rows], series, config), levels, draws, narrowing)
        for series, own, knots, rows in asked
    ]


def _within_reach(knots: np.ndarray, series: Series, config: Any) -> np.ndarray:
    """Far from the usual values the network works in logarithms, where a wide band decodes to millions."""
    if not series.has_readings:
        return knots * np.nan
    if config.sparse_channels:  # its scale is the population's, so one series' range says nothing
        return knots
    readings, medians = series.observed().values, knots[:, list(config.quantile_levels).index(0.5), None]
    low, high = np.minimum(medians, readings.min()), np.maximum(medians, readings.max())
    with np.errstate(over="ignore"):
        return knots.clip(low - MAX_RANGES_BEYOND * (high - low), high + MAX_RANGES_BEYOND * (high - low))


def run_with_effects(model: Any, requests: Sequence[Request], batch_size: int = BATCH_SIZE) -> list[QuantileKnots]:
    """For a model that reads covariates itself: how far each moves the median, against staying at its past mean."""
    answers = run_forecaster(model, requests, batch_size)
    for index in range(model.config.num_past_covariates):
        groups = {request.group: _held_at_mean(request.group, index) for request in requests}
        held = run_forecaster(model, [replace(one, group=groups[one.group]) for one in requests], batch_size)
        for row, (request, answer, other) in enumerate(zip(requests, answers, held, strict=True)):
            effect = {request.group.covariates[index].name: (answer.quantiles([0.5]) - other.quantiles([0.5]))[:, 0]}
            answers[row] = replace(answer, effects={**answer.effects, **effect})
    return answers


def _held_at_mean(group: Group, index: int) -> Group:
    """A covariate that is known ahead keeps its past."""
    covariates = list(group.covariates)
    one = covariates[index]
    is_past = one.instants <= group.last_instant[0]
    if len(past := one.take(is_past).observed().values):
        covariates[index] = replace(
            one, values=np.where(is_past & (one.role == "known ahead"), one.values, past.mean())
        )
    return replace(group, covariates=tuple(covariates))


def offered_cycles(profile: Profile, span: float) -> tuple[float, ...]:
    """For a model that reads the whole history: the season to cut windows by, then three cycles. 0 is none.

    The model weighs the evidence for each by itself, so the calendar's are offered unless the user has said "none".
    """
    if profile.is_season_given and profile.season is None:
        return 0.0, 0.0, 0.0, 0.0
    calendar = profile.clock.calendar
    # A season too weak to confirm may still help, so the shortest that the history holds stands in.
    season = profile.season or next(
        (each for each in calendar if 2.9 * profile.reading_step <= each <= span / 1.5), 0.0
    )
    return season, *(calendar or (0.0, 7 * season, 0.0))


def _examples(
    config: Any, together: Sequence[Request], future: np.ndarray, knots: np.ndarray, batch_size: int
) -> Iterator[Example]:
    """One for each piece of the horizon, which writes its part of `knots` (H, C, Q)."""
    group, profile, width = together[0].group, together[0].series.profile, len(together)
    if config.sparse_channels and config.target_names not in (None, group.target_names):
        raise InputError(f"This model reads the targets {config.target_names} together. Name those, in that order.")
    past, values = _context(together, MAX_ROWS if config.whole_history else config.context_length)
    if not len(past):
        return
    span = past.item(-1) - past.item(0)
    inputs: dict[str, Any] = {"past_values": values, "past_times": past, "season_length": profile.seasonal_lag or 0.0}
    if config.whole_history:
        inputs["season_length"], *inputs["cycle_lengths"] = offered_cycles(profile, span)
    covariates = [one.with_profile(profile) for one in group.covariates] if config.num_past_covariates else []
    if covariates:
        inputs["past_covariates"] = np.stack([one.values_at(past) for one in covariates], axis=1)

    step = min(profile.spacing, span / len(past) or np.inf)
    for start in range(0, len(future), MAX_TIMES_PER_PASS):
        piece = slice(start, start + MAX_TIMES_PER_PASS)
        times = future[piece]
        asked = {"future_times": times}
        if config.refiner_size:
            asked["month_starts"] = month_starts(together[0].series, times.max())
        if known := covariates[: config.num_future_covariates]:
            asked["future_covariates"] = np.stack([one.values_at(times) for one in known], axis=1)
        # On the high side: a window is at least two steps long, and a time touches at most two windows.
        windows = min(2 * len(times), int(abs(times.item(-1) - times.item(0)) / step) // 2 + 2)
        tokens = min(len(past), config.max_windows) + windows * (2 if config.whole_history else 1)
        share = width * max(1 / batch_size, tokens**2 / MAX_TOKEN_PAIRS, len(past) / MAX_READINGS)
        order = width, tokens, len(past) / _steps_per_window(inputs["season_length"] / profile.spacing)
        yield Example(inputs | asked, share, order, partial(_receive, knots[piece]))


def month_starts(series: Series, until: float, back: int = MONTHS_BACK) -> np.ndarray:
    """The times at which the latest calendar months begin, up to the first after `until`; NaN if they have no say."""
    profile, clock = series.profile, series.profile.clock
    day = clock.calendar[0] if clock.calendar else 0.0
    if profile.spacing > day or (profile.is_season_given and profile.season is None):
        return np.full(1, np.nan)
    first, last = to_wall(series.instants[series.reading_rows][[0, -1]], clock.zone).astype("datetime64[M]")
    dates = np.arange(max(first, last - back), last + MONTHS_AHEAD).astype("datetime64[D]")
    if isinstance(clock, BusinessDayClock):
        dates = np.busday_offset(dates, 0, roll="forward") + clock.time_of_day
    starts = clock.read(from_wall(dates.astype(INSTANT), clock.zone))
    return starts[: starts.searchsorted(until, side="right") + 1]


def _context(together: Sequence[Request], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The times (T,) and values (T, C) of each series' latest `count` readings."""
    observed = [request.series.observed() for request in together]
    series = on_shared_rows([one if len(one.values) <= count else one.take(slice(-count, None)) for one in observed])
    return series[0].times, np.stack([one.values for one in series], axis=1)


def _steps_per_window(season_steps: float) -> float:
    """Roughly."""
    if season_steps > SLOTS:
        return season_steps / math.ceil(season_steps / SLOTS - 0.1)
    return season_steps if season_steps >= 2 else SLOTS


def _receive(knots: np.ndarray, outputs: dict[str, np.ndarray]) -> None:
    knots[:] = outputs["quantiles"][: len(knots)]

"""Forecast any kind of quantity with any model: make each request plain, run the model, and turn its answer back.

Shapes: H times, or periods if they are summed; C targets, Q quantile levels, S samples.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afa_hf.data.quantities.angles import HALF_TURN, wrap
from afa_hf.data.quantities.kinds import ANGLE, LEVEL, TOTAL
from afa_hf.data.quantities.plain_form import step_of_total, values_at
from afa_hf.data.series import Series
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import BATCH_SIZE
from afa_hf.pipeline.covariate_forecasts import forecast_with_covariates
from afa_hf.pipeline.distributions import Distribution
from afa_hf.pipeline.planning import Request
from afa_hf.transforms.covariates.findings import Finding, report_findings

# Whole distributions take several times the memory of the result, so only this many requests hold theirs at once.
REQUESTS_AT_ONCE = 1024
# A total that falls in more than this share of its steps is read with noise, so a step's rise may be negative.
MAX_FALLING_SHARE = 0.05


class Answer(NamedTuple):
    """NaN for a target that has no observations."""

    quantiles: np.ndarray  # (H, C, Q)
    mean: np.ndarray | None = None  # (H, C)
    covariate_shares: np.ndarray | None = None  # (H, C), for levels; see `Explained`


def forecast_quantities(
    model: AFAForTimeSeriesPrediction,
    requests: Sequence[Request],
    levels: Sequence[float],
    *,
    mean: bool = False,
    period_starts: Sequence[np.ndarray] | None = None,
    batch_size: int = BATCH_SIZE,
) -> list[Answer]:
    """An answer for each request, in the units of its readings and within its bounds.

    `period_starts` has, for each request, the index of the first future time of each period to sum over.
    """
    needs_distributions = mean or period_starts is not None
    converted = [index for index, request in enumerate(requests) if needs_distributions or not request.series.is_plain]
    direct = sorted(set(range(len(requests))) - set(converted))

    answers = {}
    findings: list[Finding] = []
    results = forecast_with_covariates(model, [requests[index] for index in direct], levels, batch_size)
    for index, found in zip(direct, results, strict=True):
        for target, quantity in enumerate(requests[index].series.quantities):
            found.quantiles[:, target] = quantity.clip(found.quantiles[:, target])
        answers[index] = Answer(found.quantiles, None, found.shares)
        findings += found.findings

    own_levels = model.config.quantile_levels
    for first in range(0, len(converted), REQUESTS_AT_ONCE):
        chosen = converted[first : first + REQUESTS_AT_ONCE]
        plain = [_plain_request(requests[index]) for index in chosen]
        for index, asked, found in zip(
            chosen, plain, forecast_with_covariates(model, plain, own_levels, batch_size), strict=True
        ):
            starts = None if period_starts is None else period_starts[index]
            answer = _turn_back(requests[index], asked, found.quantiles, own_levels, _Wanted(levels, mean, starts))
            has_shares = requests[index].series.is_plain and starts is None
            answers[index] = answer._replace(covariate_shares=found.shares if has_shares else None)
            findings += found.findings
    report_findings(findings)
    return [answers[index] for index in range(len(requests))]


class _Wanted(NamedTuple):
    levels: Sequence[float]
    mean: bool
    period_starts: np.ndarray | None


def _plain_request(request: Request) -> Request:
    """A total needs its rise in every step from its last reading on, whichever times are asked for."""
    series = request.series
    totals = [target for target, quantity in enumerate(series.quantities) if quantity.is_modelled_by_rate]
    if not totals:
        return replace(request, series=series.plain())
    times = [_steps_ahead(series, target, request.future_times)[1:] for target in totals]
    if len(totals) < len(series.quantities):
        times.append(request.future_times)
    future, covariates = np.unique(np.concatenate(times)), request.future_covariates
    if covariates is not None:
        covariates = values_at(future, np.maximum.accumulate(request.future_times), covariates)
    return Request(series.plain(), future, covariates, request.covariate_records)


def _steps_ahead(series: Series, target: int, future_times: np.ndarray) -> np.ndarray:
    """The time of a total's last reading, and the end of each step from there until `future_times` are covered."""
    times = series.readings(target)[0]
    step = step_of_total(times, series.spacing)
    return times[-1] + step * np.arange(1 + max(1, math.ceil((future_times.max() - times[-1]) / step - 1e-6)))


def _turn_back(
    request: Request, plain: Request, knots: np.ndarray, knot_levels: Sequence[float], wanted: _Wanted
) -> Answer:
    series = request.series
    count = len(request.future_times if wanted.period_starts is None else wanted.period_starts)
    quantiles = np.full((count, len(series.target_names), len(wanted.levels)), np.nan)
    means = np.full(quantiles.shape[:2], np.nan)

    for target in filter(series.has_values, range(len(series.target_names))):
        quantity = series.quantity(target)
        times, bounds = request.future_times, (quantity.lower_bound, quantity.upper_bound)
        if quantity.is_modelled_by_rate:
            times = _steps_ahead(series, target, times)[1:]
            is_noisy = np.mean(plain.series.readings(target)[1] < 0) > MAX_FALLING_SHARE
            bounds = (-math.inf if is_noisy else 0.0, math.inf)
        elif quantity.kind == ANGLE:
            bounds = (-math.inf, math.inf)
        rows = slice(None) if times is plain.future_times else np.searchsorted(plain.future_times, times)
        distribution = Distribution(plain.series, target, times, knots[rows, target], knot_levels, *bounds)
        convert = (
            _smooth_total
            if quantity.is_smooth
            else {LEVEL: _level, TOTAL: _running_total, ANGLE: _angle}[quantity.kind]
        )
        quantiles[:, target], means[:, target] = convert(request, distribution, wanted)
    return Answer(quantiles, means if wanted.mean else None)


def _level(request: Request, distribution: Distribution, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    if wanted.period_starts is None:
        return distribution.quantiles(wanted.levels), distribution.mean()
    totals = np.add.reduceat(distribution.sample_paths(), wanted.period_starts)
    return np.quantile(totals, wanted.levels, axis=1).T, np.add.reduceat(distribution.mean(), wanted.period_starts)


def _running_total(request: Request, rises: Distribution, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    """Add each path of rises to the last reading. A period's total is how much the path rose in it."""
    series, target = request.series, rises.target
    paths = rises.sample_paths()
    risen = np.maximum.accumulate(np.vstack([np.zeros(paths.shape[1]), paths.cumsum(axis=0)]), axis=0)
    edges = _steps_ahead(series, target, request.future_times)

    def total_at(times: np.ndarray) -> np.ndarray:
        position = np.interp(times, edges, np.arange(len(edges)))
        step = position.astype(int).clip(max=len(edges) - 2)
        within = (position - step)[:, None] * (risen[step + 1] - risen[step])
        start = np.interp(times, *series.readings(target))  # the last reading, except for a time in the past
        return series.quantity(target).clip(start[:, None] + np.minimum(risen[step] + within, risen[step + 1]))

    # A wall clock turns back in autumn, and a total does not.
    times = np.maximum.accumulate(request.future_times)
    if wanted.period_starts is not None:
        ends = times[np.append(wanted.period_starts[1:], len(times)) - 1]
        begin = _start_of_first_period(series, edges[0], times[0])
        totals = np.diff(total_at(np.append(begin, ends)), axis=0)
        return np.quantile(totals, wanted.levels, axis=1).T, totals.mean(axis=1)
    # In parts, since a fine `freq` may ask for many times in each step.
    parts = map(total_at, np.array_split(times, math.ceil(len(times) / max(len(edges), 1024))))
    quantiles, means = zip(
        *((np.quantile(part, wanted.levels, axis=1).T, part.mean(axis=1)) for part in parts), strict=True
    )
    return np.concatenate(quantiles), np.concatenate(means)


def _smooth_total(request: Request, totals: Distribution, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The model has forecast the total itself, which is only kept from falling."""
    series = request.series
    times, readings = series.readings(totals.target)
    start = series.quantity(totals.target).clip(np.interp(request.future_times, times, readings))[:, None]

    def rising(values: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(np.maximum(values, start), axis=0)

    if wanted.period_starts is None:
        return rising(totals.quantiles(wanted.levels)), rising(totals.mean()[:, None])[:, 0]
    paths = rising(totals.sample_paths())
    # The first step's share of the rise since the last reading is all of it, unless the forecast starts later.
    first = request.future_times[0]
    share = (first - _start_of_first_period(series, times[-1], first)) / max(first - times[-1], 1e-9 * series.spacing)
    rises = np.vstack([min(share, 1.0) * (paths[:1] - start[:1]), np.diff(paths, axis=0)])
    sums = np.add.reduceat(rises, wanted.period_starts)
    return np.quantile(sums, wanted.levels, axis=1).T, sums.mean(axis=1)


def _start_of_first_period(series: Series, last_reading: float, first_time: float) -> float:
    """A total's first period runs from its last reading, or from a step earlier if times further on are asked for."""
    due = series.clock.read(series.clock.following(series.last_instant, series.spacing, 1))[0]
    return last_reading if last_reading < first_time <= due else first_time - series.spacing


def _angle(request: Request, distribution: Distribution, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The median is wrapped, and the other quantiles keep their order around it, so they may pass 0 or 360."""
    series, target = request.series, distribution.target
    readings, median = series.values[:, target], distribution.quantiles([0.5])
    spread = (distribution.quantiles(wanted.levels) - median).clip(-HALF_TURN, HALF_TURN)
    clip = series.quantity(target).clip
    return clip(wrap(median, readings) + spread), clip(wrap(distribution.mean(), readings))

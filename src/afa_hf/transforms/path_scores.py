"""Normal scores for sample paths, which hang together over the horizon as the series' own past errors did.

A cheap linear forecaster is run from many past origins. Its errors are not the model's, but they last as long, repeat
with the same cycles, and share the same doubt about the level. Their correlation is that of a Gaussian copula.

Shapes: T steps of history, K origins, H times, S samples.
"""

import numpy as np
import torch
from torch import Tensor

from afa_hf.data.series import Series
from afa_hf.model.forecaster.sampling import correlated_scores, error_process

RECENT_READINGS = 1024
HORIZONS_BACK, MIN_STEPS_BACK, MAX_LEAD = 30, 512, 1024
MIN_ORIGINS, MAX_ORIGINS, MAX_ERRORS = 8, 256, 2**15
# The linear forecaster is fitted to the errors that it shows, so real ones last longer. An error that lasts through
# the whole forecast is added, with a variance of this many times their mean correlation. Chosen on validation data.
EXTRA_PERSISTENCE = 0.7
LEAST_LASTING = 0.004  # the model knows a steady level about as well as the mean of 250 readings does
USUAL_CORRELATION = 0.2  # for a history that is too short to show its own
_LEVELS = (np.arange(65) + 0.5) / 65
_SCORES = torch.special.ndtri(torch.from_numpy(_LEVELS)).numpy()


def path_scores(series: Series, times: np.ndarray, count: int, generator: torch.Generator) -> Tensor:
    """Standard normal scores (H, S) at `times`, after a `series` that has no empty rows."""
    step = series.profile.spacing
    leads = np.rint((times - series.times[-1]) / step).astype(int).clip(min=1)
    values = _on_grid(series, max(HORIZONS_BACK * min(int(leads.max()), MAX_LEAD), MIN_STEPS_BACK))
    reach = min(int(leads.max()), len(values) // 3, MAX_LEAD)
    cycles = {round(cycle / step) for cycle in (series.profile.seasonal_lag or 0, *series.profile.clock.calendar)}
    errors = _past_errors(values, reach, sorted(cycle for cycle in cycles if 2 <= cycle <= len(values) / 2))

    is_shown = np.asarray(errors.any(axis=1))
    pairs = is_shown.sum() * (is_shown.sum() - 1)
    correlation = (np.sum(errors.sum(axis=0) ** 2) - is_shown.sum()) / pairs if pairs else USUAL_CORRELATION
    if leads.max() <= reach and is_shown[leads - 1].all() and len(np.unique(leads)) == len(leads):
        shocks = torch.randn(errors.shape[1], count, generator=generator, dtype=torch.float64)
        scores = torch.from_numpy(errors[leads - 1]) @ shocks
    else:
        scores = _mean_reverting_scores(series, times, count, generator)
    lasting = max(EXTRA_PERSISTENCE * correlation, LEAST_LASTING)
    level = torch.randn(count, generator=generator, dtype=torch.float64)
    return (scores + lasting**0.5 * level) / (1 + lasting) ** 0.5


def _mean_reverting_scores(series: Series, times: np.ndarray, count: int, generator: torch.Generator) -> Tensor:
    """For times that are further ahead, or closer together, than the history can show."""
    recent, step = series.take(slice(-RECENT_READINGS, None)), series.profile.spacing
    past, future = (torch.from_numpy((x - recent.times[-1]) / step)[None] for x in (recent.times, times))
    season = torch.tensor([[(recent.profile.seasonal_lag or np.inf) / step]], dtype=torch.float64)
    decay, noise = error_process(torch.tensor(recent.values)[None], past, season)
    return correlated_scores(future, decay, noise, count, generator)[0]


def _on_grid(series: Series, most: int) -> np.ndarray:
    """(T,) the latest readings at their nearest steps, standardised, with NaN for a step that has none."""
    back = np.rint((series.times[-1] - series.times) / series.profile.spacing)
    back, readings = back[back < most].astype(int), series.values[back < most]
    readings = readings / (np.abs(readings).max() or 1.0)  # whose squares might overflow
    values = np.full(back[0] + 1, np.nan)
    values[back[0] - back] = (readings - readings.mean()) / (readings.std() or 1.0)
    return values


def _past_errors(values: np.ndarray, reach: int, cycles: list[int]) -> np.ndarray:
    """(reach, K) as normal scores, in rows of length 1; or of zeros, for a lead that too few origins show."""
    first, last = max(2, len(values) // 6), len(values) - 1 - reach
    if last - first < MIN_ORIGINS:
        return np.zeros((reach, 1))
    count = min(last - first + 1, MAX_ORIGINS, MAX_ERRORS // reach)
    origins, leads = np.linspace(first, last, count).round().astype(int), 1 + np.arange(reach)[:, None]
    level = _running_mean(values, 1, 4 * max([reach, *cycles[:2]]))

    # The predictors: other levels, the same phase of earlier cycles, and the latest surprises, fading or not.
    others, usual = [_running_mean(values, 1, span)[origins] for span in (max(reach // 2, 2), len(values))], level
    for cycle in cycles:
        rows = origins + leads - cycle * -(-leads // cycle)
        means = [_running_mean(values, cycle, repeats) for repeats in (2, 12)]
        others += [np.where(rows >= 0, own[rows.clip(min=0)], np.nan) for own in means]
        if cycle <= max(len(values) / 4, cycles[0]):
            usual = np.concatenate([level[:cycle], means[-1][:-cycle]])
    predictors = [other - level[origins] for other in others]
    for span in (1, 4, 24):
        surprise = _running_mean(values - usual, 1, span)[origins]
        predictors += [surprise, surprise * np.exp(-leads / (3 * span))]

    targets = values[origins + leads] - level[origins]
    is_seen = ~np.isnan(targets)
    if is_seen.sum() < 2:
        return np.zeros((reach, 1))
    design = np.nan_to_num(np.stack([np.broadcast_to(own, targets.shape)[is_seen] for own in predictors]))
    gram = design @ design.T
    ridge = (1e-3 * gram.diagonal().mean() + 1e-9) * np.eye(len(gram))
    misses = targets[is_seen] - np.linalg.solve(gram + ridge, design @ targets[is_seen]) @ design
    errors = np.zeros(targets.shape)
    errors[is_seen] = np.interp(misses, np.quantile(misses, _LEVELS), _SCORES) * (np.abs(misses) > 1e-9)
    errors[np.count_nonzero(errors, axis=1) < MIN_ORIGINS] = 0
    return errors / np.linalg.norm(errors, axis=1, keepdims=True).clip(min=1e-12)


def _running_mean(values: np.ndarray, cycle: int, count: int) -> np.ndarray:
    """(T,) the mean of the latest `count` values of the same phase, up to and with each one."""
    table = np.append(values, np.full(-len(values) % cycle, np.nan)).reshape(-1, cycle)
    sums = np.stack([np.nan_to_num(table), ~np.isnan(table)]).cumsum(axis=1)
    sums[:, count:] -= sums[:, :-count].copy()
    return (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).ravel()[: len(values)]

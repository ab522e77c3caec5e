"""Run the model on many requests, in batches whose memory is bounded whatever the horizon.

Shapes: B batch, T context, H horizon, C targets, Q quantile levels.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from tqdm.auto import tqdm

from afa_hf.data.limits import MAX_ROWS
from afa_hf.data.series import Series
from afa_hf.data.time.cycles import offer_cycles
from afa_hf.errors import InputError
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.forecaster.timeline import SLOTS
from afa_hf.model.precision import float64_device
from afa_hf.model.quantiles import interpolate_quantiles
from afa_hf.pipeline.planning import Request

BATCH_SIZE = 64
# Attention is quadratic in tokens, but queried times do not see each other, so a long horizon can go in pieces.
MAX_TIMES_PER_PASS = 1024
MAX_TOKEN_PAIRS = 4_000_000  # in one batch
MAX_READINGS = 500_000  # likewise


@dataclass(frozen=True, eq=False)
class _Job:
    """One row of a batch: some targets of a request, at some of its future times."""

    request: Request
    answer: np.ndarray  # (H, C, Q) for the whole request, written in place
    targets: slice
    rows: np.ndarray | slice  # the context
    queried: slice
    num_targets: int
    num_tokens: int  # an estimate, on the high side
    num_readings: int
    season: float  # 0 for none
    cycles: tuple[float, ...] = ()

    @property
    def steps_per_window(self) -> float:
        """Roughly."""
        steps = self.season / self.request.series.spacing
        return steps / math.ceil(steps / SLOTS - 0.1) if steps > SLOTS else steps if steps >= 2 else SLOTS


def forecast_series(
    model: AFAForTimeSeriesPrediction,
    requests: Sequence[Request],
    quantile_levels: Sequence[float],
    batch_size: int = BATCH_SIZE,
) -> list[np.ndarray]:
    """The quantiles (H, C, Q) for each request, in float64; NaN for a target that has no observations."""
    if batch_size < 1:
        raise InputError(f"batch_size must be at least 1, not {batch_size}.")
    answers = [
        np.full((len(request.future_times), request.series.values.shape[1], len(quantile_levels)), np.nan)
        for request in requests
    ]
    jobs = [job for pair in zip(requests, answers, strict=True) for job in _jobs(model.config, *pair)]
    if model.config.whole_history:
        offers = offer_cycles([job.request.series.timing(job.targets) for job in jobs])
        jobs = [replace(job, season=season, cycles=cycles) for job, (season, cycles) in zip(jobs, offers, strict=True)]
    # Like with like, to waste little on padding.
    jobs.sort(key=lambda job: (job.num_targets, job.num_tokens, job.num_readings / job.steps_per_window))

    was_training = model.training
    model.eval()
    # The bars of a cluster's workers would overwrite each other.
    hidden = None if threading.current_thread() is threading.main_thread() else True
    try:
        with tqdm(total=len(jobs), desc="Forecasting", unit="series", delay=1, leave=False, disable=hidden) as progress:
            for batch in _batches(jobs, batch_size):
                _run(model, batch, quantile_levels)
                progress.update(len(batch))
    finally:
        model.train(was_training)
    return answers


def _jobs(config: AFAConfig, request: Request, answer: np.ndarray) -> Iterator[_Job]:
    series = request.series
    if config.sparse_channels and config.target_names not in (None, list(series.target_names)):
        raise InputError(f"This model reads the targets {config.target_names} together. Name those, in that order.")
    width = series.values.shape[1] if config.channel_mixing else 1
    for first in range(0, series.values.shape[1], width):
        targets = slice(first, first + width)
        context = _context_rows(series, targets, _readings_passed(config))
        past = series.times[context]
        if not len(past):
            continue
        step = min(series.spacing, (past.item(-1) - past.item(0)) / len(past) or np.inf)
        for start in range(0, len(answer), MAX_TIMES_PER_PASS):
            queried = slice(start, min(start + MAX_TIMES_PER_PASS, len(answer)))
            times = request.future_times[queried]
            # A window is at least two steps long, and a time touches at most two windows.
            windows = min(2 * len(times), int(abs(times.item(-1) - times.item(0)) / step) // 2 + 2)
            tokens = min(len(past), config.max_windows) + windows * (2 if config.whole_history else 1)
            yield _Job(request, answer, targets, context, queried, width, tokens, len(past), series.season or 0.0)


def _readings_passed(config: AFAConfig) -> int:
    return MAX_ROWS if config.whole_history else config.context_length


def _context_rows(series: Series, targets: slice, count: int) -> np.ndarray | slice:
    if all(isinstance(rows, slice) for rows in series.target_rows[targets]):
        return slice(-count, None)
    return np.flatnonzero(_latest(series.values[:, targets], count).any(axis=1))


def _latest(values: np.ndarray, count: int) -> np.ndarray:
    """Which of `values` (T, C) are among the latest `count` observations of their target."""
    observed = ~np.isnan(values)
    return observed & (observed[::-1].cumsum(axis=0)[::-1] <= count)


def _batches(jobs: list[_Job], batch_size: int) -> Iterator[list[_Job]]:
    batch: list[_Job] = []
    longest = 0
    for job in jobs:
        rows = (len(batch) + 1) * job.num_targets
        longest = max(longest, job.num_readings)
        too_large = rows > batch_size or rows * job.num_tokens**2 > MAX_TOKEN_PAIRS or rows * longest > MAX_READINGS
        if batch and (too_large or job.num_targets != batch[0].num_targets):
            yield batch
            batch, longest = [], job.num_readings
        batch.append(job)
    if batch:
        yield batch


@torch.inference_mode()
def _run(model: AFAForTimeSeriesPrediction, batch: list[_Job], levels: Sequence[float]) -> None:
    config = model.config

    def padded(arrays: Sequence[np.ndarray]) -> torch.Tensor:
        stacked = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan)
        for row, array in zip(stacked, arrays, strict=True):
            row[: len(array)] = array
        return torch.from_numpy(stacked).to(float64_device(model.device))

    def known_covariates(job: _Job) -> np.ndarray:
        given = job.request.future_covariates
        return (np.full((len(job.answer), config.num_future_covariates), np.nan) if given is None else given)[
            job.queried
        ]

    values = [job.request.series.values[job.rows, job.targets] for job in batch]
    if config.channel_mixing:  # a sparse target reaches back to rows that its companions have left behind
        values = [np.where(_latest(context, _readings_passed(config)), context, np.nan) for context in values]
    inputs = {
        "past_values": padded(values),
        "past_times": padded([job.request.series.times[job.rows] for job in batch]),
        "future_times": padded([job.request.future_times[job.queried] for job in batch]),
        "season_length": padded([np.array([job.season for job in batch])])[0],
    }
    if config.whole_history:
        inputs["cycle_lengths"] = padded([np.array(job.cycles) for job in batch])
    if config.num_past_covariates:
        inputs["past_covariates"] = padded([job.request.series.covariates[job.rows] for job in batch])
    if config.num_future_covariates:
        inputs["future_covariates"] = padded([known_covariates(job) for job in batch])

    quantiles = interpolate_quantiles(model(**inputs, return_dict=True).quantiles, config.quantile_levels, levels)
    quantiles = quantiles.masked_fill(inputs["past_values"].isnan().all(1)[:, None, :, None], torch.nan)
    for job, result in zip(batch, quantiles.cpu().numpy(), strict=True):
        job.answer[job.queried, job.targets] = result[: job.queried.stop - job.queried.start]

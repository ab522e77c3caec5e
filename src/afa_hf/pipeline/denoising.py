"""Run a pretrained filter over a table's records, many at a time and in bounded memory. Shapes: T rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit

from afa_hf.data.record_cycles import RecordCycles, find_cycles
from afa_hf.data.sensor_records import ESTIMATES, HALF_BAND, Estimate, SensorRecord, as_estimates
from afa_hf.data.time.durations import DurationLike
from afa_hf.model import AFAForDenoising
from afa_hf.model.precision import float64_device
from afa_hf.pipeline.quantity_estimates import PlainRecord
from afa_hf.pipeline.record_windows import Window, cut_windows

# Rows in one call of the model. A longer record is cut into windows of this size.
BATCH_ROWS = 2**16
MARGIN_READINGS = 3072
# A reading this many times `reading_scale` from the smoothed signal has been dismissed as an outlier.
DISMISSED = 5.0
TWO_SIDED = ("smoothed", "smoothed_std", "reading_scale", "reading_dof")


class _Job(NamedTuple):
    """A record as the model is given it, and the outputs (T,) to fill in for it."""

    record: SensorRecord
    cycles: RecordCycles
    values: np.ndarray  # (T,)
    outputs: dict[str, np.ndarray]


def denoise_records(
    model: AFAForDenoising, records: Sequence[SensorRecord], season: DurationLike | None, band: float | None
) -> list[Estimate]:
    """Each record has one target. `band` is the share of new readings that a band should hold, if one is wanted."""
    plains = [PlainRecord(record) for record in records]
    found = find_cycles([plain.record for plain in plains], season, model.config.season_length)
    # Before the first reading the model's causal estimate is 0, which thus stands for the median.
    medians = [np.nanmedian(plain.record.values) for plain in plains]
    jobs = []
    for plain, cycles, median in zip(plains, found, medians, strict=True):
        values = plain.record.values[:, 0] - median
        jobs.append(_Job(plain.record, cycles, values, {name: values.copy() for name in {*ESTIMATES, *TWO_SIDED}}))
    _run(model, jobs)
    _run(model, list(_without_outliers(jobs)))

    estimates = []
    for plain, median, (record, _, _, outputs) in zip(plains, medians, jobs, strict=True):
        results = {name: outputs[name] + median * (name in ("filtered", "smoothed")) for name in ESTIMATES}
        if band:
            results[HALF_BAND] = outputs["reading_scale"] * _t_quantile(outputs["reading_dof"], (1 + band) / 2)
        estimates += plain.restore(as_estimates(record, {name: column[:, None] for name, column in results.items()}))
        outputs.clear()
    return estimates


def _without_outliers(jobs: list[_Job]) -> Iterator[_Job]:
    """A dismissed reading still pulls a little at the rows around it, so its record is smoothed again without it.

    That doubles the time, which a record of many windows is spared.
    """
    for job in jobs:
        distance, observed = np.abs(job.values - job.outputs["smoothed"]), ~np.isnan(job.values)
        dismissed = distance > DISMISSED * job.outputs["reading_scale"]
        # One that a neighbour bears out may be part of a real burst, and keeps what say it has.
        jumps = np.abs(np.diff(job.values[observed], prepend=np.inf, append=np.inf))
        dismissed[observed] &= np.minimum(jumps[:-1], jumps[1:]) > distance[observed] / 4
        if len(job.values) <= BATCH_ROWS and 0 < dismissed.sum() < observed.sum() / 2:
            outputs = {name: job.outputs[name] for name in TWO_SIDED}
            yield job._replace(values=np.where(dismissed, np.nan, job.values), outputs=outputs)


def _run(model: AFAForDenoising, jobs: list[_Job]) -> None:
    """Windows of similar length go together, so that little is padding."""
    tasks = [
        (job, window) for job in jobs for window in cut_windows(~np.isnan(job.values), BATCH_ROWS, MARGIN_READINGS)
    ]
    tasks.sort(key=lambda task: -len(task[1].rows))
    start, was_training = 0, model.training
    try:
        while start < len(tasks):
            longest = len(tasks[start][1].rows)
            batch = tasks[start : start + max(1, BATCH_ROWS // longest)]
            batch = [(job, window) for job, window in batch if 2 * len(window.rows) > longest]
            _run_batch(model.eval(), batch)
            start += len(batch)
    finally:
        model.train(was_training)


def _run_batch(model: AFAForDenoising, batch: list[tuple[_Job, Window]]) -> None:
    values, times, variances = padded = np.full((3, len(batch), len(batch[0][1].rows)), np.nan)
    for index, (job, (rows, _)) in enumerate(batch):
        columns = job.values[rows], job.cycles.clock.read(job.record.instants[rows]), job.record.variances[rows, 0]
        padded[:, index, : len(rows)] = columns
    arrays = {"past_values": values[..., None], "past_times": times, "past_variances": variances[..., None]}
    arrays["season_length"] = np.array([[job.cycles.season, job.cycles.long_cycle] for job, _ in batch], dtype=float)
    with torch.inference_mode():
        inputs = {name: torch.as_tensor(array, device=float64_device(model.device)) for name, array in arrays.items()}
        outputs = {name: x[..., 0].cpu().numpy() for name, x in model.smooth(**inputs, output_attentions=False).items()}
    for index, (job, (rows, own)) in enumerate(batch):
        for name, column in job.outputs.items():
            column[rows[own]] = outputs[name][index, own]


def _t_quantile(dof: np.ndarray, level: float) -> np.ndarray:
    """Interpolated in 1 / dof, in which it is smooth, because the exact one is slow for a million rows."""
    inverses = np.linspace(0.01, 0.5, 200)
    return np.interp(1 / dof, inverses, stdtrit(1 / inverses, level))

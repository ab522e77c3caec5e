"""Run a pretrained filter over a table's records, many at a time and in bounded memory."""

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

# Rows in one call of the model, which needs about 8 kB for each. A longer record is cut into windows of this size.
BATCH_ROWS = 2**16
MARGIN_READINGS = 3072


class _Task(NamedTuple):
    """A window of a record, and where its results go."""

    record: SensorRecord
    cycles: RecordCycles
    median: float
    window: Window
    results: dict[str, np.ndarray]


def denoise_records(
    model: AFAForDenoising, records: Sequence[SensorRecord], season: DurationLike | None, band: float | None
) -> list[Estimate]:
    """Each record has one target. `band` is the share of new readings that a band should hold, if one is wanted."""
    plains = [PlainRecord(record) for record in records]
    found = find_cycles([plain.record for plain in plains], season, model.config.season_length)
    names = [*ESTIMATES, *([HALF_BAND] if band else [])]
    results = [{name: np.empty_like(record.values) for name in names} for record in records]

    tasks = []
    for plain, cycles, columns in zip(plains, found, results, strict=True):
        values = plain.record.values[:, 0]
        median = float(np.median(values[~np.isnan(values)]))
        windows = cut_windows(~np.isnan(values), BATCH_ROWS, MARGIN_READINGS)
        tasks += [_Task(plain.record, cycles, median, window, columns) for window in windows]
    was_training = model.training
    try:
        for batch in _batches(tasks):
            _run(model.eval(), batch, band)
    finally:
        model.train(was_training)

    estimates = []
    for plain, columns in zip(plains, results, strict=True):
        estimates += plain.restore(as_estimates(plain.record, columns))
    return estimates


def _batches(tasks: list[_Task]) -> Iterator[list[_Task]]:
    """Windows of similar length go together, so that little is padding."""
    tasks = sorted(tasks, key=lambda task: -len(task.window.rows))
    start = 0
    while start < len(tasks):
        longest = len(tasks[start].window.rows)
        batch = tasks[start : start + max(1, BATCH_ROWS // longest)]
        batch = [task for task in batch if 2 * len(task.window.rows) > longest]
        yield batch
        start += len(batch)


def _run(model: AFAForDenoising, batch: list[_Task], band: float | None) -> None:
    values, times, variances = padded = np.full((3, len(batch), len(batch[0].window.rows)), np.nan)
    for index, (record, cycles, median, (rows, _), _) in enumerate(batch):
        # Before the first reading the model's causal estimate is 0, which thus stands for the median.
        columns = record.values[rows, 0] - median, cycles.clock.read(record.instants[rows]), record.variances[rows, 0]
        padded[:, index, : len(rows)] = columns
    seasons = np.array([[task.cycles.season, task.cycles.long_cycle] for task in batch], dtype=np.float64)
    arrays = {"past_values": values[..., None], "past_times": times, "past_variances": variances[..., None]}
    device = float64_device(model.device)
    with torch.inference_mode():
        inputs = {name: torch.as_tensor(x, device=device) for name, x in (arrays | {"season_length": seasons}).items()}
        outputs = {name: x[..., 0].cpu().numpy() for name, x in model.smooth(**inputs, output_attentions=False).items()}
    if band:
        outputs[HALF_BAND] = outputs["reading_scale"] * _t_quantile(outputs["reading_dof"], (1 + band) / 2)
    for index, (_, _, median, (rows, own), results) in enumerate(batch):
        for name, column in results.items():
            column[rows[own], 0] = outputs[name][index, own] + (median if name in ("filtered", "smoothed") else 0.0)


def _t_quantile(dof: np.ndarray, level: float) -> np.ndarray:
    """Interpolated in 1 / dof, in which it is smooth, because the exact one is slow for a million rows."""
    inverses = np.linspace(0.01, 0.5, 200)
    return np.interp(1 / dof, inverses, stdtrit(1 / inverses, level))

"""Run state estimators over a table's records, fitting one to each record that has none.

Shapes: T rows, C channels, W windows.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from afa_hf.data.notes import first_few, note
from afa_hf.data.sensor_records import ESTIMATES, HALF_BAND, Estimate, SensorRecord, as_estimates
from afa_hf.data.time.durations import describe_seconds
from afa_hf.errors import InputError
from afa_hf.estimation.fit_report import report_fit
from afa_hf.estimation.fitting import MIN_READINGS, fit_estimator
from afa_hf.hub.checkpoints import load_strict
from afa_hf.hub.estimator_folders import find_estimators, save_folders
from afa_hf.hub.output_folder import publish
from afa_hf.model import AFAForStateEstimation
from afa_hf.model.modeling_estimation import ESTIMATOR_TYPES
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.quantity_estimates import PlainRecord
from afa_hf.pipeline.record_windows import cut_windows

# A longer record is cut into windows that run side by side. Each sees this many readings beyond its own rows.
LONGEST_WHOLE, WINDOW, MARGIN = 8192, 2048, 512
# Rows times the entries of a state's covariance, in one call of the model.
BATCH_ENTRIES = 2**22


def filter_records(
    records: Sequence[SensorRecord],
    estimator: AFAForStateEstimation | str | Path | None,
    *,
    attention_type: str | None = None,
    adaptive_noise: bool = False,
    save_to: Path | None = None,
    overwrite: bool = False,
    revision: str | None = None,
    device: DeviceLike = None,
    band: float | None = None,
) -> list[Estimate]:
    """`estimator` is one for all the records, the name of saved ones, or None to fit them."""
    folders = save_folders(records, save_to, overwrite)
    if estimator is None:
        _check_fittable(records, attention_type, adaptive_noise)

    estimates = []
    for record, given, folder in zip(records, _given_estimators(records, estimator, revision), folders, strict=True):
        if given is not None:
            _check_compatible(given, record)
        plain = PlainRecord(record, centres=given.config.channel_loc if given else None)
        model = given or _fit(plain.record, attention_type, adaptive_noise)
        note(f"{record.name}: {_describe_model(model)}")
        if folder is not None:
            publish(model, folder, report_fit(model, plain.record))
        model.to(choose_device(model, device))
        estimates += plain.restore(_estimate(model, plain.record, band))
    return estimates


def _given_estimators(
    records: Sequence[SensorRecord], estimator: AFAForStateEstimation | str | Path | None, revision: str | None
) -> Sequence[AFAForStateEstimation | None]:
    if not isinstance(estimator, str | Path):
        return [estimator] * len(records)
    checkpoints = find_estimators(records, estimator, revision=revision)
    loaded = {name: load_strict(AFAForStateEstimation, name, revision=revision) for name in dict.fromkeys(checkpoints)}
    return [loaded[name] for name in checkpoints]


def _check_fittable(records: Sequence[SensorRecord], attention_type: str | None, adaptive_noise: bool) -> None:
    """Before the first of what may be many slow fits."""
    if attention_type not in (None, *ESTIMATOR_TYPES):
        raise InputError(f"An estimator's attention_type is one of {ESTIMATOR_TYPES}, not {attention_type!r}.")
    if adaptive_noise and attention_type == "radial_tangential":
        raise InputError("A radial-tangential estimator cannot adapt its noise. Drop one of the two settings.")
    if short := [record.name for record in records if (~np.isnan(record.values)).sum(0).min() < MIN_READINGS]:
        raise InputError(
            f"Fitting an estimator takes at least {MIN_READINGS} readings, which is more than there are of "
            f"{first_few(short)}. Leave such series out, or use an estimator that was fitted to similar data."
        )
    if len(records) > 3:
        note(f"Fitting {len(records):,} estimators. If the series are alike, save one and reuse it for all.")


def _fit(record: SensorRecord, attention_type: str | None, adaptive_noise: bool) -> AFAForStateEstimation:
    note(f"Fitting an estimator to {record.name}.")
    names = [str(name) for name in record.target_names]
    arrays = (x[None] for x in (record.values, record.times, record.variances))
    return fit_estimator(
        *arrays,
        attention_type=attention_type,
        adaptive_noise=adaptive_noise,
        target_names=names,
        time_unit=record.time_unit,
    )


def _check_compatible(model: AFAForStateEstimation, record: SensorRecord) -> None:
    config = model.config
    if config.time_unit not in (None, record.time_unit):
        fitted, given = ("dates", "plain numbers")[:: 1 if config.time_unit == "seconds" else -1]
        raise InputError(f"This estimator was fitted to times that are {fitted}, but these are {given}. Fit a new one.")
    names = [str(name) for name in record.target_names]
    is_reordered = names != config.target_names and sorted(names) == sorted(config.target_names or ())
    if config.num_input_channels not in (1, len(names)) or is_reordered:
        expected = config.target_names or f"{config.num_input_channels} targets"
        raise InputError(f"This estimator reads {expected} together, not {names}. Name its targets, in that order.")


def _describe_model(model: AFAForStateEstimation) -> str:
    learned = model.describe()
    length = describe_seconds if model.config.time_unit == "seconds" else "{:.4g}".format
    modes = []
    for period, decay_time in zip(learned["period"], learned["decay_time"], strict=True):
        # What fades long before it has turned once is no cycle.
        kind = f"a cycle of {length(period)}" if period < 4 * math.pi * decay_time else "a level"
        is_lasting = decay_time > 1e4 * model.config.time_step
        modes.append(f"{kind} that {'lasts' if is_lasting else f'fades in {length(decay_time)}'}")

    def each(name: str, style: str) -> str:
        return " and ".join(format(value, style) for value in learned[name])

    return (
        f"{'; '.join(modes)}. Reading noise {each('reading_noise', '.3g')}, process noise "
        f"{each('process_noise', '.3g')} in {length(model.config.time_step)}, outliers {each('outlier_share', '.1%')}."
        + (" Both noises adapt from there." if model.config.adaptive_noise else "")
    )


def _estimate(model: AFAForStateEstimation, record: SensorRecord, band: float | None) -> list[Estimate]:
    names = (*ESTIMATES, "reading_noise") if model.config.adaptive_noise else ESTIMATES
    results = {name: np.empty_like(record.values) for name in names}
    rows, is_own = _windows(~np.isnan(record.values).all(axis=1))
    batch_size = max(1, BATCH_ENTRIES // (rows.shape[1] * max(16, (2 * model.config.num_modes) ** 2)))
    times = record.times
    for first in range(0, len(rows), batch_size):
        batch, kept = rows[first : first + batch_size], is_own[first : first + batch_size]
        arrays = {"past_values": record.values[batch], "past_variances": record.variances[batch]}
        arrays["past_times"] = np.where(batch < 0, np.nan, times[batch])
        inputs = {name: torch.as_tensor(array, device=model.device) for name, array in arrays.items()}
        with torch.inference_mode():
            outputs = {**model(**inputs, return_loss=False, return_dict=True), **model.smooth(**inputs)}
        for name, result in results.items():
            result[batch[kept]] = outputs[name].cpu().numpy()[kept]
    adapted_noise = results.pop("reading_noise", None)
    if band:
        noise = np.array(model.describe()["reading_noise"]) if adapted_noise is None else adapted_noise
        results[HALF_BAND] = ndtri((1 + band) / 2) * _new_reading_std(record, results["smoothed_std"], noise)
    return as_estimates(record, results)


def _new_reading_std(record: SensorRecord, signal_std: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A row without an error bar gets the usual one."""
    usual = pd.DataFrame(record.variances).median().fillna(0.0).to_numpy()
    return np.sqrt(signal_std**2 + noise**2 + np.where(np.isnan(record.variances), usual, record.variances))


def _windows(has_reading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each window (W, length), padded with -1, and which of them are its own rather than its margins."""
    windows = list(cut_windows(has_reading, LONGEST_WHOLE if len(has_reading) <= LONGEST_WHOLE else WINDOW, MARGIN))
    rows = np.full((len(windows), max(len(window.rows) for window in windows)), -1)
    is_own = np.zeros(rows.shape, bool)
    for index, window in enumerate(windows):
        rows[index, : len(window.rows)], is_own[index, window.own] = window.rows, True
    return rows, is_own

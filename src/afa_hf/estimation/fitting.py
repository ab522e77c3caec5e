"""Fits a state estimator to noisy readings alone. Shapes: B records, T rows, C channels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afa_hf.data.notes import note, warn
from afa_hf.errors import InputError
from afa_hf.estimation.attention_fit import fit_attention
from afa_hf.estimation.mode_search import FASTEST_DECAY, FitSample, search_system
from afa_hf.model.configuration_afa import AFAConfig
from afa_hf.model.estimator.estimator_inputs import prepare_inputs
from afa_hf.model.estimator.kalman_filter import Readings
from afa_hf.model.forecaster.scaling import Scaler
from afa_hf.model.modeling_estimation import AFAForStateEstimation

MIN_READINGS = 10
# A fit costs about this many sequential steps for each gradient, on at most so many rows.
WINDOW, MAX_ROWS = 128, 8192
# A record too long for that gives this many stretches, spread over its length.
STRETCHES = 4


def fit_estimator(
    values: Tensor | np.ndarray,
    times: Tensor | np.ndarray | None = None,
    variances: Tensor | np.ndarray | None = None,
    *,
    attention_type: str | None = None,
    adaptive_noise: bool = False,
    **settings: Any,
) -> AFAForStateEstimation:
    """Choose the scaling and the modes, and fit them by the likelihood of each reading given those before it.

    The same readings always give the same estimator.

    Args:
        values, times, variances: as `past_values`, `past_times` and `past_variances` of the estimator.
        attention_type: by default "isotropic" or "kalman", whichever predicts these readings better.
        adaptive_noise: let the noise change along a record, in the fit and in later use. The default `attention_type`
            is then "kalman", because the attention's weights suit only the noise that they were fitted to.
        settings: further fields of `AFAConfig`, such as `num_passes`.
    """
    values, times, variances = _as_tensors(values, times, variances)
    settings |= _scaling(values, times)
    attention_type = attention_type or ("kalman" if adaptive_noise else None)
    config = AFAConfig(attention_type=attention_type or "isotropic", adaptive_noise=adaptive_noise, **settings)
    AFAForStateEstimation(config)  # refuses bad settings before the slow work

    sample = _cut_into_windows(config, values, times, variances)
    # Without this floor, the likeliest model of coarsely rounded readings calls every change an outlier.
    floor = _rounding_var(sample.windows)
    floored = sample.windows._replace(variances=sample.windows.variances + floor)
    is_polar = attention_type == "radial_tangential"
    system = search_system(FitSample(floored, sample.times, adaptive_noise), is_polar)
    system.log_reading_var.data = system.log_reading_var.data.logaddexp(floor.log())
    if adaptive_noise and config.min_reading_noise is None:
        config.min_reading_noise = (floor.sqrt() * floor.new_tensor(config.channel_scale)).tolist()
    if (system.log_decay > math.log(FASTEST_DECAY)).any():
        warn(
            "Part of the fitted signal fades within two readings. If that part is really reading noise, the estimates "
            "keep some of it and their bands are too narrow. Compare them with those of the pretrained filter."
        )
    config.num_modes = system.num_modes
    model = AFAForStateEstimation(config).eval()
    model.system.load_state_dict(system.state_dict())
    if attention_type == "kalman":
        return model

    is_better = fit_attention(model, sample.windows, only_if_better=attention_type is None)
    if attention_type is None and not is_better:
        note("The recurrent Kalman form predicts these readings better than the attention, so it is used.")
        config.attention_type = "kalman"
        model = AFAForStateEstimation(config).eval()
        model.system.load_state_dict(system.state_dict())
    return model


def _as_tensors(values: Any, times: Any, variances: Any) -> tuple[Tensor, Tensor, Tensor]:
    """In float64 and in order of time, with the rows that have no reading last and at the time NaN."""
    values, times, variances = (x if x is None else torch.as_tensor(x).cpu() for x in (values, times, variances))
    record = prepare_inputs(AFAConfig(), values, None, times, variances)  # for its checks
    values = values.double().masked_fill(~record.restore(record.readings.observed).bool(), torch.nan)
    times = torch.arange(values.shape[1]).expand(values.shape[:2]) if times is None else times
    times, order = times.double().masked_fill(values.isnan().all(-1), torch.nan).sort(stable=True)
    order = order[..., None].expand_as(values)
    variances = torch.zeros_like(values) if variances is None else variances.double()
    return values.gather(1, order), times, variances.gather(1, order)


def _scaling(values: Tensor, times: Tensor) -> dict[str, Any]:
    fewest = int(values.isfinite().sum((0, 1)).min())
    if fewest < MIN_READINGS:
        raise InputError(
            f"Fitting an estimator takes at least {MIN_READINGS} readings of each channel, but one has {fewest}. "
            "Give more, or use an estimator that was fitted to similar data."
        )
    scaler = Scaler.fit(values.flatten(0, 1)[None])
    # A constant has no scale of its own. Any small one keeps the estimate on it.
    scale = torch.where(scaler.scale > 0, scaler.scale, 1e-6 * torch.where(scaler.loc == 0, 1.0, scaler.loc.abs()))
    steps = times.diff()
    return {
        "num_input_channels": values.shape[-1],
        "channel_loc": scaler.loc.flatten().tolist(),
        "channel_scale": scale.flatten().tolist(),
        "time_step": steps[steps > 0].median().nan_to_num(1.0).item(),
    }


def _cut_into_windows(config: AFAConfig, values: Tensor, times: Tensor, variances: Tensor) -> FitSample:
    lengths = times.isfinite().sum(1)
    records = lengths.argsort(descending=True, stable=True)[: int((lengths > 0).sum())]
    longest = int(lengths.max())
    length = longest if len(records) * longest <= MAX_ROWS else min(longest, MAX_ROWS // STRETCHES)
    stretches = [(record, start) for record in records.tolist() for start in range(0, int(lengths[record]), length)]
    chosen = np.linspace(0, len(stretches) - 1, min(len(stretches), MAX_ROWS // length)).round().astype(int)

    windows = math.ceil(length / WINDOW)
    padded = windows * math.ceil(length / windows)

    def cut(rows: Tensor) -> Tensor:
        pieces = rows.new_full((len(chosen), padded, *rows.shape[2:]), torch.nan)
        for piece, (record, start) in zip(pieces, (stretches[index] for index in chosen), strict=True):
            stretch = rows[record, start : start + length]
            piece[: len(stretch)] = stretch
        return pieces.reshape(len(chosen) * windows, -1, *rows.shape[2:])

    times = cut(times)
    readings = prepare_inputs(config, cut(values), None, times, cut(variances)).readings
    times = times.reshape(len(chosen), padded)
    return FitSample(readings, ((times - times[:, :1]) / config.time_step).nan_to_num(0.0).numpy())


def _rounding_var(windows: Readings) -> Tensor:
    """Each channel's variance from rounding (C,), judged by its closest two values."""
    variances = []
    for values, observed in zip(windows.values.unbind(-1), windows.observed.unbind(-1), strict=True):
        gaps = values[observed].unique().diff()
        # One gap alone may be that to an outlier.
        variances.append(gaps.min().square() / 12 if len(gaps) > 2 else gaps.new_zeros(()))
    return torch.stack(variances)

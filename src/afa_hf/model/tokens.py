"""From a forecaster's inputs to the tensors that its network reads. Nothing here is learned.

Each channel is its own series, so R = B * C. Shapes: N tokens, H queried times, F covariates, K known in the future.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .configuration_afa import AFAConfig
from .features import NUM_DESCRIPTORS, PROFILE_WIDTH, describe_tokens, seasonal_profiles
from .inputs import Inputs
from .scaling import Scaler
from .timeline import SLOTS, Timeline
from .windows import Windows

TOKEN_WIDTH = SLOTS * (2 + PROFILE_WIDTH) + NUM_DESCRIPTORS


@dataclass(frozen=True)
class Tokens:
    features: Tensor  # (R, N, TOKEN_WIDTH)
    profiles: Tensor  # (R, N, SLOTS, PROFILE_WIDTH)
    covariates: Tensor  # (R, N, 2 * F * SLOTS) each covariate's slot means and weights
    future_covariates: Tensor  # (R, H, 2 * K) each covariate's value and whether it is known
    key_mask: Tensor  # (R, N) windows in which this channel has a reading
    readings: Tensor  # (R, T) the scaled readings in use, NaN elsewhere
    windows: Windows
    timeline: Timeline
    scaler: Scaler
    num_channels: int


def channels_to_rows(values: Tensor) -> Tensor:
    """(B, T, C) to (B * C, T)."""
    return values.transpose(1, 2).flatten(0, 1)


def rows_to_channels(rows: Tensor, num_channels: int) -> Tensor:
    """(B * C, T, ...) to (B, T, C, ...)."""
    return rows.unflatten(0, (-1, num_channels)).transpose(1, 2)


def tokenize(inputs: Inputs, config: AFAConfig, dtype: torch.dtype) -> Tokens:
    num_channels = inputs.values.shape[-1]

    def for_each_channel(tensor: Tensor) -> Tensor:
        return tensor.repeat_interleave(num_channels, 0)

    values = channels_to_rows(inputs.values)
    # Channels that mix must share their windows.
    absent = for_each_channel(inputs.values.isnan().all(-1)) if config.channel_mixing else values.isnan()
    times = for_each_channel(inputs.times).masked_fill(absent, torch.nan)
    timeline = Timeline.fit(times, for_each_channel(inputs.season)[:, None])
    queries = timeline.place(for_each_channel(inputs.future_times))
    windows = Windows.build(timeline.place(times), queries, config.max_windows)
    num_tokens = windows.index.shape[1]

    unused = windows.readings.share.sum(-1) == 0
    values = values.masked_fill(unused, torch.nan)
    scaler = Scaler.fit(values)
    readings = scaler.encode(values).to(dtype)
    means, weights = windows.readings.write(readings, num_tokens)
    profiles = seasonal_profiles(means, weights, windows, timeline)
    features = [means, weights.log1p(), profiles.flatten(2), describe_tokens(weights, windows, timeline)]

    past = for_each_channel(inputs.covariates).masked_fill(unused[..., None], torch.nan)
    past, future = _scale_covariates(past, for_each_channel(inputs.future_covariates), config)
    covariate_slots = [means[..., :0]]
    for covariate in past.to(dtype).unbind(-1):
        covariate_means, covariate_weights = windows.readings.write(covariate, num_tokens)
        covariate_slots += [covariate_means, covariate_weights.log1p()]

    return Tokens(
        features=torch.cat(features, -1),
        profiles=profiles,
        covariates=torch.cat(covariate_slots, -1),
        future_covariates=torch.cat([future.nan_to_num(0.0), ~future.isnan()], -1).to(dtype),
        key_mask=weights.sum(-1) > 0,
        readings=readings,
        windows=windows,
        timeline=timeline,
        scaler=scaler,
        num_channels=num_channels,
    )


def _scale_covariates(past: Tensor, future: Tensor, config: AFAConfig) -> tuple[Tensor, Tensor]:
    if not config.num_past_covariates:
        return past, future
    if config.covariate_loc is None:
        scaler = Scaler.fit(past)
    else:
        scaler = Scaler(past.new_tensor(config.covariate_loc), past.new_tensor(config.covariate_scale))
    known = config.num_future_covariates
    return scaler.encode(past), Scaler(scaler.loc[..., :known], scaler.scale[..., :known]).encode(future)

"""Checks a forecaster's arguments and fills in their defaults.

Shapes: B batch, T context, H horizon, C channels, F covariates, K covariates known in the future.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import expect_shape, observed_only
from ..compiling import never_compiled
from ..precision import as_float64
from ..settings import AFASettings
from .timeline import last_time, typical_spacing


@dataclass(frozen=True)
class Inputs:
    """Everything in float64, with NaN as the only mark of what is missing."""

    values: Tensor  # (B, T, C)
    times: Tensor  # (B, T)
    future_times: Tensor  # (B, H)
    season: Tensor  # (B,)
    cycles: Tensor  # (B, any number) the lengths of further cycles
    month_starts: Tensor  # (B, any number)
    covariates: Tensor  # (B, T, F)
    future_covariates: Tensor  # (B, H, K)


@never_compiled  # its checks read the data
def gather_inputs(
    config: AFASettings,
    past_values: Tensor,
    past_observed_mask: Tensor | None = None,
    past_times: Tensor | None = None,
    future_times: Tensor | None = None,
    season_length: Tensor | float | None = None,
    prediction_length: int | None = None,
    past_covariates: Tensor | None = None,
    future_covariates: Tensor | None = None,
    cycle_lengths: Tensor | Sequence[float] | None = None,
    month_starts: Tensor | None = None,
) -> Inputs:
    if past_values.ndim != 3 or 0 in past_values.shape:
        raise ValueError(
            f"past_values must have shape (batch, time, channels), none of them empty, but has "
            f"{tuple(past_values.shape)}. For one series use values[None, :, None]."
        )
    values = observed_only("past", past_values, past_observed_mask)
    batch, length, channels = values.shape
    if config.sparse_channels and channels != config.num_input_channels:
        raise ValueError(f"This model reads {config.num_input_channels} channels, in its own order, not {channels}.")
    horizon = _horizon(config, prediction_length, future_times, future_covariates)
    steps = torch.arange(1, horizon + 1, dtype=values.dtype, device=values.device)

    if past_times is None:
        times = torch.arange(length, dtype=values.dtype, device=values.device).expand(batch, length)
    else:
        times = observed_only("past_times", expect_shape("past_times", past_times, (batch, length)), None)
        values = values.masked_fill(times.isnan()[..., None], torch.nan)

    if future_times is not None:
        future_times = observed_only("future_times", expect_shape("future_times", future_times, (batch, horizon)), None)
    elif past_times is None:
        future_times = (length - 1 + steps).expand(batch, horizon)
    else:
        seen = times.masked_fill(values.isnan().all(-1), torch.nan)
        future_times = last_time(seen) + typical_spacing(seen).nan_to_num(1.0) * steps

    season = _season(config.season_length if season_length is None else season_length, values)
    return Inputs(
        values=values,
        times=times,
        future_times=future_times,
        season=season,
        cycles=_cycles(cycle_lengths, season),
        month_starts=_month_starts(month_starts, season),
        covariates=_covariates("past", past_covariates, (batch, length, config.num_past_covariates), values),
        future_covariates=_covariates(
            "future", future_covariates, (batch, horizon, config.num_future_covariates), values
        ),
    )


def _horizon(config: AFASettings, prediction_length: int | None, *futures: Tensor | None) -> int:
    if prediction_length is None:
        lengths = (future.shape[1] for future in futures if future is not None and future.ndim > 1)
        prediction_length = next(lengths, config.prediction_length)
    if prediction_length < 1:
        raise ValueError(f"The horizon must be at least 1 step, got {prediction_length}.")
    return prediction_length


def _season(season_length: Tensor | float | None, values: Tensor) -> Tensor:
    batch = len(values)
    season_length = as_float64(season_length) if isinstance(season_length, Tensor) else season_length
    season = torch.as_tensor(0 if season_length is None else season_length, dtype=values.dtype, device=values.device)
    season = season.expand(batch) if season.ndim == 0 else expect_shape("season_length", season, (batch,))
    if (season < 0).any():
        raise ValueError("season_length must be positive. Use 0 or NaN for a series with no season.")
    return season


def _cycles(cycle_lengths: Tensor | Sequence[float] | None, season: Tensor) -> Tensor:
    if cycle_lengths is None:
        return 7 * season[:, None]  # the week, if the season is a day
    cycle_lengths = as_float64(cycle_lengths) if isinstance(cycle_lengths, Tensor) else cycle_lengths
    cycles = torch.as_tensor(cycle_lengths, dtype=season.dtype, device=season.device)
    cycles = cycles.expand(len(season), -1) if cycles.ndim == 1 else cycles
    if cycles.ndim != 2 or len(cycles) != len(season) or (cycles < 0).any():
        raise ValueError(
            f"cycle_lengths must be positive lengths, of shape (cycles,) or ({len(season)}, cycles). "
            "Use 0 or NaN where a series has fewer."
        )
    return cycles


def _month_starts(month_starts: Tensor | None, season: Tensor) -> Tensor:
    if month_starts is None:
        return season.new_empty(len(season), 0)
    if month_starts.ndim != 2 or len(month_starts) != len(season):
        raise ValueError(f"month_starts must have shape ({len(season)}, months), but has {tuple(month_starts.shape)}.")
    return observed_only("month_starts", month_starts, None).sort(1).values


def _covariates(when: str, covariates: Tensor | None, shape: tuple[int, int, int], values: Tensor) -> Tensor:
    name = f"{when}_covariates"
    if covariates is None:
        return values.new_full(shape, torch.nan)
    if covariates.ndim == 3 and covariates.shape[-1] != shape[-1]:
        raise ValueError(
            f"{name} has {covariates.shape[-1]} columns, but this model takes {shape[-1]}. "
            f"Train one with num_{name}={covariates.shape[-1]}."
        )
    return observed_only(name, expect_shape(name, covariates, shape), None)

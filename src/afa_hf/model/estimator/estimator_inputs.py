"""Checks an estimator's arguments, and converts between the user's rows and units and the filter's.

Shapes: B batch, T rows, C channels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import expect_shape, observed_only
from ..configuration_afa import AFAConfig
from .kalman_filter import Readings

# In deviations. Squares of anything larger would overflow the attention's float32.
MAX_STANDARDISED = 1e12


@dataclass(frozen=True)
class EstimatorInputs:
    """Rows in order of time. For a one-channel estimator, each of several channels is a record of its own."""

    readings: Readings  # whose lags are zero up to the first reading, so that padding changes nothing
    lags: Tensor  # (B, T) the true ones, for estimates before the first reading
    last_time: Tensor  # (B,) in the user's unit; -inf if there has been no reading
    position: Tensor  # (B, T) of each of the user's rows in this order
    loc: Tensor  # (C,)
    scale: Tensor  # (C,)
    shape: torch.Size  # of the user's values
    dtype: torch.dtype  # of the results

    def restore(self, rows: Tensor) -> Tensor:
        """`rows` (..., B, T, C) in the user's order, shape and dtype."""
        rows = rows.gather(-2, self.position[..., None].expand_as(rows))
        if rows.shape[-1] != self.shape[-1]:
            rows = rows[..., 0].unflatten(-2, (-1, self.shape[-1])).mT
        return rows.to(self.dtype)

    def restore_signal(self, signal: Tensor) -> Tensor:
        return self.restore(self.loc + self.scale * signal)

    def restore_std(self, variance: Tensor) -> Tensor:
        return self.restore(self.scale * variance.sqrt())


def prepare_inputs(
    config: AFAConfig,
    past_values: Tensor,
    past_observed_mask: Tensor | None = None,
    past_times: Tensor | None = None,
    past_variances: Tensor | None = None,
    since: Tensor | None = None,
) -> EstimatorInputs:
    """`since` is the `last_time` of the record that this one continues."""
    if past_values.ndim != 3 or 0 in past_values.shape:
        raise ValueError(
            f"past_values must have shape (batch, time, channels), none of them empty, but has "
            f"{tuple(past_values.shape)}. For one series use values[None, :, None]."
        )
    batch, length, channels = past_values.shape
    if config.num_input_channels not in (1, channels):
        raise ValueError(
            f"This estimator reads {config.num_input_channels} channels, but got {channels}. Pass NaN for a channel "
            f"that is missing, or fit one with num_input_channels={channels}."
        )
    values = observed_only("past", past_values, past_observed_mask)
    if past_times is None:
        past_times = config.time_step * torch.arange(length, dtype=values.dtype, device=values.device).expand(batch, -1)
    times = observed_only("past_times", expect_shape("past_times", past_times, (batch, length)), None)
    variances = torch.zeros_like(values)
    if past_variances is not None:
        variances = expect_shape("past_variances", past_variances, values.shape).double()
    observed = values.isfinite() & times.isfinite()[..., None] & (variances != torch.inf)
    variances = variances.nan_to_num(0.0).masked_fill(~observed, 0.0)
    if (variances < 0).any():
        raise ValueError("past_variances must not be negative. Use NaN or 0 for a reading with no error bar.")

    if channels != config.num_input_channels:
        values, observed, variances = (x.mT.reshape(-1, length, 1) for x in (values, observed, variances))
        times = times.repeat_interleave(channels, 0)
    times, order = times.sort(stable=True)  # NaN goes last
    values, observed, variances = (x.gather(1, order[..., None].expand_as(x)) for x in (values, observed, variances))

    since = torch.full_like(times[:, 0], -torch.inf) if since is None else since
    if (times[:, 0] < since).any():
        raise ValueError("A stream's times must not go backwards. Drop the late reading, or start with state=None.")
    times = torch.cat([since[:, None], times.nan_to_num(-torch.inf)], 1).cummax(1).values
    lags = times.diff().nan_to_num(0.0, posinf=0.0) / config.time_step
    has_begun = torch.cat([since.isfinite()[:, None], observed.any(-1)], 1).cumsum(1) > 0

    loc, scale = values.new_tensor(config.channel_loc or [0.0]), values.new_tensor(config.channel_scale or [1.0])
    standard = ((values - loc) / scale).clamp(-MAX_STANDARDISED, MAX_STANDARDISED).masked_fill(~observed, 0.0)
    return EstimatorInputs(
        readings=Readings(standard, observed, variances / scale / scale, lags * has_begun[:, :-1]),
        lags=lags,
        last_time=times[:, -1].masked_fill(~has_begun[:, -1], -torch.inf),
        position=order.argsort(),
        loc=loc,
        scale=scale,
        shape=past_values.shape,
        dtype=torch.float64 if past_values.dtype in (torch.float64, torch.int64) else torch.float32,
    )

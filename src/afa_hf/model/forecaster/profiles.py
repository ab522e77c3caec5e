"""What each slot held at the same phase of earlier seasons.

A small network would spend most of its training learning these averages. Given them, it learns when to trust each.
Without a season, every earlier window counts as the same phase.

Shapes: R series, N tokens. Values and weights are (R, N, SLOTS).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .timeline import SLOTS, Timeline
from .token_windows import TokenWindows

# The weight that each average keeps from one season, or week, to the one before.
LAST, LATELY, USUAL, LONG_RUN, WEEKLY = 0.05, 0.7, 0.9, 0.97, 0.7
NUM_ALTERNATIVES = 5
NUM_SLOT_FEATURES = NUM_ALTERNATIVES + 4


@dataclass(frozen=True)
class Profiles:
    """
    Attributes:
        last: the last season: the forecast that the network starts from.
        series_error: (R, 1, 1) the size of that forecast's errors over the context. The network works in this unit,
            so it resolves a series that repeats to four digits as well as one that barely repeats.
        error_scale: the same for each slot, but 1 where there is no earlier season.
        alternatives: (R, N, SLOTS, NUM_ALTERNATIVES) the steps from `last` to the usual season, to its smoothed
            long-run form, to the same day of the week, to the last season grown as it has lately, and to the mean.
        slot_features: (R, N, SLOTS, NUM_SLOT_FEATURES) all that, and how well founded it is, at about unit size.
        seasonal_residual: each reading less `last`, at about unit size.
    """

    last: Tensor
    series_error: Tensor
    error_scale: Tensor
    alternatives: Tensor
    slot_features: Tensor
    seasonal_residual: Tensor


class SamePhase:
    """Averages over the earlier windows that are a whole number of `stride` seasons back."""

    def __init__(self, windows: TokenWindows, timeline: Timeline, stride: int, dtype: torch.dtype) -> None:
        period = stride * timeline.windows_per_season
        phase, cycle = windows.index % period, (windows.index // period).double()
        # Tokens are in order of time, and a query precedes the context of its own window.
        phase_of_key = phase.masked_fill(~windows.is_context, -1)
        self.mask = (phase[:, :, None] == phase_of_key[:, None, :]).to(dtype).tril_(-1)
        places = torch.arange(1, phase.shape[1] + 1, dtype=dtype, device=phase.device)
        latest = pad(cycle, (1, 0), value=-(2.0**42)).gather(1, (self.mask * places).amax(-1).long())[..., None]
        self.strides_ahead = (cycle[..., None] - latest).to(dtype)  # (R, N, 1)
        # Age counts from the latest window in phase, so that a gap or a long horizon does not empty the average.
        self.age = (latest - cycle[:, None, :]).to(dtype)

    def kernel(self, kept: float) -> Tensor:
        """(R, N, N) weights that fall by the factor `kept` with each stride."""
        return (self.age * math.log(kept)).clamp_(-30, 0).exp_().mul_(self.mask)


def _blur(timeline: Timeline, like: Tensor, seamless: bool) -> Tensor:
    """(R, SLOTS, SLOTS) weights that pool the slots of a window within about a 40th of a season."""
    slots = torch.arange(SLOTS, dtype=like.dtype, device=like.device)
    width = (0.6 * timeline.windows_per_season[..., None].to(like.dtype)).clamp(1, 8)
    if seamless:
        # Pooling stops at a window's border, which shows unless the season ends there too.
        width = width.masked_fill(timeline.windows_per_season[..., None] > 1, 0.1)
    return (-0.5 * ((slots[:, None] - slots) / width).square()).clamp(min=-20).exp()


def weighted_average(
    kernel: Tensor, values: Tensor, weights: Tensor, blur: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weighted mean, 0 where there is nothing to average, and the total weight."""
    weighted, total = (kernel @ (x if blur is None else x @ blur) for x in (weights * values, weights))
    return weighted / (total + 1e-7), total


def _typical_size(errors: Tensor, weights: Tensor) -> Tensor:
    """The mean absolute error of each series (R, 1, 1), tending to 1 with no errors to judge by."""
    total = weights.sum((1, 2), keepdim=True)
    return ((weights * errors.abs()).sum((1, 2), keepdim=True) + 1 / (1 + total)) / (total + 1) + 0.002


def fast_asinh(x: Tensor) -> Tensor:
    """Several times faster on a CPU than `torch.asinh`, which is not vectorised there. `x` must not be huge."""
    sign = torch.ones_like(x).copysign_(x.detach())
    return sign * torch.addcmul((1 + x * x).sqrt(), sign, x).log()


def _stack_last(parts: list[Tensor]) -> Tensor:
    """`torch.stack(parts, -1)`, which on a CPU would copy one number at a time."""
    return torch.stack(parts).movedim(0, -1).contiguous()


def seasonal_profiles(
    values: Tensor, weights: Tensor, windows: TokenWindows, timeline: Timeline, seamless: bool
) -> Profiles:
    seasons, weeks = (SamePhase(windows, timeline, stride, values.dtype) for stride in (1, 7))
    weights, slow = weights.clamp(max=1), seasons.kernel(USUAL)

    last, last_total = weighted_average(seasons.kernel(LAST), values, weights)
    known = last_total / (last_total + 1e-7)
    seasonal_residual, compared = (values - last) * known * (20 * weights).clamp(max=1), weights * known
    series_error = _typical_size(seasonal_residual, compared)

    # One reweighting pass keeps stray spikes out of the long averages.
    misfit = (values - weighted_average(slow, values, weights)[0]) * known
    trust = weights / (1 + (misfit / (4 * _typical_size(misfit, compared))).square().square())
    usual, usual_total = weighted_average(slow, values, trust)
    smooth, _ = weighted_average(seasons.kernel(LONG_RUN), values, trust, _blur(timeline, values, seamless))
    weekly, weekly_total = weighted_average(weeks.kernel(WEEKLY), values, trust)
    growth, _ = weighted_average(seasons.kernel(LATELY), seasonal_residual, compared)
    spread, _ = weighted_average(slow, seasonal_residual.abs(), compared)

    alternatives = [
        usual - last,
        smooth - last,
        (weekly - last) * weekly_total / (weekly_total + 1e-3),
        growth * seasons.strides_ahead.clamp(max=4),
        -last,
    ]
    error_scale = series_error * known + (1 - known)
    relative = [fast_asinh(x / error_scale) for x in (*alternatives[:-1], spread)]
    slot_features = [*relative, last, usual_total.log1p(), weekly_total.log1p(), error_scale.log() / 2]
    return Profiles(
        last,
        series_error,
        error_scale,
        _stack_last(alternatives),
        _stack_last(slot_features),
        fast_asinh(seasonal_residual / error_scale),
    )


def covariate_profiles(values: Tensor, weights: Tensor, windows: TokenWindows, timeline: Timeline) -> Tensor:
    """A covariate in the last season, the usual season and the same day of the week, (R, N, SLOTS, 3).

    The target's profiles already hold its effect at those times, so what matters is how it will differ from them.
    """
    seasons, weeks = (SamePhase(windows, timeline, stride, values.dtype) for stride in (1, 7))
    kernels = seasons.kernel(LAST), seasons.kernel(USUAL), weeks.kernel(WEEKLY)
    return torch.stack([weighted_average(kernel, values, weights.clamp(max=1))[0] for kernel in kernels], -1)

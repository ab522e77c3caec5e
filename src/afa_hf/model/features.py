"""What the network is told about each token, besides the readings in its window.

Shapes: R series, N tokens.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .timeline import SLOTS, Timeline
from .windows import Windows

# (stride in seasons, weight kept per stride): the last season, the usual season, and the same day of the week.
PROFILES = ((1, 0.1), (1, 0.9), (7, 0.7))
# A mean and a weight for each profile, and the usual season's spread.
PROFILE_WIDTH = 2 * len(PROFILES) + 1
NUM_DESCRIPTORS = 9


def seasonal_profiles(values: Tensor, weights: Tensor, windows: Windows, timeline: Timeline) -> Tensor:
    """What each slot held at the same phase of earlier seasons, (R, N, SLOTS, PROFILE_WIDTH).

    The means come first. `values` and `weights` are (R, N, SLOTS). A small network would spend most of its training
    learning these averages; given them, it learns when to trust each.
    """
    lag = (windows.index[:, :, None] - windows.index[:, None, :]).double() / timeline.windows_per_season[..., None]
    earlier = windows.is_context[:, None, :] & (lag > 0)
    weights = weights.clamp(max=1)
    moments = torch.cat([weights, weights * values, weights * values.square()], -1)

    means, totals, spreads = [], [], []
    for stride, kept in PROFILES:
        strides = lag / stride
        in_phase = earlier & (strides == strides.round())
        # Age counts from the latest window in phase, so that a gap or a long horizon does not empty the profile.
        age = strides - strides.masked_fill(~in_phase, torch.inf).amin(-1, keepdim=True)
        kernel = (age.to(values.dtype) * math.log(kept)).clamp(-30, 0).exp() * in_phase
        total, first, second = (kernel @ moments).chunk(3, -1)
        mean = first / (total + 1e-6)
        means.append(mean)
        totals.append(total.log1p())
        spreads.append(((second / (total + 1e-6) - mean.square()).clamp(min=0) + 1e-3).sqrt())
    return torch.stack([*means, *totals, spreads[1]], -1)


def describe_tokens(weights: Tensor, windows: Windows, timeline: Timeline) -> Tensor:
    """The token's kind and place, and how its series was cut, (R, N, NUM_DESCRIPTORS)."""
    index = windows.index.double()
    latest_context = index.masked_fill(~windows.is_context, -torch.inf).cummax(1).values
    gap = (index - pad(latest_context, (1, -1), value=-torch.inf)).clamp(1, 1e4)  # windows since the previous reading
    readings_so_far = weights.sum(-1).cumsum(1)
    descriptors = (
        windows.is_context,
        timeline.seasonal,
        timeline.steps_per_window / SLOTS,
        4 / timeline.steps_per_window,
        timeline.windows_per_season.clamp(max=256).log() / 2,
        gap.log() / 2,
        1 / gap,
        (index == 0) & windows.is_context,
        readings_so_far.log1p() / 2 - 2,
    )
    return torch.stack([descriptor.to(weights.dtype).expand_as(index) for descriptor in descriptors], -1)

"""Profiles for a channel with few readings and no season to lean on: its latest reading, and means of earlier ones.

Shapes: R series, N tokens. Values and weights are (R, N, SLOTS).
"""

import torch
from torch import Tensor

from .profiles import Profiles, fast_asinh
from .timeline import SLOTS
from .token_windows import TokenWindows

# How fast each mean forgets, for each later reading. The first is the latest reading, and the last the mean of all.
FADING = (6.0, 0.7, 0.25, 0.08, 0.0)
# In the channel's fixed scaling, about the change from one reading to a later one.
ERROR_SCALE = 0.5


def sparse_profiles(values: Tensor, weights: Tensor, windows: TokenWindows) -> Profiles:
    """With no earlier reading, every profile is 0: the mean over all the series that the model was trained on."""
    weights, rates = weights.clamp(max=1), values.new_tensor(FADING)[:, None, None, None]
    counts = weights.sum(-1, keepdim=True)
    so_far = counts.cumsum(1)
    within = weights * (-rates * (counts - weights.cumsum(-1))).clamp(min=-60).exp()
    between = (-rates * (so_far - counts - so_far.mT)).clamp(-60, 0).exp().tril(-1)

    def earlier_mean(by_slot: Tensor) -> Tensor:
        """(FADING, R, N, 1)."""
        return between @ (within * by_slot).sum(-1, keepdim=True) / (between @ within.sum(-1, keepdim=True) + 1e-6)

    last, *means = earlier_mean(values)
    alternatives = [*(mean - last for mean in means), -last]
    places = (SLOTS * windows.index[..., None] + torch.arange(SLOTS, device=values.device)).to(values.dtype)
    is_known = (so_far - counts).clamp(max=1)
    age = (places - earlier_mean(places)[0]).clamp(min=0) * is_known
    spread = (earlier_mean(values.square())[-1] - means[-1].square()).clamp(min=0).add(0.01).sqrt()
    features = [*(fast_asinh(x / ERROR_SCALE) for x in alternatives[:-1]), spread, last, is_known]
    features += [(so_far - counts).log1p(), age.log1p() / 2]
    return Profiles(
        last=last.expand_as(values),
        series_error=torch.full_like(values[:, :1, :1], ERROR_SCALE),
        error_scale=torch.full_like(values, ERROR_SCALE),
        alternatives=torch.stack([x.expand_as(values) for x in alternatives], -1),
        slot_features=torch.stack([x.expand_as(values) for x in features], -1),
        seasonal_residual=fast_asinh((values - last) / ERROR_SCALE) * (20 * weights).clamp(max=1),
    )

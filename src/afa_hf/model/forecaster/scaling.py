"""Brings each series to a common size, using nothing but its own observed context."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..precision import as_float64

# Readings further than this many mean absolute deviations from the median count as that far.
CLIP = 3.0
# Values within about this many deviations are encoded linearly.
KNEE = 2.0
# The code for about 1e10 deviations: far beyond any data, and far below where sinh overflows.
LIMIT = 48.0


@dataclass(frozen=True)
class Scaler:
    """Robust standardisation, then `asinh`, which leaves ordinary values alone and takes the logarithm of spikes.

    `loc` and `scale` are float64 with size 1 on the time axis. A constant series has scale 0, and so decodes to its
    constant whatever the network says: any other width would depend on the unit of the values.
    """

    loc: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> "Scaler":
        """From `values` (series, T, ...), where NaN is missing."""
        median = values.nanmedian(1, keepdim=True).values.nan_to_num(0.0)
        deviations = values - median
        reach = CLIP * deviations.abs().nanmean(1, keepdim=True).nan_to_num(0.0)
        # Working in units of `reach` keeps the squares of huge and tiny values in range.
        clipped = (deviations / reach).clamp(-1, 1)
        centre = clipped.nanmean(1, keepdim=True).nan_to_num(0.0)
        spread = (clipped - centre).square().nanmean(1, keepdim=True).sqrt().nan_to_num(0.0)
        return cls(median + reach * centre, reach * spread)

    def encode(self, values: Tensor) -> Tensor:
        standard = (values - self.loc) / torch.where(self.scale > 0, self.scale, 1.0)
        return (KNEE * (standard / KNEE).asinh()).clamp(-LIMIT, LIMIT)

    def decode(self, encoded: Tensor) -> Tensor:
        """Back to the user's units, from `encoded` with as many axes as `loc` or more."""
        shape = self.loc.shape + (1,) * (encoded.ndim - self.loc.ndim)
        encoded = as_float64(encoded).clamp(-LIMIT, LIMIT)
        return self.loc.view(shape) + self.scale.view(shape) * KNEE * (encoded / KNEE).sinh()

"""Chooses among the candidate forecasts at each queried time. Shapes: R series, H times, E candidates."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from ..layers import FeedForward, ZeroLinear
from .candidates import NUM_CANDIDATES, NUM_CORRECTIONS, NUM_RECORDS, QUERY_FEATURES, Candidates
from .latest_behaviour import NUM_SLOPES

HIDDEN = 128
# Logits for each candidate, weights for its past errors, two sets of correction gains, and gains for the trends.
CHOICES = (1 + NUM_CANDIDATES, NUM_RECORDS, 1 + NUM_CORRECTIONS, NUM_CORRECTIONS, NUM_SLOPES)
# What the second stage learns of the mixture: its records, its spread, its place, and the seasonal forecast's share.
SUMMARY = NUM_RECORDS + 5


class Mixture(NamedTuple):
    centre: Tensor  # (R, H, 1)
    error_scale: Tensor  # (R, H, 1)
    adjustment: Tensor  # (R, H, outputs) to the head's shift, width and shape
    hidden_states: Tensor  # (R, H, HIDDEN)


class CandidateMixer(nn.Module):
    """A softmax over the candidates, so that it can return any one of them exactly, as a flat line or a zero."""

    def __init__(self, point_width: int, outputs: int) -> None:
        super().__init__()
        self.choice_mlp = FeedForward(point_width + QUERY_FEATURES + 2 * NUM_CANDIDATES, HIDDEN, HIDDEN)
        self.choice_proj = ZeroLinear(HIDDEN, sum(CHOICES))
        self.shape_mlp = FeedForward(HIDDEN + SUMMARY, HIDDEN // 2, 1 + outputs, last=ZeroLinear)

    def forward(self, point: Tensor, seasonal: Tensor, error_scale: Tensor, candidates: Candidates) -> Mixture:
        """`point` (R, H, width) describes each time; `seasonal` (R, H, 1) is the forecast from the season alone."""
        values, corrections, records = candidates.values, candidates.corrections, candidates.records

        def relative(differences: Tensor) -> Tensor:
            # Like asinh, but cheaper.
            differences = differences / error_scale
            return differences * (1 + differences.square() / 2).rsqrt().sqrt()

        reference = values[..., 2:3] + corrections[:, :, 2, 2:3]  # the usual season at the present level
        offsets = [relative(x - reference) * candidates.available for x in (values, values + corrections[:, :, 0])]
        features = torch.cat([candidates.query_features, *offsets], -1).clamp(-6, 6).to(point.dtype)
        hidden = gelu(self.choice_mlp(torch.cat([point, features], -1)))
        preference, trust, main, extra, slopes = self.choice_proj(hidden).to(values.dtype).split(CHOICES, -1)

        logits = -((0.7 + trust[..., None]) * records).sum(2) - 2.5 - 50 * (1 - candidates.available)
        own_share, shares = (preference + pad(logits, (1, 0))).softmax(-1).split((1, NUM_CANDIDATES), -1)
        gains = main.softmax(-1)[..., 1:] + 0.2 * extra
        corrected = values + (gains[..., None] * corrections).sum(2)
        mixed = own_share * seasonal + (shares * corrected).sum(-1, keepdim=True)
        centre = mixed + (0.2 * slopes * candidates.trends).sum(-1, keepdim=True)

        record = (shares[:, :, None] * records).sum(-1)
        disagreement = (shares * (corrected - mixed).abs()).sum(-1, keepdim=True)
        place = torch.cat([disagreement, centre - candidates.extremes, centre - reference], -1)
        summary = torch.cat([record, relative(place).clamp(-6, 6), own_share], -1).detach().to(hidden.dtype)
        rescale, adjustment = self.shape_mlp(torch.cat([hidden, summary], -1)).to(values.dtype).tensor_split((1,), -1)
        error_scale = error_scale * (0.5 * (rescale + summary[..., 3:4])).clamp(-9, 5).exp()
        return Mixture(centre, error_scale, adjustment, hidden)

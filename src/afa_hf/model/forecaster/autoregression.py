"""A long autoregression, fitted inside the context. It follows what no profile can, such as two tides that beat.

The readings are averaged into parts of a 24th of the season, or of one step if that is longer. One ridge regression
then gives each of the next parts from the latest two seasons.

Shapes: R series, H queried times, O origins. Lengths are in steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .ordered_readings import EDGE, OrderedReadings

PARTS_PER_SEASON, PARTS_READ, LAGS, LEADS = 24, 800, 50, 32
MEMORY, PENALTY = 700, 40


class Autoregression(NamedTuple):
    """Each (R, H, 1)."""

    value: Tensor
    error: Tensor  # the mean absolute error at this lead over the context
    is_fitted: Tensor  # false beyond the leads, and where the history is too short


def autoregress(readings: OrderedReadings, season: Tensor, lead: Tensor, unit: Tensor) -> Autoregression:
    """`season` is (R, 1), `lead` (R, H) and `unit` (R, 1, 1)."""
    width = (season / PARTS_PER_SEASON).clamp(min=1)
    # Parts before every series' first reading would have no weight.
    count = int((-readings.positions[:, :1] / width).max().clamp(LAGS + LEADS, PARTS_READ - 2)) + 2
    means, is_known = readings.means_between(EDGE + width * torch.arange(-count, 1, device=lead.device))
    places = torch.arange(count, device=lead.device)
    means = means.gather(1, (places * is_known).cummax(1).values)  # a gap holds the last value

    stretches, known = (x.unfold(1, LAGS + LEADS, 1) for x in (means, is_known.to(means.dtype)))
    usual = (means * is_known).sum(1)[:, None, None] / is_known.sum(1).clamp(min=1)[:, None, None]
    latest = stretches[..., LAGS - 1 : LAGS]
    regressors = torch.cat([stretches[..., : LAGS - 1], usual.expand_as(latest)], -1) - latest
    changes = stretches[..., LAGS:] - latest
    has_begun = (is_known.cumsum(1) > 0)[:, : known.shape[1]]
    fading = (-places[: known.shape[1]].flip(0).to(means.dtype) / MEMORY).exp()
    weights = (has_begun * known[..., LAGS - 1] * known[..., LAGS:].mean(-1) * fading)[..., None]  # (R, O, 1)
    origins = weights.sum(1, keepdim=True) + 1e-3

    # A stretch with large changes counts less, so that no single event decides the fit.
    sizes = changes.square().mean(-1, keepdim=True)
    typical = (weights * sizes).sum(1, keepdim=True) / origins + (0.01 * unit).square()
    weighted = (regressors * (weights / (1 + sizes / typical))).mT
    gram = weighted @ regressors
    # Older lags are shrunk more.
    shrinkage = pad(2 * torch.arange(LAGS - 1, 0, -1, dtype=means.dtype, device=lead.device) / LAGS, (0, 1), value=1.0)
    ridge = PENALTY * shrinkage * gram.diagonal(dim1=1, dim2=2) / origins[:, 0] + 0.01 * unit[:, 0].square()
    coefficients = torch.linalg.solve_ex(gram + ridge.diag_embed(), weighted @ changes).result
    errors = weights.mT @ (changes - regressors @ coefficients).abs() / origins

    now = means[:, None, -1:]
    forecast = now + pad((torch.cat([means[:, None, -LAGS:-1], usual], -1) - now) @ coefficients, (1, 0))
    by_part = torch.cat([forecast, pad(errors, (1, 0))], 1).mT  # (R, 1 + LEADS, 2)
    part = ((lead + (width - 1) / 2) / width)[..., None]
    lower = part.floor().clamp(max=LEADS - 1).long().expand(-1, -1, 2)
    value, error = (
        by_part.gather(1, lower)
        .lerp(by_part.gather(1, lower + 1), (part - lower).clamp(max=1).to(means.dtype))
        .split(1, -1)
    )
    return Autoregression(value, error, (part < LEADS + 0.01) & (origins > LAGS))

"""A robust ridge regression, fitted inside the context: how this series has gone on from earlier origins.

There is one regression for each of a few leads. It predicts the change from the latest level, given the latest readings
and the profiles. Its errors over the context also tell how fast this series' uncertainty grows.

Shapes: R series, H queried times, A fitted leads, O origins, P profiles, F regressors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .ordered_readings import OrderedReadings, pick_rows

LEADS = (1, 2, 3, 5, 8, 13, 24, 48, 96, 192)
# In readings before the last: all the latest, then every fifth, which still visits each hour of the day.
ORIGINS = (*range(1, 128), *range(128, 1400, 5))
# The latest readings are averaged over so many. The third mean is the level.
SPANS = (1, 2, 4, 8, 24, 96)
MEMORY = 700  # in readings


class RegressionForecast(NamedTuple):
    """Each (R, H, 1)."""

    value: Tensor
    error: Tensor  # the mean absolute error at this lead over the context
    origins: Tensor  # how many lie behind it, with old ones counting less


def regress_in_context(readings: OrderedReadings, profiles: Tensor, lead: Tensor, unit: Tensor) -> RegressionForecast:
    """The values of `readings` are each reading and then its P profiles. `profiles` (R, H, P) are the queries'."""
    length, device = readings.positions.shape[1], lead.device
    ages = torch.tensor([0, *(age for age in ORIGINS if age == 1 or age < length)], device=device)
    rows, exists = readings.rows_back(ages)
    state, levels = _state(readings, rows)

    leads = lead.new_tensor(LEADS)
    wanted = readings.positions.gather(1, rows[:, 1:]).nan_to_num(posinf=0.0)[:, None] + leads[:, None]  # (R, A, O)
    slack = 0.49 + leads[:, None] / 7.3
    found = torch.searchsorted(readings.positions, (wanted - 0.49).flatten(1)).clamp(max=length - 1)
    lateness = readings.positions.gather(1, found).view_as(wanted) - wanted
    is_near = (lateness >= -0.49) & (lateness < slack)
    weights = (is_near & exists[:, None, 1:]) * (-ages[1:].to(unit.dtype) / MEMORY).exp()
    # Each later reading and its profiles, less their levels at the origin.
    changes = readings.values_at(found.view_as(wanted)) - levels[:, None, 1:]
    regressors = torch.cat([state[:, None, 1:].expand(-1, len(LEADS), -1, -1), changes[..., 1:]], -1)
    coefficients, error = _robust_ridge(regressors, changes[..., :1], weights[..., None], unit[..., None])

    fitted = torch.cat([coefficients[..., 0], error[..., 0], weights.sum(-1, keepdim=True)], -1)
    upper = torch.bucketize(lead.contiguous(), leads).clamp(1, len(LEADS) - 1)
    share = ((lead - leads[upper - 1]) / leads.diff()[upper - 1]).clamp(0, 1).to(unit.dtype)[..., None]
    fitted = pick_rows(fitted, upper - 1).lerp(pick_rows(fitted, upper), share)
    now = torch.cat([state[:, :1].expand(-1, lead.shape[1], -1), profiles - levels[:, :1, 1:]], -1)
    value = levels[:, :1, :1] + (fitted[..., :-2] * now).sum(-1, keepdim=True)
    return RegressionForecast(value, fitted[..., -2:-1], fitted[..., -1:])


def _state(readings: OrderedReadings, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The regressors known at the origins `rows` (R, O), and the levels (R, O, 1 + P) of the readings and profiles."""
    ends = rows[..., None] + 1
    starts = (ends - rows.new_tensor(SPANS)).clamp(min=0)
    totals = pick_rows(readings.sums, ends) - pick_rows(readings.sums, starts)
    means = (totals / (ends - starts)[..., None]).to(readings.values.dtype)  # (R, O, SPANS, 1 + P)
    levels = means[:, :, 2]
    relative = means - levels[:, :, None]
    own = relative[:, :, [0, 1, 3, 4, 5], 0]
    of_profiles = [levels[..., 1:] - levels[..., :1], relative[:, :, 0, 1:], relative[:, :, 4, 1:]]
    return torch.cat([own, *of_profiles, torch.ones_like(own[..., :1])], -1), levels


def _robust_ridge(regressors: Tensor, targets: Tensor, weights: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients (R, A, F, 1) and the mean absolute error (R, A, 1, 1), after one pass of reweighting."""
    count = weights.sum(-2, keepdim=True) + 1e-3
    # Origins that are closer together than the lead repeat each other, so a long lead has less evidence.
    penalty = 0.003 + 3 * targets.new_tensor(LEADS).sqrt()[:, None, None] / count
    errors = targets
    for _ in range(2):
        size = (weights * errors.abs()).sum(-2, keepdim=True) / count + 0.01 * unit
        weighted = regressors * (weights / (1 + (errors / (2 * size)).square()))
        gram = weighted.mT @ regressors
        ridge = penalty[..., 0] * gram.diagonal(dim1=-2, dim2=-1) + 0.01 * unit[..., 0].square()
        coefficients = torch.linalg.solve_ex(gram + ridge.diag_embed(), weighted.mT @ targets).result
        errors = targets - regressors @ coefficients
    return coefficients, (weights * errors.abs()).sum(-2, keepdim=True) / count

"""Analogs: earlier stretches of the series, a whole number of cycles back. How each began, and what followed.

The refiner attends over them, so that days which began as today did can vote on the rest of today.

Shapes: R series, H queried times, J analogs. Lengths and lags are in steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .ordered_readings import EDGE, OrderedReadings
from .profiles import fast_asinh

SHORT_TURNS, MIDDLE_TURNS, LONG_TURNS = 20, 8, 2
NUM_ANALOGS = SHORT_TURNS + MIDDLE_TURNS + 2 * LONG_TURNS
# Beginnings are compared over the latest steps, over the parts of the latest turn, and over the latest whole turns.
PARTS = (8, 24, 7)
# How far the series lies above an analog: at the latest reading, and over each of those three spans.
NUM_OFFSETS = 1 + len(PARTS)
ANALOG_FEATURES = NUM_OFFSETS + 5 * len(PARTS) + 3


class Analogs(NamedTuple):
    features: Tensor  # (R, J, ANALOG_FEATURES)
    offsets: Tensor  # (R, J, NUM_OFFSETS)
    values: Tensor  # (R, H, 2, J) what followed: at the time itself, and averaged around it
    is_known: Tensor  # (R, H, J) false in a gap, and where the lag is shorter than the lead


def find_analogs(readings: OrderedReadings, cycles: Tensor, lead: Tensor, unit: Tensor) -> Analogs:
    """`cycles` (R, 3) increase, and end with infinity if there are fewer. `lead` is (R, H), and `unit` (R, 1, 1)."""
    lags, turn = _lags(cycles), cycles[:, :1, None]

    own_lag = pad(lags, (1, 0))[..., None]
    levels: list[Tensor] = []
    fits: list[Tensor] = []
    for parts, width in zip(PARTS, (torch.ones_like(turn), turn / PARTS[1], turn), strict=True):
        edges = EDGE - own_lag + width * torch.arange(-parts, 1, device=lags.device)
        means, is_known = readings.means_between(edges)
        differences, weights = means[:, :1] - means[:, 1:], (is_known[:, :1] & is_known[:, 1:]).to(means.dtype)
        if not levels:
            levels.append(_mean(differences, weights * 8.0 ** torch.arange(1 - parts, 1, device=lags.device)))
        offset, fit = _compare(differences, weights, unit)
        levels.append(offset)
        fits += fit
    offsets = torch.cat(levels, -1)

    # Where a turn has very many steps, single ones say little.
    narrow, wide = (turn / 730).clamp(min=0.5), (turn / 24).clamp(min=1.5)
    reach = torch.stack([-wide, -narrow, narrow, wide], -1) + (EDGE - 0.5)  # (R, 1, 1, 4)
    centres = (lead[..., None] - lags[:, None])[..., None]
    (exact, has_exact), (around, has_around) = (
        readings.means_between(centres + edges) for edges in (reach[..., 1:3], reach[..., ::3])
    )
    values = torch.stack([torch.where(has_exact, exact, around), around], 2)[..., 0]

    turns = lags[..., None] / turn
    phase = (2 * torch.pi * lags / cycles[:, 1:2]).cos() * cycles[:, 1:2].isfinite()
    about_lag = torch.cat([turns.log() - 2, 2 / turns, phase[..., None]], -1).to(unit.dtype)
    features = torch.cat([fast_asinh(offsets / unit), *fits, about_lag], -1)
    return Analogs(features, offsets, values, has_around[..., 0] & (centres[..., 0] < EDGE))


def _lags(cycles: Tensor) -> Tensor:
    """(R, J): turns of the two shorter cycles, and of the longest rounded to each, as a year is to days and weeks."""
    short, middle, longest = cycles.split(1, 1)
    middle = torch.where(middle.isfinite(), middle, 7 * short)
    longest = torch.where(longest.isfinite(), longest, middle)
    counts = torch.arange(1, SHORT_TURNS + 1, device=cycles.device)
    rounded = [cycle * (longest * counts[:LONG_TURNS] / cycle + 0.47).floor() for cycle in (short, middle)]
    return torch.cat([short * counts, middle * counts[:MIDDLE_TURNS], *rounded], 1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-9)


def _compare(differences: Tensor, weights: Tensor, unit: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The robust mean of `differences` (R, J, parts), and five measures of the fit, each (R, J, 1)."""
    misfit = differences - _mean(differences, weights)
    # As in the attention, a part that does not fit loses weight by a power law.
    trust = weights / (1 + (misfit / (2 * _mean(misfit.abs(), weights) + 0.01 * unit)).square())
    offset, is_compared = _mean(differences, trust), weights.amax(-1, keepdim=True)
    measures = []
    for errors in (differences, differences - offset):
        size = (_mean(errors.abs(), trust) / unit + 0.02).log()
        measures += [size * is_compared, (size - _mean(size.mT, is_compared.mT)) * is_compared]
    return offset, [*measures, weights.mean(-1, keepdim=True)]

"""The recurrent form (section B.2): a Kalman filter in the eigenbasis that reweights each reading by its residual.

It keeps the covariance between modes, without which one channel cannot tell several modes apart.
Shapes: B batch, T rows in order of time, C channels, N states.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from ..attention.dynamics import noise_growth
from .polar_chart import polar_cov, roll_up, unroll
from .state_space import MAX_PATIENCE, System

# The weight of a missing reading. Its noise is divided by this, which leaves the state as it is.
NO_WEIGHT = 1e-40
# A token trusts its reading this much more than the filter does: in effect fully, yet never dividing by zero.
TOKEN_TRUST = 1e6
# Beyond this variance an update would leave no digits of the covariance.
MAX_SHIFT_VAR = 1e10


class Readings(NamedTuple):
    values: Tensor  # (B, T, C) standardised, 0 where missing
    observed: Tensor  # (B, T, C)
    variances: Tensor  # (B, T, C) known error variances, 0 where there are none
    lags: Tensor  # (B, T) since the row before


class Belief(NamedTuple):
    mean: Tensor  # (..., N)
    cov: Tensor  # (..., N, N)


class Track(NamedTuple):
    """The filter's course. Beliefs have the axes (B, T)."""

    prior: Belief  # before the row's reading
    posterior: Belief
    shift_var: Tensor  # (B, T) how many steps' worth of process noise a shift added to the prior
    streak: Tensor  # (B, C) outliers in a row at the end


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def initial_belief(system: System, batch: int) -> tuple[Belief, Tensor]:
    """The belief before any reading, and a streak so long that a first reading is believed wherever it lies."""
    cov = system.initial_cov.expand(batch, -1, -1)
    return Belief(torch.zeros_like(cov[..., 0]), cov), cov.new_full((batch, len(system.offset)), MAX_PATIENCE)


def shift_cov(system: System) -> Tensor:
    """A shift is a burst of process noise: some multiple of one step's."""
    return system.discretise(system.decay.new_ones(()))[1]


def moves(system: System, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last arguments of `predict`: F, the process covariance, and the first mode's g(h), for `lags` (...)."""
    return *system.discretise(lags), noise_growth(system.decay[0], lags)


def predict(system: System, belief: Belief, transition: Tensor, growth: Tensor, span: Tensor) -> Belief:
    mean = apply(transition, belief.mean)
    if system.polar_process_var is not None:
        growth = growth + span[..., None, None] * polar_cov(mean, system.polar_process_var)
    return Belief(mean, transition @ belief.cov @ transition.mT + growth)


def run_filter(system: System, readings: Readings, start: tuple[Belief, Tensor] | None = None) -> Track:
    """`start` is the belief and the streak after an earlier row. The loop's cost is its count of operations."""
    belief, streak = start or initial_belief(system, len(readings.lags))
    burst, no_shift = shift_cov(system), torch.zeros_like(readings.lags[:, 0])
    burst_var = system.signal_var(burst) + NO_WEIGHT
    noise = (system.reading_var + readings.variances).diag_embed()
    columns = (*moves(system, readings.lags), readings.values, readings.observed.double(), noise)

    rows = []
    for transition, growth, span, value, seen, noise in zip(*(column.unbind(1) for column in columns), strict=True):
        prior = predict(system, belief, transition, growth, span)
        (mean, cov), noise, anchor = _in_chart(system, prior, value, seen, noise)
        residual = value - system.signal(mean)
        squared = residual.square()
        cross, total = _project(system, cov, noise)

        # An outlier is dismissed, unless it prolongs a streak of them: then it is the signal that has moved.
        trust = system.log_odds_of_ordinary(squared, total.diagonal(0, -2, -1)).sigmoid()
        doubt = 1 - trust
        streak = torch.lerp(streak, torch.addcmul(doubt, doubt, streak), seen)
        shift_var = no_shift
        if (streak > system.patience).any():
            shift = doubt * (streak - system.patience).clamp(0, 1) * seen
            shift_var = ((shift * squared).clamp(max=MAX_SHIFT_VAR) / burst_var).amax(-1)
            cov, trust = torch.addcmul(cov, shift_var[:, None, None], burst), trust + shift
            cross, total = _project(system, cov, noise)

        gain = _gain(cross, total, trust * seen)
        cov = torch.baddbmm(cov, gain, cross.mT, alpha=-1)
        belief = Belief(mean + apply(gain, residual), cov.lerp(cov.mT, 0.5))
        if anchor is not None:
            mean, turn = roll_up(belief.mean, anchor)
            belief = Belief(mean, turn @ belief.cov @ turn.mT)
        rows.append((*prior, *belief, shift_var))

    stacked = [torch.stack(column, 1) for column in zip(*rows, strict=True)]
    # The patience gets a gradient even if no streak has tried it, as distributed training demands.
    prior = Belief(stacked[0] + 0 * system.patience, stacked[1])
    return Track(prior, Belief(*stacked[2:4]), stacked[4], streak)


def lift(system: System, cov: Tensor, residual: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
    """The likeliest change of state (..., N) that explains all of `residual` (..., C): H^-1 r, if H has an inverse."""
    return apply(_gain(*_project(system, cov, noise / TOKEN_TRUST), seen), residual * seen)


def negative_log_likelihood(system: System, prior: Belief, readings: Readings) -> Tensor:
    """Of each row's readings given the belief before them, as a mean over the observed values."""
    seen, noise = readings.observed.double(), (system.reading_var + readings.variances).diag_embed()
    (mean, cov), noise, _ = _in_chart(system, prior, readings.values, seen, noise)
    total = (system.readout @ cov @ system.readout.mT + noise) * seen[..., None] * seen[..., None, :]
    # Each channel is scored given those before it: total = L D L^T, and L^-1 r has the variances D.
    root = torch.linalg.cholesky_ex(total + (1 - seen).diag_embed()).L
    deviation = root.diagonal(0, -2, -1)
    residual = (readings.values - system.signal(mean)) * seen
    residual = deviation * torch.linalg.solve_triangular(root, residual[..., None], upper=False)[..., 0]
    return -(system.log_density(residual.square(), deviation.square()) * seen).sum() / seen.sum().clamp(min=1)


def _project(system: System, cov: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """P H^T (..., N, C), and S = H P H^T + R (..., C, C)."""
    cross = linear(cov, system.readout)
    return cross, linear(cross.mT, system.readout) + noise


def _gain(cross: Tensor, total: Tensor, weight: Tensor) -> Tensor:
    """K = P H^T S^-1, (..., N, C). Dividing the diagonal of S by `weight` scales a lone channel's gain by it."""
    if total.shape[-1] == 1:
        return cross * (weight[..., None] / total)
    divisor = (weight - 1).diag_embed() + 1
    return torch.linalg.solve(total / divisor.clamp(min=NO_WEIGHT), cross, left=False)


def _in_chart(
    system: System, prior: Belief, value: Tensor, seen: Tensor, noise: Tensor
) -> tuple[Belief, Tensor, Tensor | None]:
    """The prior and the reading noise where the update is linear, and the chart's anchor if that takes a chart."""
    if system.polar_reading_var is None:
        return prior, noise, None
    anchor = prior.mean + lift(system, prior.cov, value - system.signal(prior.mean), seen, noise)
    mean, turn = unroll(prior.mean, anchor)
    noise = noise + system.readout @ polar_cov(anchor, system.polar_reading_var) @ system.readout.mT
    return Belief(mean, turn @ prior.cov @ turn.mT), noise, anchor

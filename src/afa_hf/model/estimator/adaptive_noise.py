"""Noise that is estimated from the residuals as readings arrive (thesis, sections 7.6 and 7.7).

A residual's variance is that of the prediction plus that of the reading, so its size cannot tell which has changed.
Here the size sets the reading noise, by Bayes' rule over a grid of levels. The process noise follows the slope of the
likelihood, which is mostly the correlation between residuals: a filter that expects too little of it lags behind.

Rates are per reading, so that empty rows change nothing. The constants are part of checkpoint format 3, and
adaptive_noise.h repeats them. Shapes: B batch, C channels, N states, K levels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from .state_space import MAX_PATIENCE, System

# The levels reach from 1/64 to 64 times the fitted deviation, three to an octave.
NUM_LEVELS, LOG_VAR_STEP = 37, 2 / 3 * math.log(2)
# The chances that the level moves to a given neighbour, and that it is drawn anew from `_level_prior`.
DRIFT_CHANCE, JUMP_CHANCE = 0.003, 0.001
# The half-width of that prior, in levels.
PRIOR_WIDTH = 3.0
# The chance that the reading after an outlier is off by the same amount, as it is after a level shift.
REPEAT_CHANCE = 0.5
# The log of the process noise moves by the score times a rate, which grows with the square of the recent mean score.
# So it rests while scores cancel, and hurries when they agree.
SCORE_FORGETTING, RATE_GAIN, MAX_RATE = 0.03, 3.0, 0.3
# At each reading that log is drawn back by this share, or by this much if it is beyond 1.
PROCESS_REVERSION = 0.002
MAX_LOG_PROCESS_SCALE = 10.0
TINY = 1e-30


class NoiseBelief(NamedTuple):
    """
    Attributes:
        level_probs: (B, C, 2, K) the chance of each level of reading noise, jointly with the channel's latest reading
            being an inlier (0) or an outlier (1).
        last_residual: (B, C) of that reading.
        log_process_scale: (B,) the process variance over the fitted one.
        mean_score: (B,) the recent evidence for more process noise, or if negative for less.
        mean_slope: (B, N) how the state's mean would differ had the filter always trusted its prediction less.
    """

    level_probs: Tensor
    last_residual: Tensor
    log_process_scale: Tensor
    mean_score: Tensor
    mean_slope: Tensor


class Verdict(NamedTuple):
    """What a row's readings are taken for, each (B, C)."""

    inlier_prob: Tensor
    shift_prob: Tensor  # that it is no inlier because the signal has shifted
    streak: Tensor


class ReadingNoise(NamedTuple):
    """How to update the state with readings whose noise is uncertain, each (B, C)."""

    variance: Tensor  # the one whose gain is the mean of the levels' gains
    gain_spread: Tensor  # the variance of r / S between the levels, by which the update is itself uncertain


def initial_noise(system: System, batch: int) -> NoiseBelief:
    zeros, channels = system.offset.new_zeros, len(system.offset)
    level_probs = torch.stack([_level_prior(system), zeros(NUM_LEVELS)]).expand(batch, channels, -1, -1)
    return NoiseBelief(
        level_probs, zeros(batch, channels), zeros(batch), zeros(batch), zeros(batch, 2 * len(system.decay))
    )


def expected_reading_var(system: System, noise: NoiseBelief) -> Tensor:
    """(B, C), from the mean of the log level. The plain mean would be ruled by the slight chance of a great jump."""
    log_scale = noise.level_probs.sum(-2) @ (LOG_VAR_STEP * _levels(system))
    return (system.reading_var * log_scale.exp()).clamp(min=system.min_reading_var)


def weigh_levels(
    system: System, noise: NoiseBelief, streak: Tensor, residual: Tensor, other_var: Tensor, observed: Tensor
) -> tuple[NoiseBelief, Verdict, ReadingNoise]:
    """Judge each residual (B, C) at every level, where `other_var` is its variance without the reading noise.

    A wild reading may be an outlier, the start of a level shift or the first of noisier ones, and those after it
    decide: they return, repeat it or scatter.
    """
    assert system.min_reading_var is not None
    level_vars = system.reading_var[:, None] * (LOG_VAR_STEP * _levels(system)).exp()
    level_vars = level_vars.clamp(min=system.min_reading_var[:, None])
    variance, squared = other_var[..., None] + level_vars, residual.square()[..., None]
    share, width = system.outlier_logit.sigmoid()[:, None], variance + system.outlier_var[:, None]

    repeating = REPEAT_CHANCE * noise.level_probs[..., 1, :]
    prior = _move_levels(noise.level_probs.sum(-2) - repeating, _level_prior(system))
    inlier = prior * (1 - share) * _gaussian(squared, variance)
    outlier = prior * share * width.sqrt() / (math.pi * (width + squared))
    repeat = repeating * _gaussian((residual - noise.last_residual).square()[..., None], 2 * variance)
    total = (inlier + outlier + repeat).sum(-1, keepdim=True)
    inlier, outlier, repeat = inlier / total, outlier / total, repeat / total

    inlier_prob = inlier.sum(-1)
    streak = streak.lerp((1 - inlier_prob) * (streak + 1), observed)
    # Outliers that scatter are more likely noise, so they count as a shift only when no level has explained them.
    shift = repeat * (streak - system.patience).clamp(0, 1)[..., None]
    shift = shift + outlier * (streak - MAX_PATIENCE).clamp(0, 1)[..., None]
    precision = (inlier + shift + TINY * outlier) / variance
    reading_var = (precision * level_vars).sum(-1) / precision.sum(-1)
    deviation = 1 / variance - 1 / (other_var + reading_var)[..., None]
    gain_spread = (inlier * squared * deviation.square()).sum(-1) * observed

    noise = noise._replace(
        level_probs=noise.level_probs.lerp(torch.stack([inlier, outlier + repeat], -2), observed[..., None, None]),
        last_residual=torch.where(observed > 0, residual, noise.last_residual),
    )
    return noise, Verdict(inlier_prob, shift.sum(-1) * observed, streak), ReadingNoise(reading_var, gain_spread)


def adapt_process_noise(
    system: System, noise: NoiseBelief, residual: Tensor, signal_var: Tensor, variance: Tensor, weight: Tensor
) -> NoiseBelief:
    """One step up the likelihood of the residuals (B, C), which have this `variance` and count by this `weight`."""
    # d log N(r; S) = (r H dx + (r^2 / S - 1) H dP H^T / 2) / S, with dx = mean_slope and dP = P
    slope = residual * linear(noise.mean_slope, system.readout) + (residual.square() / variance - 1) * signal_var / 2
    # Scaled like this, the score's variance is about 1/2 whatever the gain.
    score = (weight * slope / (variance * signal_var + TINY).sqrt()).sum(-1) / math.sqrt(weight.shape[-1])
    rate, believed = (RATE_GAIN * noise.mean_score.square()).clamp(max=MAX_RATE), weight.mean(-1)
    pull = PROCESS_REVERSION * believed * noise.log_process_scale.clamp(-1, 1)
    log_scale = noise.log_process_scale + rate * score - pull
    return noise._replace(
        log_process_scale=log_scale.clamp(-MAX_LOG_PROCESS_SCALE, MAX_LOG_PROCESS_SCALE),
        mean_score=noise.mean_score + SCORE_FORGETTING * (score - believed * noise.mean_score),
    )


def _levels(system: System) -> Tensor:
    """(K,) counted from the fitted noise."""
    return torch.arange(NUM_LEVELS, dtype=torch.float64, device=system.offset.device) - NUM_LEVELS // 2


def _level_prior(system: System) -> Tensor:
    weights = 1 / (PRIOR_WIDTH**2 + _levels(system).square())
    return weights / weights.sum()


def _move_levels(probs: Tensor, prior: Tensor) -> Tensor:
    """The chances (..., K) of the levels one reading later."""
    padded = torch.cat([probs[..., :1], probs, probs[..., -1:]], -1)
    drifted = probs + DRIFT_CHANCE * padded.diff(2)
    return drifted.lerp(prior * probs.sum(-1, keepdim=True), JUMP_CHANCE)


def _gaussian(squared: Tensor, variance: Tensor) -> Tensor:
    # The floor keeps clear of the denormal numbers, which are slow.
    return (squared / variance / -2).clamp(min=-300).exp() / (2 * math.pi * variance).sqrt()

"""What the denoiser is trained on. Shapes: R records, T rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .denoiser_network import Estimates, Spread
from .reading_tokens import ReadingTokens

SINGLE_SHARE, RUN_SHARE, LONGEST_RUN = 0.08, 0.1, 24


class Targets(NamedTuple):
    """Each (R, T) in the units of the scaled records, and NaN where unknown."""

    reading: Tensor  # the row's reading, hidden or not, without any fault
    new_reading: Tensor  # one whose noise the network has not seen
    signal: Tensor


def choose_hidden(shape: torch.Size, generator: torch.Generator | None) -> Tensor:
    """(R, T) true for the rows to hide: some singly, and some in runs."""
    rows = torch.arange(shape[1], device="cpu")
    singles, starts, lengths = torch.rand(3, *shape, generator=generator, device="cpu")
    ends = (rows + 2 + lengths * (LONGEST_RUN - 2)) * (starts < RUN_SHARE / (1 + LONGEST_RUN / 2))
    return (singles < SINGLE_SHARE) | (ends.cummax(1).values > rows)


def _terms(estimate: Tensor, spread: Spread, target: Tensor, unit: Tensor, weight: Tensor) -> Tensor:
    """The absolute error trains the estimate, and the likelihood trains the spread alone.

    An error counts relative to the expected one, so that a clean series matters as much as a noisy one. Half of that
    yardstick is the whole record's, so that long gaps and rough stretches keep the weight that they have for a user.
    """
    weight, unit = weight * target.isfinite(), unit.to(target)
    error = (target.nan_to_num(0.0) - estimate).abs()
    expected = (spread.scale.detach() + 0.1) * unit
    usual = ((expected.log() * weight).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + 1e-6)).exp()
    relative = 2 * error * unit / (expected + usual)
    # Beyond this the estimate was hopeless, and one such row must not steer a step.
    relative = 20 * (relative / 20).log1p()
    half = spread.dof / 2
    log_density = (half + 0.5).lgamma() - half.lgamma() - (spread.dof * torch.pi).log() / 2 - spread.scale.log()
    log_density = log_density - (half + 0.5) * ((error.detach() / spread.scale).square() / spread.dof).log1p()
    return ((relative - 0.3 * log_density) * weight).mean()


def denoising_loss(estimates: Estimates, tokens: ReadingTokens, targets: Targets) -> Tensor:
    causal, two_sided = tokens.causal, tokens.two_sided
    has_past, is_gap = tokens.has_past.float(), (~tokens.observed).float()
    reading, signal = causal.relative(targets.reading), causal.relative(targets.signal)
    new_reading, smooth_signal = two_sided.relative(targets.new_reading), two_sided.relative(targets.signal)
    return (
        _terms(estimates.predicted, estimates.next_reading, reading, causal.unit, 0.6 * has_past)
        + _terms(estimates.filtered, estimates.filtered_signal, signal, causal.unit, 0.4 * has_past)
        + _terms(estimates.smoothed, estimates.smoothed_signal, smooth_signal, two_sided.unit, torch.ones_like(is_gap))
        + _terms(estimates.smoothed, estimates.new_reading, new_reading, two_sided.unit, 0.3 + 5 * is_gap)
    )

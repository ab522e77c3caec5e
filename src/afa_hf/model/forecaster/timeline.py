"""Cuts each series' time axis into windows of slots, ending at its last reading and aligned with its season.

Shapes: R series, T readings. Times are float64, with NaN for a reading that is absent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

SLOTS = 24
# Steps in a window when there is no season, for contexts of up to 96, 256, 512 and more readings.
UNSEASONAL_STEPS = (4, 8, 12, 24)
UNSEASONAL_LENGTHS = (96, 256, 512)
# A time within this share of a slot from the slot's centre is on it. Rounding then cannot open another window.
SNAP = 0.01
MAX_POSITION = 2.0**40
MIN_SEASON_STEPS = 1.61


def last_time(times: Tensor) -> Tensor:
    """(R, 1); 0 for a series with no readings."""
    return times.nan_to_num(-torch.inf).amax(1, keepdim=True).nan_to_num(neginf=0.0)


def is_in_order(times: Tensor) -> bool:
    """Whether every row increases, and has NaN only at its end."""
    return bool(((times[:, 1:] >= times[:, :-1]) | times[:, 1:].isnan()).all())


def typical_spacing(times: Tensor) -> Tensor:
    """The usual step between readings, (R, 1); NaN with fewer than two distinct times.

    It is the lower tercile of the steps, which stays at the sampling interval with over half the readings missing.
    A floor of an eighth of the upper decile keeps bursts from setting it.
    """
    steps = pad((times if is_in_order(times) else times.sort(1).values).diff(dim=1), (0, 1), value=torch.nan)
    steps = steps.masked_fill(steps == 0, torch.nan).sort(1).values
    last = ((~steps.isnan()).sum(1, keepdim=True) - 1).clamp(min=0)
    spacing = torch.maximum(steps.gather(1, last // 3), steps.gather(1, last * 9 // 10) / 8)
    # Large timestamps round each step differently. Their mean does not drift along the context.
    alike = steps.masked_fill((steps / spacing - 1).abs() > 1e-3, torch.nan)
    mean = alike.nanmean(1, keepdim=True)
    return torch.where(mean.isnan(), spacing, mean)


@dataclass(frozen=True)
class Placement:
    """Where times fall. Each field is (R, T, 2), for the slot on either side of a time."""

    window: Tensor  # 0 is the window that ends at the last reading
    slot: Tensor  # 0 .. SLOTS-1
    share: Tensor  # the two sum to 1, or to 0 for an absent time


@dataclass(frozen=True)
class Timeline:
    """Each field is (R, 1).

    A season of up to `SLOTS` steps is one window, and a longer one a whole number of windows. So a slot is always the
    same phase and stands for about one step. A window of fewer steps spreads them over its slots.
    """

    origin: Tensor
    step: Tensor  # duration from one used slot to the next
    steps_per_window: Tensor
    windows_per_season: Tensor  # 1 without a season
    seasonal: Tensor

    @classmethod
    def fit(cls, times: Tensor, season: Tensor, spacing: Tensor) -> "Timeline":
        """From `times` (R, T), their `typical_spacing`, and `season` (R, 1), where 0 or NaN means none."""
        season_steps = season / spacing
        # The odd offsets keep common ratios away from where the rounding flips.
        seasonal = (season_steps > MIN_SEASON_STEPS) & (season_steps < MAX_POSITION)
        windows = torch.where(seasonal, (season_steps / SLOTS - 0.101).ceil().clamp(min=1), 1.0)
        seasonal_steps = (season_steps / windows + 0.61).floor().clamp(max=SLOTS)

        count = (~times.isnan()).sum(1, keepdim=True)
        unseasonal_steps = times.new_tensor(UNSEASONAL_STEPS)[
            torch.bucketize(count, count.new_tensor(UNSEASONAL_LENGTHS))
        ]
        steps = torch.where(seasonal, seasonal_steps, unseasonal_steps)
        step = torch.where(seasonal, season / (windows * steps), spacing.nan_to_num(torch.inf))
        return cls(last_time(times), step, steps.long(), windows.long(), seasonal)

    @classmethod
    def fixed(cls, times: Tensor, step: float) -> "Timeline":
        """With the same step for every series, full windows and no season."""
        origin = last_time(times)
        ones = torch.ones_like(origin, dtype=torch.long)
        return cls(origin, torch.full_like(origin, step), SLOTS * ones, ones, ones == 0)

    def position(self, times: Tensor) -> Tensor:
        """Steps since the last reading. Any later time is at least one step on, which is the nearest forecast."""
        position = ((times - self.origin) / self.step).clamp(-MAX_POSITION, MAX_POSITION)
        return torch.where(times > self.origin, position.clamp(min=1), position)

    def slot_steps(self, slot: Tensor) -> Tensor:
        """Which step of its window, from 1, each `slot` (R or 1, any, any) stands for."""
        return -(-(slot + 1) * self.steps_per_window[..., None] // SLOTS)

    def slot_positions(self, window: Tensor) -> Tensor:
        """The position (R, N, SLOTS) of every slot of each `window` (R, N)."""
        within = self.slot_steps(torch.arange(SLOTS, device=window.device)[None, None])
        return (((window - 1) * self.steps_per_window)[..., None] + within).double()

    def neighbours(self, queries: Placement) -> Placement:
        """The same slots in the nearer adjacent future window, with a share that grows to a half at the border."""
        offset = (self.slot_steps(queries.slot).double() - 0.5) / self.steps_per_window[..., None] - 0.5
        window = queries.window + offset.sign().long()
        return Placement(window, queries.slot, queries.share * offset.abs() * (window.minimum(queries.window) > 0))

    def place(self, times: Tensor) -> Placement:
        position = self.position(times).nan_to_num(0.0)
        before = position.floor()
        share_after = ((position - before - SNAP) / (1 - 2 * SNAP)).clamp(0, 1)
        share = torch.stack([1 - share_after, share_after], -1) * ~times.isnan()[..., None]
        steps = self.steps_per_window[..., None]
        index = torch.stack([before, before + 1], -1)
        window = (index / steps).ceil()
        slot = ((index - (window - 1) * steps) * SLOTS / steps).floor() - 1
        return Placement(window.long(), slot.long(), share)

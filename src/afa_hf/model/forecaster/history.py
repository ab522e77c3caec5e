"""The readings that a forecast starts from, and how a model with `whole_history` prepares them.

Shapes: R series, T readings, H queried times, F covariates. Everything is float64, with NaN for what is absent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .scaling import Scaler
from .timeline import MIN_SEASON_STEPS, is_in_order, last_time, typical_spacing

# Folding lays this many consecutive readings into one cycle.
READINGS_PER_FOLD = 16
# The windows follow the season only if the context has room for this many seasons.
MIN_SEASONS = 2.53
# A level that lasts this many readings is brought within so many deviations, by a scale at most so much wider.
HELD_READINGS, HELD_DEVIATIONS, MAX_WIDENING = 5, 2.2, 12


@dataclass(frozen=True)
class ReadingHistory:
    times: Tensor  # (R, T)
    values: Tensor  # (R, T)
    covariates: Tensor  # (R, T, F)
    future_times: Tensor  # (R, H)
    season: Tensor  # (R, 1)
    cycles: Tensor  # (R, any number)
    month_starts: Tensor  # (R, any number)

    @cached_property
    def span(self) -> Tensor:
        """From the first reading to the last, (R, 1)."""
        return last_time(self.times) + last_time(-self.times)

    @cached_property
    def spacing(self) -> Tensor:
        return typical_spacing(self.times)

    def latest(self, count: int) -> "ReadingHistory":
        """The latest `count` readings in order of time, with any padding before or after them."""
        if self.times.shape[1] <= count and is_in_order(self.times):
            return self
        times = self.times.nan_to_num(-torch.inf)
        # Only the readings that are kept are sorted, so the time is linear in the rest.
        rows = times.topk(min(count, times.shape[1]), sorted=False).indices.sort(1).values
        rows = rows.gather(1, times.gather(1, rows).argsort(dim=1, stable=True))
        covariates = self.covariates.gather(1, rows[..., None].expand(-1, -1, self.covariates.shape[-1]))
        return replace(
            self, times=self.times.gather(1, rows), values=self.values.gather(1, rows), covariates=covariates
        )

    def widen(self, scaler: Scaler) -> Scaler:
        """`scaler`, widened until it encodes almost linearly every level that the series has held for a while.

        A new level, or a peak that the context happens to lack, is no spike. Taking its logarithm would magnify errors.
        """
        times, values = self.times.masked_fill(self.values.isnan(), torch.nan), self.values
        if not is_in_order(times):
            values = values.gather(1, times.argsort(dim=1, stable=True))
        deviations = pad((values - scaler.loc).nan_to_num(0.0), (0, HELD_READINGS))
        low = high = deviations[:, :-HELD_READINGS]
        for later in range(1, HELD_READINGS):
            shifted = deviations[:, later : later - HELD_READINGS]
            low, high = low.minimum(shifted), high.maximum(shifted)
        farthest = low.amax(1, keepdim=True).maximum(-high.amin(1, keepdim=True))
        return Scaler(scaler.loc, (farthest / HELD_DEVIATIONS).clamp(scaler.scale, MAX_WIDENING * scaler.scale))

    def season_within(self, count: int) -> Tensor:
        """The season, or 0 where it is too long for these readings, or for a context of `count`."""
        room = (count * self.spacing / MIN_SEASONS).minimum(1.07 * self.span)
        return self.season.masked_fill(self.season > room, 0.0)

    def folded(self) -> "ReadingHistory":
        """Where the season is shorter than the gaps, take whole seasons out of them, so that its shape shows.

        Every time keeps its phase. This is the phase folding of light curves, in stretches that keep their order.
        """
        count = (~self.times.isnan()).sum(1, keepdim=True)
        # No typical spacing exceeds a few mean ones, so most series are spared the sort.
        is_sparse = (self.season > 0) & (self.season * count < 8 * self.span) & (count >= READINGS_PER_FOLD)
        if not is_sparse.any():
            return self
        origin = last_time(self.times)
        phase, future_phase = ((times - origin) / self.season % 1 for times in (self.times, self.future_times))
        # Readings that all share one phase, as with a season of one step, show no shape.
        bunching = torch.hypot(
            *(part(2 * torch.pi * phase).nanmean(1, keepdim=True) for part in (torch.cos, torch.sin))
        )
        is_sparse &= (self.season <= MIN_SEASON_STEPS * self.spacing) & (bunching < 0.8)
        if not is_sparse.any():
            return self
        age = self.times.nan_to_num(-torch.inf).argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        return replace(
            self,
            times=torch.where(is_sparse, (phase - 1 - age // READINGS_PER_FOLD) * self.season, self.times),
            future_times=torch.where(is_sparse, future_phase * self.season, self.future_times),
            cycles=self.cycles.masked_fill(is_sparse, 0.0),
        )

"""Checks a denoiser's arguments, and converts between the user's rows and units and its own.

Shapes: B batch, C channels, R records (B * C), T rows.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import expect_shape, observed_only
from ..precision import as_float64

# Unless a longer cycle is named, it is this many seasons: a week of days.
SEASONS_IN_LONG_CYCLE = 7
# In units of the scale. It keeps fourth powers finite.
LARGEST = 1e30


def take(source: Tensor, index: Tensor) -> Tensor:
    """`source` (..., R, T) at `index` (..., R, T'), either of which may lack the other's leading axes."""
    leading = max(source.shape[:-1], index.shape[:-1], key=len)
    return source.expand(*leading, -1).gather(-1, index.expand(*leading, -1))


@dataclass(frozen=True)
class ScaledRecords:
    """One channel each, in order of time, in float64. Times count in typical steps, and values in typical changes.

    A row with no reading asks for an estimate. A reading's rank is the number of readings before it.
    """

    times: Tensor  # (R, T)
    values: Tensor  # (R, T), 0 where there is no reading
    observed: Tensor  # (R, T)
    variances: Tensor  # (R, T) of the known errors, 0 where unknown
    cycles: Tensor  # (R, 2) the season and a longer cycle, 0 for none

    def split(self, size: int) -> list["ScaledRecords"]:
        """In groups of `size` records."""
        parts = (getattr(self, field.name).split(size) for field in fields(self))
        return [ScaledRecords(*group) for group in zip(*parts, strict=True)]

    def without(self, hidden: Tensor) -> "ScaledRecords":
        """With no reading at the rows that `hidden` (R, T) marks."""
        kept = self.observed & ~hidden
        return replace(self, observed=kept, values=self.values * kept, variances=self.variances * kept)

    @cached_property
    def before(self) -> Tensor:
        """(R, T) the number of readings before each row."""
        return self.through - self.observed.long()

    @cached_property
    def through(self) -> Tensor:
        """(R, T) the number of readings up to and including each row."""
        return self.observed.cumsum(1)

    @property
    def count(self) -> Tensor:
        return self.through[:, -1:]

    @cached_property
    def reading_rows(self) -> Tensor:
        """(R, T) the row of the reading of each rank. The last one is repeated to fill the axis."""
        ranks = torch.arange(self.times.shape[1], device=self.times.device).minimum(self.count - 1)
        return torch.searchsorted(self.through, ranks + 1)

    def rounding_std(self) -> Tensor:
        """(R, T) what rounding adds to a change of reading, going by the smallest change between earlier ones."""
        readings = take(self.values, self.reading_rows)
        changes = readings.diff(prepend=readings[:, :1]).abs()
        count, smallest = (changes > 0).cumsum(1), changes.masked_fill(changes == 0, LARGEST).cummin(1).values
        # A few changes may all be faults, and say little about the resolution.
        return take(smallest * count / (count + 10) / 6**0.5, (self.before - 1).clamp(min=0))

    def neighbours(self, offsets: list[int]) -> tuple[Tensor, Tensor]:
        """The rows (len(offsets), R, T) of the readings that many places from each row, and whether they exist."""
        ranks = torch.stack([self.before + k if k < 0 else self.through + k - 1 for k in offsets])
        return take(self.reading_rows, ranks.clamp(0, ranks.shape[-1] - 1)), (ranks >= 0) & (ranks < self.count)

    def window_sums(self, terms: Tensor, widths: tuple[int, ...], two_sided: bool) -> list[Tensor]:
        """Sums of `terms` (..., R, T) over each width of readings before each row, and after it if `two_sided`.

        A row is left out of its own sums.
        """
        totals = pad(torch.where(self.observed, terms, 0.0).cumsum(-1), (1, 0))
        sums = []
        for width in widths:
            (first, last), _ = self.neighbours([-width, width])
            if two_sided:
                sums.append(take(totals, last + 1).sub_(take(totals, first)).sub_(totals.diff()))
            else:
                sums.append(totals[..., :-1] - take(totals, first))
        return sums


@dataclass(frozen=True)
class UserLayout:
    """What it takes to give results back as the user laid the readings out."""

    scale: Tensor  # (R, 1)
    position: Tensor  # (R, T) of each of the user's rows in order of time
    has_readings: Tensor  # (R, 1)
    channels: int
    dtype: torch.dtype
    device: torch.device

    def restore(self, rows: Tensor) -> Tensor:
        """`rows` (R, T) as (B, T, C). A channel without a reading is NaN."""
        rows = as_float64(rows).gather(1, self.position).masked_fill(~self.has_readings, torch.nan)
        return rows.unflatten(0, (-1, self.channels)).mT.to(self.dtype).to(self.device)

    def restore_units(self, rows: Tensor) -> Tensor:
        return self.restore(as_float64(rows) * self.scale)


def scale_records(
    past_values: Tensor,
    past_observed_mask: Tensor | None = None,
    past_times: Tensor | None = None,
    past_variances: Tensor | None = None,
    season_length: Tensor | float | None = None,
    scale: Tensor | float | None = None,
    time_step: Tensor | float | None = None,
) -> tuple[ScaledRecords, UserLayout]:
    """Takes the arguments of `AFAForDenoising.forward`."""
    if past_values.ndim != 3 or 0 in past_values.shape:
        raise ValueError(
            f"past_values must have shape (batch, time, channels) with no empty axis, not {tuple(past_values.shape)}. "
            "For one series use values[None, :, None]."
        )
    batch, length, channels = past_values.shape
    values = observed_only("past", past_values.detach(), past_observed_mask)
    times = torch.arange(length, dtype=values.dtype, device=values.device).expand(batch, -1)
    if past_times is not None:
        times = observed_only("past_times", expect_shape("past_times", past_times, (batch, length)), None)
    variances = torch.zeros_like(values)
    if past_variances is not None:
        variances = as_float64(expect_shape("past_variances", past_variances, values.shape))

    times, order = times.repeat_interleave(channels, 0).sort(stable=True)  # NaN goes last
    values, variances = (x.mT.flatten(0, 1).gather(1, order) for x in (values, variances))
    observed = values.isfinite() & times.isfinite() & (variances != torch.inf)
    values, variances = (x.nan_to_num(0.0).masked_fill(~observed, 0.0) for x in (values, variances))
    if (variances < 0).any():
        raise ValueError("past_variances must not be negative. Use NaN or 0 for a reading with no error bar.")
    times = (times - times[:, :1]).nan_to_num(0.0).cummax(1).values
    cycles = _cycles(season_length, batch, values).repeat_interleave(channels, 0)

    rows = ScaledRecords(times, values, observed, variances, cycles).reading_rows
    if scale is None:
        # Readings that never change say nothing of their scale but their own size.
        size = values.gather(1, rows[:, :1]).abs()
        scale = _typical_change(values.gather(1, rows), fallback=1e-6 * torch.where(size > 0, size, 1.0))
    else:
        scale = _positive("scale", scale, (batch, 1, channels), values).reshape(-1, 1)
    if time_step is None:
        step = _typical_change(times.gather(1, rows), fallback=_typical_change(times, fallback=1.0))
    else:
        step = _positive("time_step", time_step, (batch,), values).repeat_interleave(channels)[:, None]

    values, variances = (values / scale).clamp(-LARGEST, LARGEST), (variances / scale / scale).clamp(max=LARGEST)
    dtype = torch.float64 if past_values.dtype in (torch.float64, torch.int64) else torch.float32
    layout = UserLayout(scale, order.argsort(), observed.any(1, keepdim=True), channels, dtype, past_values.device)
    return ScaledRecords(times / step, values, observed, variances, cycles / step), layout


def _typical_change(rows: Tensor, fallback: Tensor | float) -> Tensor:
    """(R, 1) the median size of the changes that are not zero."""
    changes = rows.diff(prepend=rows[:, :1]).abs()
    median = changes.masked_fill(changes == 0, torch.nan).nanmedian(1, keepdim=True).values
    return torch.where(median.isfinite(), median, fallback)


def _as_tensor(given: Tensor | float, like: Tensor) -> Tensor:
    return as_float64(given).to(like) if isinstance(given, Tensor) else like.new_tensor(given)


def _positive(name: str, given: Tensor | float, shape: tuple[int, ...], like: Tensor) -> Tensor:
    tensor = _as_tensor(given, like)
    if not (tensor.isfinite() & (tensor > 0)).all():
        raise ValueError(f"{name} must be positive and finite. Leave it out to have it measured.")
    return expect_shape(name, tensor, shape) if tensor.ndim else tensor.expand(shape)


def _cycles(season_length: Tensor | float | None, batch: int, like: Tensor) -> Tensor:
    cycles = _as_tensor(0.0 if season_length is None else season_length, like).nan_to_num(0.0, posinf=-1.0)
    if cycles.shape not in ((), (batch,), (batch, 2)) or (cycles < 0).any():
        raise ValueError(
            f"season_length must be a number, or have shape ({batch},) or ({batch}, 2), and be positive or 0 for none."
        )
    return cycles if cycles.ndim == 2 else cycles.expand(batch)[:, None] * like.new_tensor([1, SEASONS_IN_LONG_CYCLE])

"""Seasonal profiles: what the record did at the same phase of other cycles, brought to the present level.

Shapes: K lags, R records, T rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .denoiser_inputs import ScaledRecords, take

SEASONS, LONG_CYCLES = 10, 4  # looked at on each side
ALIGNMENT_READINGS = 24
NUM_PROFILES = 3


class PhaseProfiles(NamedTuple):
    """Each (3, R, T): over the nearby seasons, over the nearby long cycles, and over those of both that match best."""

    values: Tensor
    support: Tensor  # about how many readings lie behind the value
    spread: Tensor  # how far they lie from it


def _lagged(records: ScaledRecords, trust: Tensor, two_sided: bool) -> tuple[Tensor, Tensor]:
    """The readings interpolated at whole cycles from each row (K, sides, R, T), and the weight that each deserves."""
    season, long_cycle = records.cycles.T
    lags = [k * season for k in range(1, SEASONS + 1)] + [k * long_cycle for k in range(1, LONG_CYCLES + 1)]
    shifts = torch.stack(lags)[:, None, :, None] * trust.new_tensor([-1, 1] if two_sided else [-1])[:, None, None]
    wanted = records.times + shifts
    times, values, trust = (take(x, records.reading_rows) for x in (records.times, records.values, trust))

    # The margin makes a time that falls on a reading find it, whatever the rounding.
    right = torch.searchsorted(times.expand_as(wanted).contiguous(), wanted - 1e-6)
    is_usable = (right < records.before) | ((right > records.through) & (right < records.count) & two_sided)
    left, right = (right - 1).clamp_(min=0), right.clamp_(max=times.shape[1] - 1)
    since, until = (wanted - take(times, left)).float(), (take(times, right) - wanted).float().clamp_(min=0)
    is_usable &= (since > -1e-6) & (shifts != 0)
    trust = trust.float()
    share, weight = weigh_interpolation(since, until, take(trust, left), take(trust, right))
    return take(values, left).lerp_(take(values, right), share.double()), weight.mul_(is_usable)


def weigh_interpolation(since: Tensor, until: Tensor, left_trust: Tensor, right_trust: Tensor) -> tuple[Tensor, Tensor]:
    """For a time between two readings: the later one's share in its value, and the weight that this value deserves."""
    share = (since / (since + until).clamp_(min=1e-6)).clamp_(0, 1)
    # Interpolation errs as a Brownian bridge does.
    closeness = (2 * share * until + 1).square_().reciprocal_()
    return share, closeness.div_(left_trust.reciprocal().lerp_(right_trust.reciprocal(), share))


def seasonal_profiles(records: ScaledRecords, baseline: Tensor, trust: Tensor, two_sided: bool) -> PhaseProfiles:
    """No profile uses its row's own reading, nor a later one unless `two_sided`.

    Args:
        baseline: (R, T) an estimate without seasons, which stands where no other cycle has a reading.
        trust: (R, T) near 0 for an outlier, else near 1.
    """

    def nearby_sums(*terms: Tensor) -> list[Tensor]:
        return [records.window_sums(x, (ALIGNMENT_READINGS,), two_sided)[0].float() for x in terms]

    return blend_cycles(*_lagged(records, trust, two_sided), records.values, baseline, trust, nearby_sums)


def blend_cycles(
    lagged: Tensor,
    weight: Tensor,
    values: Tensor,
    baseline: Tensor,
    trust: Tensor,
    nearby_sums: Callable[[Tensor, Tensor, Tensor], list[Tensor]],
) -> PhaseProfiles:
    """From `lagged` readings and their `weight` (K, sides, R, T). `nearby_sums` adds over the `ALIGNMENT_READINGS`."""
    difference = (lagged - values).clamp_(-1e5, 1e5)
    pair_weight = weight * trust
    weighted = pair_weight * difference
    count, total, squares = nearby_sums(pair_weight, weighted, weighted * difference)
    count = count.clamp_(min=0).add_(1e-3)
    offset = total / count
    # A lag with few readings to compare has yet to show that it matches.
    mismatch = (squares / count - offset * offset).clamp_(min=0).add_(1e-2).mul_(1 + 4 / count)
    aligned = (lagged - baseline).clamp_(-1e6, 1e6).to(offset).sub_(offset)
    weight *= count / (count + 1)
    best = (mismatch / (weight + 1e-6)).amin((0, 1))

    def average(lags: slice, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        members, weight = aligned[lags].flatten(0, 1), weight[lags].flatten(0, 1)
        support = weight.sum(0)
        mean = (weight * members).sum(0) / (support + 1e-3)
        return baseline + mean, support, (members - mean).abs_().mul_(weight).sum(0) / (support + 1e-3)

    profiles = (
        average(slice(SEASONS), weight),
        average(slice(SEASONS, None), weight),
        average(slice(None), weight * (best / mismatch).clamp_(max=1).square_()),
    )
    return PhaseProfiles(*map(torch.stack, zip(*profiles, strict=True)))

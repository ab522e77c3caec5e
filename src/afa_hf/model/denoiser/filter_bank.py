"""A bank of robust Kalman filters for a level and its slope, each with a fixed bandwidth.

    d level = slope dt + dw1,   d slope = dw2,   reading = level + noise

Variances are relative to that of the noise, whose size each filter tracks for itself. A filter that runs forwards and
one that runs backwards together estimate a row from every reading but its own: the two-filter smoother.

Shapes: F filters, V versions of the readings, R records, T rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .denoiser_inputs import ScaledRecords, take

# In deviations. A reading farther out is discounted.
GATE = 2.5
# The noise is a running mean of the innovations' sizes, which are capped so that outliers do not inflate it.
NOISE_MEMORY, LARGEST_SIZE = 20, 3.0
SMALLEST_NOISE = 1e-3
UNKNOWN_LEVEL_VAR = 1e7
LONGEST_LAG = 1e4
# The filters forget, so a long record runs as blocks side by side, each of which starts this many readings early.
BLOCK, WARM_UP = 384, 128


class FilterDesign(NamedTuple):
    level_rate: float  # the variance that w1 gains in a step
    slope_rate: float  # the same for w2
    follows_shifts: bool  # two readings in a row beyond the gate, on the same side, move the level at once


class BankState(NamedTuple):
    level: Tensor
    slope: Tensor
    level_var: Tensor
    covariance: Tensor
    slope_var: Tensor
    noise: Tensor  # a standard deviation


def starting_state(reading: Tensor, level_rate: Tensor, slope_rate: Tensor) -> BankState:
    zeros = torch.zeros_like(reading + level_rate)
    noise = (zeros + 1 + level_rate + slope_rate).rsqrt()
    return BankState(reading + zeros, zeros, zeros + UNKNOWN_LEVEL_VAR, zeros, zeros + 1e4 * slope_rate, noise)


def _advance(state: BankState, lag: Tensor, level_rate: Tensor, slope_rate: Tensor) -> BankState:
    """Exact for any lag."""
    level, slope, level_var, covariance, slope_var, noise = state
    gained = slope_rate * lag
    growth = torch.add(level_rate, covariance, alpha=2).addcmul_(lag, torch.add(slope_var, gained, alpha=1 / 3))
    return BankState(
        level.addcmul(lag, slope),
        slope,
        level_var.addcmul(lag, growth),
        covariance.addcmul(lag, torch.add(slope_var, gained, alpha=1 / 2)),
        slope_var + gained,
        noise,
    )


def _update(
    state: BankState, reading: Tensor, reading_var: Tensor, unexplained: Tensor, noise_rate: Tensor | float
) -> tuple[BankState, Tensor]:
    """`unexplained` is what the last update left of its reading, in deviations. Returns the same for this one."""
    level, slope, level_var, covariance, slope_var, noise = state
    innovation = reading - level
    deviations = innovation / noise
    squared, total_var = deviations * deviations, level_var + reading_var
    # 0.8 is the mean size of a standard normal variable.
    size = (squared / total_var).sqrt_().clamp_(max=LARGEST_SIZE)
    noise = noise.lerp(noise * size / 0.8, noise_rate).clamp_(min=SMALLEST_NOISE)

    confirmed = deviations.clamp(unexplained.clamp(max=0), unexplained.clamp(min=0))
    level_var = level_var + (confirmed * confirmed).sub_(total_var, alpha=GATE**2).relu_()
    total_var = level_var + reading_var
    excess = squared.div_(total_var).mul_(GATE**-2).clamp_(min=1)
    total_var.mul_(excess).mul_(excess)
    gain, slope_gain = level_var / total_var, covariance / total_var
    kept = 1 - gain
    updated = BankState(
        level.addcmul(gain, innovation),
        slope.addcmul(slope_gain, innovation),
        level_var * kept,
        covariance * kept,
        slope_var.addcmul(slope_gain, covariance, value=-1),
        noise,
    )
    return updated, deviations * kept


def _filter_readings(readings: Tensor, lags: Tensor, reading_vars: Tensor, designs: Tensor) -> list[Tensor]:
    """The state's fields (F, V, R, blocks * steps) after each of `readings` (V, R, T). `designs` is (3, F)."""
    shape, length = readings.shape[:-1], readings.shape[-1]
    steps = min(length, WARM_UP + BLOCK)
    readings, lags, reading_vars = (
        pad(x, (0, (steps - length) % BLOCK), value=1.0).unfold(-1, steps, BLOCK).flatten(0, 2).T.contiguous()
        for x in (readings, lags, reading_vars)
    )
    level_rate, slope_rate, follows_shifts = designs[..., None].expand(-1, -1, readings.shape[1]).contiguous()
    state, states, unexplained = starting_state(readings[0], level_rate, slope_rate), [], torch.zeros_like(level_rate)
    for step, (reading, lag, reading_var) in enumerate(zip(readings, lags, reading_vars, strict=True)):
        state = _advance(state, lag, level_rate, slope_rate) if step else state
        noise_rate = 1 / min(step + 3, NOISE_MEMORY)
        state, unexplained = _update(state, reading, reading_var, unexplained * follows_shifts, noise_rate)
        states.append(state)

    # Transposing a plain matrix takes PyTorch's fast path.
    by_lane = (torch.stack(field).flatten(1).T.contiguous() for field in zip(*states, strict=True))
    return [field.view(designs.shape[1], *shape, -1) for field in by_lane]


def resume_bank(carried: Tensor, readings: Tensor, steps: Tensor, designs: Tensor) -> tuple[Tensor, Tensor]:
    """Go on filtering where an earlier call stopped.

    Args:
        carried: (R, 7, F) the fields of `BankState`, and what the last update left unexplained.
        readings: (R, T, F).
        steps: (R, T, 3) each reading's lag, its variance, and the rate at which the noise follows it.
        designs: (F, 3).

    Returns:
        The level, its variance and the noise just before each reading (R, T, 3, F), and `carried` after the last.
    """
    level_rate, slope_rate, follows_shifts = designs.T
    *fields, unexplained = carried.unbind(1)
    state, predictions = BankState(*fields), []
    for reading, (lag, reading_var, noise_rate) in zip(
        readings.unbind(1), steps.permute(1, 2, 0)[..., None], strict=True
    ):
        state = _advance(state, lag, level_rate, slope_rate)
        predictions.append(torch.stack([state.level, state.level_var, state.noise], 1))
        state, unexplained = _update(state, reading, reading_var, unexplained * follows_shifts, noise_rate)
    return torch.stack(predictions, 1), torch.stack([*state, unexplained], 1)


def predict_rows(
    records: ScaledRecords,
    versions: Tensor,
    backwards: list[bool],
    reading_vars: Tensor,
    bank: tuple[FilterDesign, ...],
) -> list[BankState]:
    """For each of `versions` (V, R, T), the state (F, R, T) at each row from the readings on one side of it.

    Where that side has no reading, the state is the nearest one's, with no weight.
    """
    designs = versions.new_tensor(bank).T
    ranks = torch.arange(records.times.shape[1], device=versions.device)
    reversed_rows = take(records.reading_rows, (records.count - 1 - ranks).clamp(min=0))
    rows = torch.stack([reversed_rows if back else records.reading_rows for back in backwards])
    seen = torch.stack([records.count - records.through if back else records.before for back in backwards])
    times = take(records.times, rows)
    lags = times.diff(prepend=times[..., :1]).abs().clamp(max=LONGEST_LAG)
    fields = _filter_readings(take(versions, rows), lags, take(reading_vars, rows), designs)

    latest = (seen - 1).clamp(min=0)
    lags = (records.times - take(times, latest)).abs().clamp(max=LONGEST_LAG)
    place = latest + WARM_UP * ((latest - WARM_UP).clamp(min=0) // BLOCK)  # among the overlapping blocks
    states = []
    for version in range(len(versions)):
        state = BankState(*(take(field[:, version], place[version]) for field in fields))
        state = _advance(state, lags[version], *designs[:2, :, None, None])
        state.level_var.add_(UNKNOWN_LEVEL_VAR * (1 + state.level_var) * (seen[version] == 0))
        states.append(state)
    return states


def fuse(forward: BankState, backward: BankState) -> tuple[Tensor, Tensor, Tensor]:
    """The level, its variance and the noise from both sides. The backward filter's slope has the opposite sign."""
    level_var, covariance = forward.level_var + backward.level_var, forward.covariance - backward.covariance
    slope_var = forward.slope_var + backward.slope_var
    determinant = (level_var * slope_var).addcmul_(covariance, covariance, value=-1).clamp_(min=1e-30)
    gain = (forward.level_var * slope_var).addcmul_(forward.covariance, covariance, value=-1).div_(determinant)
    slope_gain = (forward.covariance * level_var).addcmul_(forward.level_var, covariance, value=-1).div_(determinant)
    level = forward.level.lerp(backward.level, gain).addcmul_(slope_gain, forward.slope + backward.slope, value=-1)
    variance = (gain * backward.level_var).addcmul_(slope_gain, backward.covariance, value=-1).clamp_(min=0)
    return level, variance, forward.noise.lerp(backward.noise, 0.5)

"""The recurrent form (section B.2): a Kalman filter in the eigenbasis that reweights each reading by its residual.

It keeps the covariance between modes, without which one channel cannot tell several modes apart. This is the
reference, in PyTorch; kalman_recursion.h is the same in C++.
Shapes: B batch, T rows in order of time, C channels, N states.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from ..attention.dynamics import noise_growth
from .adaptive_noise import NoiseBelief, Verdict, adapt_process_noise, expected_reading_var, initial_noise, weigh_levels
from .polar_chart import from_chart, polar_cov, to_chart
from .state_space import MAX_PATIENCE, System

# The weight of a missing reading. Its noise is divided by this, which leaves the state as it is.
MIN_WEIGHT = 1e-40
# The share of its noise that a reading keeps when it is taken as exact. With none, the gain could be singular.
EXACT_NOISE_SHARE = 1e-6
# Beyond this variance an update would leave no digits of the covariance.
MAX_SHIFT_VAR = 1e10


class Readings(NamedTuple):
    values: Tensor  # (B, T, C) standardised, 0 where missing
    observed: Tensor  # (B, T, C)
    variances: Tensor  # (B, T, C) known error variances, 0 where there are none
    lags: Tensor  # (B, T) since the row before


class Belief(NamedTuple):
    """A Gaussian over the state."""

    mean: Tensor  # (..., N)
    cov: Tensor  # (..., N, N)


class NoiseTrack(NamedTuple):
    """The noise that an adaptive filter expected at each row, from the rows before it."""

    reading_var: Tensor  # (B, T, C)
    process_scale: Tensor  # (B, T) the process variance since the row before, over the fitted one
    last: NoiseBelief  # after the last row


class Track(NamedTuple):
    """The filter's results for every row. Beliefs have the axes (B, T)."""

    prior: Belief  # before the row's reading
    posterior: Belief
    shift_var: Tensor  # (B, T) how many steps' worth of process noise a level shift added to the prior
    streak: Tensor  # (B, C) outliers in a row at the end
    noise: NoiseTrack | None = None


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def initial_belief(system: System, batch: int) -> tuple[Belief, Tensor]:
    """The belief before any reading, and a streak so long that a first reading is believed wherever it lies."""
    cov = system.initial_cov.expand(batch, -1, -1)
    return Belief(torch.zeros_like(cov[..., 0]), cov), cov.new_full((batch, len(system.offset)), MAX_PATIENCE)


def unit_process_cov(system: System) -> Tensor:
    """The process covariance (N, N) of one typical step. A level shift is modelled as a multiple of it."""
    return system.discretise(system.decay.new_ones(()))[1]


def discretised_dynamics(system: System, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last arguments of `predict`: F, the process covariance, and the first mode's g(h), for `lags` (...)."""
    return *system.discretise(lags), noise_growth(system.decay[0], lags)


def predict(system: System, belief: Belief, transition: Tensor, process_cov: Tensor, polar_growth: Tensor) -> Belief:
    mean = matvec(transition, belief.mean)
    if system.polar_process_var is not None:
        process_cov = process_cov + polar_growth[..., None, None] * polar_cov(mean, system.polar_process_var)
    return Belief(mean, transition @ belief.cov @ transition.mT + process_cov)


def run_filter(
    system: System, readings: Readings, start: tuple[Belief, Tensor] | None = None, noise: NoiseBelief | None = None
) -> Track:
    """`start` is the belief and the streak after an earlier row, and `noise` what had been learned of the noise then.

    The loop's cost is its count of operations.
    """
    belief, streak = start or initial_belief(system, len(readings.lags))
    noise = (noise or initial_noise(system, len(streak))) if system.is_adaptive else None
    shift_cov, no_shift = unit_process_cov(system), torch.zeros_like(readings.lags[:, 0])
    shift_signal_var = system.signal_var(shift_cov) + MIN_WEIGHT
    noise_cov = (readings.variances if noise else system.reading_var + readings.variances).diag_embed()
    columns = (*discretised_dynamics(system, readings.lags), readings.values, readings.observed.double(), noise_cov)

    rows = []
    for row in zip(*(column.unbind(1) for column in columns), strict=True):
        transition, process_cov, polar_growth, value, observed, noise_cov = row
        expected_noise: tuple[Tensor, ...] = ()
        if noise:
            expected_noise = expected_reading_var(system, noise), noise.log_process_scale.exp()
            process_cov = expected_noise[1][:, None, None] * process_cov
            noise = noise._replace(mean_slope=matvec(transition, noise.mean_slope))
        prior = predict(system, belief, transition, process_cov, polar_growth)
        (mean, cov), noise_cov, anchor = _linearise(system, prior, value, observed, noise_cov)
        residual = value - system.signal(mean)
        squared = residual.square()
        cross_cov, innovation_cov = innovation_covs(system, cov, noise_cov)

        variance = innovation_cov.diagonal(0, -2, -1)
        if noise:
            noise, verdict, (reading_var, gain_spread) = weigh_levels(
                system, noise, streak, residual, variance, observed
            )
            noise_cov, innovation_cov = (x + reading_var.diag_embed() for x in (noise_cov, innovation_cov))
            spread_cov = (cross_cov * gain_spread[:, None]) @ cross_cov.mT
        else:
            verdict = _weigh_reading(system, streak, squared, variance, observed)
        inlier_prob, shift_prob, streak = verdict
        shift_var = no_shift
        if shift_prob.any():
            shift_var = ((shift_prob * squared).clamp(max=MAX_SHIFT_VAR) / shift_signal_var).amax(-1)
            cov = torch.addcmul(cov, shift_var[:, None, None], shift_cov)
            cross_cov, innovation_cov = innovation_covs(system, cov, noise_cov)

        gain = _gain(cross_cov, innovation_cov, torch.addcmul(shift_prob, inlier_prob, observed))
        correction = matvec(gain, residual)
        if noise:
            variances = system.signal_var(cov), innovation_cov.diagonal(0, -2, -1)
            noise = adapt_process_noise(system, noise, residual, *variances, inlier_prob * observed)
            slope = noise.mean_slope + correction  # dx <- (I - K H) (dx + K r)
            noise = noise._replace(mean_slope=slope - matvec(gain, linear(slope, system.readout)))
            cov = cov + spread_cov
        cov = torch.baddbmm(cov, gain, cross_cov.mT, alpha=-1)
        belief = Belief(mean + correction, cov.lerp(cov.mT, 0.5))
        if anchor is not None:
            mean, rotation = from_chart(belief.mean, anchor)
            belief = Belief(mean, rotation @ belief.cov @ rotation.mT)
        rows.append((*prior, *belief, shift_var, *expected_noise))

    stacked = [torch.stack(column, 1) for column in zip(*rows, strict=True)]
    adapted = NoiseTrack(stacked[5], stacked[6], noise) if noise else None
    return Track(Belief(*stacked[:2]), Belief(*stacked[2:4]), stacked[4], streak, adapted)


def _weigh_reading(system: System, streak: Tensor, squared: Tensor, variance: Tensor, observed: Tensor) -> Verdict:
    """An outlier is dismissed, unless it prolongs a streak of them: then it is the signal that has shifted."""
    inlier_prob = system.inlier_log_odds(squared, variance).sigmoid()
    outlier_prob = 1 - inlier_prob
    streak = torch.lerp(streak, torch.addcmul(outlier_prob, outlier_prob, streak), observed)
    return Verdict(inlier_prob, outlier_prob * (streak - system.patience).clamp(0, 1) * observed, streak)


def with_tracked_noise(system: System, track: Track) -> System:
    """For scoring a track's rows: where the noise adapts, `reading_var` becomes what each row expected, (B, T, C)."""
    return system._replace(reading_var=track.noise.reading_var) if track.noise else system


def residual_to_state(system: System, cov: Tensor, observed: Tensor, noise_cov: Tensor) -> Tensor:
    """The matrix (..., N, C) from a residual to the likeliest change of state that explains all of it.

    It is H^-1 if H has an inverse. Its columns are zero for the channels that are not `observed`.
    """
    return _gain(*innovation_covs(system, cov, EXACT_NOISE_SHARE * noise_cov), observed) * observed[..., None, :]


def track_loss(system: System, track: Track, readings: Readings) -> Tensor:
    """The `negative_log_likelihood` of the filter's own predictions."""
    return negative_log_likelihood(with_tracked_noise(system, track), track.prior, readings)


def negative_log_likelihood(system: System, prior: Belief, readings: Readings) -> Tensor:
    """Of each row's readings given the belief before them, as a mean over the observed values."""
    observed, noise_cov = readings.observed.double(), (system.reading_var + readings.variances).diag_embed()
    (mean, cov), noise_cov, _ = _linearise(system, prior, readings.values, observed, noise_cov)
    innovation_cov = innovation_covs(system, cov, noise_cov)[1]
    return innovation_loss(system, readings.values - system.signal(mean), innovation_cov, observed)


def innovation_loss(system: System, residual: Tensor, cov: Tensor, observed: Tensor) -> Tensor:
    """The mean negative log density of residuals (..., C) whose covariance is `cov` (..., C, C)."""
    # Each channel is scored given those before it, by Gaussian elimination.
    residuals, variances = [], []
    for channel in range(residual.shape[-1] - 1):
        residuals.append(residual[..., :1])
        variances.append(cov[..., 0, :1])
        gain = cov[..., 1:, 0] * (observed[..., channel, None] / variances[-1])
        residual, cov = residual[..., 1:] - gain * residuals[-1], cov[..., 1:, 1:] - gain[..., None] * cov[..., :1, 1:]
    residual, variance = torch.cat([*residuals, residual], -1), torch.cat([*variances, cov[..., 0]], -1)
    return -(system.log_density(residual.square(), variance) * observed).sum() / observed.sum().clamp(min=1)


def innovation_covs(system: System, cov: Tensor, noise_cov: Tensor) -> tuple[Tensor, Tensor]:
    """P H^T (..., N, C), and S = H P H^T + R (..., C, C)."""
    cross_cov = linear(cov, system.readout)
    return cross_cov, linear(cross_cov.mT, system.readout) + noise_cov


def _gain(cross_cov: Tensor, innovation_cov: Tensor, weight: Tensor) -> Tensor:
    """K = P H^T S^-1, (..., N, C). Dividing the diagonal of S by `weight` scales a lone channel's gain by it."""
    if innovation_cov.shape[-1] == 1:
        return cross_cov * (weight[..., None] / innovation_cov)
    divisor = (weight - 1).diag_embed() + 1
    return torch.linalg.solve(innovation_cov / divisor.clamp(min=MIN_WEIGHT), cross_cov, left=False)


def _linearise(
    system: System, prior: Belief, value: Tensor, observed: Tensor, noise_cov: Tensor
) -> tuple[Belief, Tensor, Tensor | None]:
    """The prior and the reading noise in coordinates where the update is linear, and any polar chart's anchor."""
    if system.polar_reading_var is None:
        return prior, noise_cov, None
    residual = value - system.signal(prior.mean)
    anchor = prior.mean + matvec(residual_to_state(system, prior.cov, observed, noise_cov), residual)
    mean, rotation = to_chart(prior.mean, anchor)
    noise_cov = noise_cov + system.readout @ polar_cov(anchor, system.polar_reading_var) @ system.readout.mT
    return Belief(mean, rotation @ prior.cov @ rotation.mT), noise_cov, anchor

"""Chooses an estimator's modes, one at a time, by the likelihood of the next reading.

Frequencies have many local optima, so each new mode starts at the strongest cycle that the modes before it leave
unexplained. Everything here is in standardised units. Shapes: B records, T readings, C channels.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from afa_hf.estimation.optimiser import minimise
from afa_hf.estimation.periodogram import Cycle, strongest_cycle
from afa_hf.model.estimator.kalman_filter import Readings, with_tracked_noise
from afa_hf.model.estimator.kalman_kernel import filter_loss, filter_track
from afa_hf.model.estimator.state_space import LearnedSystem, System

MAX_CYCLES = 5
MAX_FALSE_ALARM = 0.01
# Evaluations of the gradient, to judge a further mode and to converge.
TRIAL_STEPS, FULL_STEPS = 14, 28
# How far one round of fitting may move a parameter, in its own step size.
MAX_MOVE = 12.0
# A mode that fades faster than this, for each step, would pass the reading noise off as signal.
FASTEST_DECAY = 0.5
MODE_PARAMETERS = ("log_decay", "frequencies", "log_process_var", "log_initial_var")


@dataclass(frozen=True)
class FitSample:
    """The readings to fit. Records are cut into windows, which the filter runs through side by side."""

    windows: Readings  # (B * windows in a record, window length, ...)
    times: np.ndarray  # (B, T) in typical steps from the record's start
    adaptive_noise: bool = False

    @property
    def count(self) -> int:
        return int(self.windows.observed.sum())

    def system(self, learned: LearnedSystem) -> System:
        """As the filter is to run it."""
        return learned(self.windows.values.new_zeros(learned.num_channels) if self.adaptive_noise else None)


class Mode(NamedTuple):
    decay: float
    frequency: float
    process_var: float
    initial_var: float
    loading: np.ndarray  # (C,) complex: channel c reads the real part of loading[c] times the mode


class Fit(NamedTuple):
    system: LearnedSystem
    score: float  # half the Bayesian information criterion; lower is better


def search_system(sample: FitSample, is_polar: bool) -> LearnedSystem:
    best = _search(replace(sample, adaptive_noise=False), is_polar)
    # Where the noise is constant, adapting it only costs likelihood. A search would dodge that cost by passing the
    # noise off as a quick mode, so its result counts only if it beats that of fixed noise.
    return (_better(best, _search(sample, is_polar)) if sample.adaptive_noise else best).system


def _search(sample: FitSample, is_polar: bool) -> Fit:
    """Start from a level or a rotation, then add a second timescale and further cycles for as long as they pay."""
    channels = sample.windows.values.shape[-1]
    step_var, reading_var = _random_walk_variances(sample.windows)
    # A mode that does not turn holds the levels of two channels.
    loadings = (np.eye(channels) - 1j * np.eye(channels, k=1))[::2][: 1 if is_polar else None]
    empty = LearnedSystem(channels, 0, is_polar=False).double()
    empty.log_reading_var.data = reading_var.log()

    decays_and_shares = ((3e-3, 1.0), (3e-3, 0.05), (0.03, 1.0))
    starts = [
        _with_modes(empty, [Mode(decay, 0.0, share * step_var, 2.0, each) for each in loadings])
        for decay, share in decays_and_shares
    ]
    if channels == 2 or is_polar:
        cycle = _unexplained_cycle(starts[1], sample)
        loading = cycle.loading * math.sqrt(channels)
        starts += [
            _with_modes(empty, [Mode(0.02, cycle.frequency, share * step_var, 1.0, loading)])
            for share in (0.05, 0.3, 1)
        ]
    if is_polar:
        return _fit(_polar_starts(_fit(starts, sample).system), sample, FULL_STEPS)

    # Unless the first fit converges, the next mode gets the credit for finishing it.
    best = first = _fit(starts, sample, FULL_STEPS)
    best = _better(best, _fit(_with_second_timescale(best.system, loadings, step_var), sample))
    for _ in range(MAX_CYCLES):
        cycle = _unexplained_cycle(best.system, sample)
        if cycle.false_alarm > MAX_FALSE_ALARM:
            break
        richer = _fit(_with_cycle(best.system, cycle, sample), sample)
        if richer.score >= best.score:
            break
        best = richer
    best = _fit([best.system], sample, TRIAL_STEPS if best is first else FULL_STEPS)
    # A mode may only have stood in for one that came later. The first stays, to carry any level.
    for mode in range(best.system.num_modes - 1, 0, -1):
        best = _better(best, _fit([_without_mode(best.system, mode)], sample, 0))
    # Or it may stand in for the reading noise, which the bands would then leave out.
    for mode in range(best.system.num_modes - 1, -1, -1):
        if best.system.num_modes > 1 and best.system.log_decay[mode] > math.log(FASTEST_DECAY):
            best = _better(best, _fit([_with_mode_as_noise(best.system, mode)], sample, FULL_STEPS))
    return best


def _fit(starts: Iterable[LearnedSystem], sample: FitSample, steps: int = TRIAL_STEPS) -> Fit:
    """Fit the likeliest of `starts`."""

    def loss(learned: LearnedSystem) -> Tensor:
        return filter_loss(sample.system(learned), sample.windows) + _penalty(learned) / sample.count

    with torch.no_grad():
        losses = {start: loss(start).nan_to_num(math.inf).item() for start in starts}
    system, lowest = min(losses.items(), key=lambda pair: pair[1])
    if steps:
        lowest = minimise(
            lambda: loss(system),
            list(system.parameters()),
            _step_sizes(system, sample),
            max_evaluations=steps,
            max_move=MAX_MOVE,
        )
    free_parameters = system.num_modes * (2 + 2 * system.num_channels)
    return Fit(system, sample.count * lowest + free_parameters * math.log(sample.count) / 2)


def _better(incumbent: Fit, challenger: Fit) -> Fit:
    return challenger if challenger.score < incumbent.score else incumbent


def _penalty(system: LearnedSystem) -> Tensor:
    """In nats. One outlier is taken as seen, so that an estimator fitted to clean readings still resists the first."""
    outliers = nn.functional.softplus(-system.outlier_logit).sum() + 0.05 * system.log_outlier_var.square().sum()
    # So is one record that starts a deviation away. A lone record would else make its first reading the offset, and
    # claim to have known it.
    start_var = system.readout.square() @ system.log_initial_var.exp().repeat_interleave(2)
    start = (start_var.log() + 1 / start_var - 1).sum() / 2
    return outliers + start + 50 * (system.log_decay - math.log(FASTEST_DECAY)).relu().square().sum()


@torch.no_grad()
def _step_sizes(system: LearnedSystem, sample: FitSample) -> Tensor:
    """Steps that change the likelihood about equally, one for each number in the parameters."""
    window = sample.windows.lags.sum(1).mean().clamp(min=1)
    sizes = {name: torch.ones_like(parameter) for name, parameter in system.named_parameters()}
    sizes["frequencies"] = (system.log_decay.exp() + 1 / window).clamp(max=0.5)
    sizes["process_mixing"] *= 0.5
    sizes["readout"] *= 0.3
    sizes["offset"] *= 0.3
    for name in ("log_decay", "log_initial_var", "outlier_logit", "log_outlier_var", "patience_logit"):
        sizes[name] *= 3
    return torch.cat([size.flatten() for size in sizes.values()])


def _random_walk_variances(windows: Readings) -> tuple[float, Tensor]:
    """The process variance of a step and each channel's reading variance (C,), if the signal were a random walk."""
    values = windows.values.masked_fill(~windows.observed, torch.nan)

    def change_var(lag: int) -> Tensor:
        # var(y[t + lag] - y[t]) = lag q + 2 r, here from a median so that outliers do not count
        changes = (values[:, lag:] - values[:, :-lag]).flatten(0, 1).square()
        return (changes.masked_fill(changes == 0, torch.nan).nanmedian(0).values / 0.455).nan_to_num(1.0)

    one_apart, two_apart = change_var(1), change_var(2)
    step_var = (two_apart - one_apart).clamp(0.05 * one_apart, 0.9 * one_apart)
    known_var = windows.variances.masked_fill(~windows.observed, torch.nan).flatten(0, 1).nanmedian(0).values
    return step_var.mean().item(), ((one_apart - step_var) / 2 - known_var.nan_to_num(0.0)).maximum(0.02 * one_apart)


@torch.no_grad()
def _unexplained_cycle(learned: LearnedSystem, sample: FitSample) -> Cycle:
    system, windows = sample.system(learned), sample.windows
    track = filter_track(system, windows)
    system, prior = with_tracked_noise(system, track), track.prior
    deviation = (system.signal_var(prior.cov) + system.reading_var + windows.variances).sqrt()
    scores = ((windows.values - system.signal(prior.mean)) / deviation).clamp(-3, 3) * windows.observed
    residuals = scores * deviation.flatten(0, 1).median(0).values
    shape = (*sample.times.shape, -1)
    return strongest_cycle(sample.times, residuals.reshape(shape).numpy(), windows.observed.reshape(shape).numpy())


def _with_cycle(system: LearnedSystem, cycle: Cycle, sample: FitSample) -> Iterable[LearnedSystem]:
    """From a steady cycle to a broad resonance. The filter has hidden much of a slow one, so try it stronger too."""
    for decay in (0.3 / sample.times.max().clip(1), cycle.frequency / 50, cycle.frequency / 4):
        for variance in cycle.variance * np.array([1, 10, 100]):
            yield _with_modes(system, [Mode(decay, cycle.frequency, 2 * decay * variance, variance, cycle.loading)])


def _with_second_timescale(system: LearnedSystem, loadings: np.ndarray, step_var: float) -> Iterable[LearnedSystem]:
    """A slow level, quick fluctuations, or a velocity: a quick mode whose noise cancels that of the first."""
    first_var = system.log_process_var[0].exp().item()
    if system.log_decay[0] > -4:
        yield _with_modes(system, [Mode(1e-3, 0.0, 0.03 * step_var, 1.0, loading) for loading in loadings])
    for decay in (0.03, 0.1, 0.3):
        shared = _with_modes(
            system, [Mode(decay, 0.0, first_var / 2, first_var / (4 * decay), each) for each in loadings]
        )
        shared.log_process_var.data[0] -= math.log(2)
        yield shared
        if len(loadings) == 1 and system.frequencies[0] == 0:
            variance = first_var / (4 * decay)
            with_velocity = _with_modes(system, [Mode(decay, 0.0, variance, variance / (2 * decay), loadings[0])])
            with_velocity.log_process_var.data[0] = math.log(variance)
            with_velocity.readout.data[:, :2] = with_velocity.readout.data[:, -2:]
            with_velocity.process_mixing.data = torch.kron(torch.tensor([[1, 0], [-1, 0.1]]), torch.eye(2)).double()
            with_velocity.log_reading_var.data += 0.3  # a random walk had to blame less on the sensor, to keep up
            yield with_velocity


@torch.no_grad()
def _with_modes(system: LearnedSystem, modes: Iterable[Mode]) -> LearnedSystem:
    """A copy of `system` with further modes, whose noise is their own."""
    weights = system.state_dict()
    for mode in modes:
        values = (math.log(mode.decay), mode.frequency, math.log(mode.process_var), math.log(mode.initial_var))
        for name, value in zip(MODE_PARAMETERS, values, strict=True):
            weights[name] = torch.cat([weights[name], weights[name].new_tensor([value])])
        columns = torch.from_numpy(np.stack([mode.loading.real, -mode.loading.imag], 1))
        weights["readout"] = torch.cat([weights["readout"], columns], 1)
        weights["process_mixing"] = torch.block_diag(weights["process_mixing"], torch.eye(2).double())
    return _system_from(weights)


def _without_mode(system: LearnedSystem, mode: int) -> LearnedSystem:
    weights = system.state_dict()
    kept = torch.arange(system.num_modes) != mode
    states = kept.repeat_interleave(2)
    weights |= {name: weights[name][kept] for name in MODE_PARAMETERS}
    weights["readout"] = weights["readout"][:, states]
    weights["process_mixing"] = weights["process_mixing"][states][:, states]
    return _system_from(weights)


@torch.no_grad()
def _with_mode_as_noise(system: LearnedSystem, mode: int) -> LearnedSystem:
    """Without `mode`, whose steady variance in each channel is added to the reading noise."""
    states = slice(2 * mode, 2 * mode + 2)
    steady_var = (system.log_process_var[mode] - system.log_decay[mode]).exp() / 2
    loading = system.readout[:, states] @ system.process_mixing[states]
    rest = _without_mode(system, mode)
    rest.log_reading_var.data = (rest.log_reading_var.exp() + steady_var * loading.square().sum(1)).log()
    return rest


def _polar_starts(system: LearnedSystem) -> Iterable[LearnedSystem]:
    """Share the noise out: evenly, or process noise to the phase and reading noise to the radius, or the reverse."""
    weights = system.state_dict()
    process_var = weights["log_process_var"].exp() * weights["process_mixing"].square().sum() / 2
    reading_var = weights["log_reading_var"].exp().sum() / weights["readout"].square().sum()
    for imbalance, decay_change in ((0.0, 0.0), (3.0, 0.0), (3.0, -4.0), (-3.0, 0.0)):
        shares = 2 * (imbalance * torch.tensor([[-1, 1], [0.5, -0.5]])).softmax(-1)
        changes = {"log_process_var": -6.0, "log_reading_var": -6.0, "log_decay": decay_change}
        polar = weights | {name: weights[name] + change for name, change in changes.items()}
        yield _system_from(polar | {"log_polar_var": (shares * torch.stack([process_var, reading_var[None]])).log()})


def _system_from(weights: dict[str, Tensor]) -> LearnedSystem:
    system = LearnedSystem(len(weights["offset"]), len(weights["frequencies"]), "log_polar_var" in weights).double()
    system.load_state_dict(weights)
    return system

"""Chooses an estimator's modes, one at a time, by the likelihood of the next reading.

Frequencies have many local optima, so each new mode starts at the strongest cycle that the modes before it leave
unexplained. Everything here is in standardised units. Shapes: B records, T readings, C channels.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from afa_hf.estimation.periodogram import Cycle, strongest_cycle
from afa_hf.model.estimator.kalman_filter import Readings
from afa_hf.model.estimator.kalman_kernel import filter_loss, filter_track
from afa_hf.model.estimator.state_space import LearnedSystem

MAX_CYCLES = 5
FALSE_ALARM = 0.01
# Evaluations of the gradient, to judge a further mode and to converge.
TRIAL_STEPS, FULL_STEPS = 14, 28
# How far one round of fitting may move a parameter, in its natural unit. It keeps exponentials in range.
REACH = 12.0
# A mode that fades faster than this, for each step, would pass the reading noise off as signal.
FASTEST_DECAY = 0.5
MODE_PARAMETERS = ("log_decay", "frequencies", "log_process_var", "log_initial_var")


@dataclass(frozen=True)
class Sample:
    """The readings to fit. Records are cut into windows, which the filter runs through side by side."""

    windows: Readings  # (B * windows in a record, window length, ...)
    times: np.ndarray  # (B, T) in typical steps from the record's start

    @property
    def count(self) -> int:
        return int(self.windows.observed.sum())


class Mode(NamedTuple):
    decay: float
    frequency: float
    process_var: float
    initial_var: float
    pattern: np.ndarray  # (C,) complex: channel c reads the real part of pattern[c] times the mode


class Fit(NamedTuple):
    system: LearnedSystem
    score: float  # half the Bayesian information criterion; lower is better


def search_system(sample: Sample, is_polar: bool) -> LearnedSystem:
    """Start from a level or a rotation, then add a second timescale and further cycles for as long as they pay."""
    channels = sample.windows.values.shape[-1]
    step_var, reading_var = _moments(sample.windows)
    # A mode that does not turn holds the levels of two channels.
    patterns = (np.eye(channels) - 1j * np.eye(channels, k=1))[::2][: 1 if is_polar else None]
    empty = LearnedSystem(channels, 0, is_polar=False).double()
    empty.log_reading_var.data = reading_var.log()

    shapes = ((3e-3, 1.0), (3e-3, 0.05), (0.03, 1.0))
    starts = [
        _extended(empty, [Mode(decay, 0.0, share * step_var, 2.0, each) for each in patterns])
        for decay, share in shapes
    ]
    if channels == 2 or is_polar:
        cycle = _unexplained_cycle(starts[1], sample)
        pattern = cycle.pattern * math.sqrt(channels)
        starts += [
            _extended(empty, [Mode(0.02, cycle.frequency, share * step_var, 1.0, pattern)]) for share in (0.05, 0.3, 1)
        ]
    if is_polar:
        return _fit(_made_polar(_fit(starts, sample).system), sample, FULL_STEPS).system

    # Unless the first fit converges, the next mode gets the credit for finishing it.
    best = first = _fit(starts, sample, FULL_STEPS)
    best = _better(best, _fit(_with_second_timescale(best.system, patterns, step_var), sample))
    for _ in range(MAX_CYCLES):
        cycle = _unexplained_cycle(best.system, sample)
        if cycle.false_alarm > FALSE_ALARM:
            break
        richer = _fit(_with_cycle(best.system, cycle, sample), sample)
        if richer.score >= best.score:
            break
        best = richer
    best = _fit([best.system], sample, TRIAL_STEPS if best is first else FULL_STEPS)
    # A mode may only have stood in for one that came later. The first stays, to carry any level.
    for mode in range(best.system.num_modes - 1, 0, -1):
        best = _better(best, _fit([_without(best.system, mode)], sample, 0))
    return best.system


def minimise(
    objective: Callable[[], Tensor], parameters: list[nn.Parameter], steps: int, units: Tensor | float = 1.0
) -> float:
    """L-BFGS on `parameters` in place, each number measured in its own unit. Returns the lowest value found."""
    start = nn.utils.parameters_to_vector(parameters).detach()
    lowest, best = math.inf, start

    def evaluate(move: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest, best
        point = start + (units * torch.from_numpy(move)).to(start.dtype)
        nn.utils.vector_to_parameters(point, parameters)
        with torch.enable_grad():
            loss = objective()
            gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, parameters)]) * units
        if not (loss.isfinite() and gradient.isfinite().all()):
            return min(lowest, 1e6) + 1, np.zeros_like(move)  # sends the line search back
        if loss.item() < lowest:
            lowest, best = loss.item(), point
        return loss.item(), gradient.double().numpy()

    options = {"maxfun": steps, "maxcor": 30, "maxls": 6, "ftol": 2e-6}
    bounds = [(-REACH, REACH)] * len(start)
    minimize(evaluate, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    nn.utils.vector_to_parameters(best, parameters)
    return lowest


def _fit(starts: Iterable[LearnedSystem], sample: Sample, steps: int = TRIAL_STEPS) -> Fit:
    """Fit the likeliest of `starts`."""

    def loss(learned: LearnedSystem) -> Tensor:
        return filter_loss(learned(), sample.windows) + _penalty(learned) / sample.count

    with torch.no_grad():
        losses = {start: loss(start).nan_to_num(math.inf).item() for start in starts}
    system, lowest = min(losses.items(), key=lambda pair: pair[1])
    if steps:
        lowest = minimise(lambda: loss(system), list(system.parameters()), steps, _units(system, sample))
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
def _units(system: LearnedSystem, sample: Sample) -> Tensor:
    """Steps that change the likelihood about equally. L-BFGS would take many iterations to learn them."""
    window = sample.windows.lags.sum(1).mean().clamp(min=1)
    units = {name: torch.ones_like(parameter) for name, parameter in system.named_parameters()}
    units["frequencies"] = (system.log_decay.exp() + 1 / window).clamp(max=0.5)
    units["process_mixing"] *= 0.5
    units["readout"] *= 0.3
    units["offset"] *= 0.3
    for name in ("log_decay", "log_initial_var", "outlier_logit", "log_outlier_var", "patience_logit"):
        units[name] *= 3
    return torch.cat([unit.flatten() for unit in units.values()])


def _moments(windows: Readings) -> tuple[float, Tensor]:
    """The process variance of a step and each channel's reading variance (C,), if the signal were a random walk."""
    values = windows.values.masked_fill(~windows.observed, torch.nan)

    def spread(lag: int) -> Tensor:
        # var(y[t + lag] - y[t]) = lag q + 2 r, here from a median so that outliers do not count
        changes = (values[:, lag:] - values[:, :-lag]).flatten(0, 1).square()
        return (changes.masked_fill(changes == 0, torch.nan).nanmedian(0).values / 0.455).nan_to_num(1.0)

    near, far = spread(1), spread(2)
    step_var = (far - near).clamp(0.05 * near, 0.9 * near)
    known_var = windows.variances.masked_fill(~windows.observed, torch.nan).flatten(0, 1).nanmedian(0).values
    return step_var.mean().item(), ((near - step_var) / 2 - known_var.nan_to_num(0.0)).maximum(0.02 * near)


@torch.no_grad()
def _unexplained_cycle(learned: LearnedSystem, sample: Sample) -> Cycle:
    system, windows = learned(), sample.windows
    prior = filter_track(system, windows).prior
    deviation = (system.signal_var(prior.cov) + system.reading_var + windows.variances).sqrt()
    scores = ((windows.values - system.signal(prior.mean)) / deviation).clamp(-3, 3) * windows.observed
    residuals = scores * deviation.flatten(0, 1).median(0).values
    shape = (*sample.times.shape, -1)
    return strongest_cycle(sample.times, residuals.reshape(shape).numpy(), windows.observed.reshape(shape).numpy())


def _with_cycle(system: LearnedSystem, cycle: Cycle, sample: Sample) -> Iterable[LearnedSystem]:
    """From a steady cycle to a broad resonance. The filter has hidden much of a slow one, so try it stronger too."""
    for decay in (0.3 / sample.times.max().clip(1), cycle.frequency / 50, cycle.frequency / 4):
        for variance in cycle.variance * np.array([1, 10, 100]):
            yield _extended(system, [Mode(decay, cycle.frequency, 2 * decay * variance, variance, cycle.pattern)])


def _with_second_timescale(system: LearnedSystem, patterns: np.ndarray, step_var: float) -> Iterable[LearnedSystem]:
    """A slow level, quick fluctuations, or a velocity: a quick mode whose noise cancels that of the first."""
    first_var = system.log_process_var[0].exp().item()
    if system.log_decay[0] > -4:
        yield _extended(system, [Mode(1e-3, 0.0, 0.03 * step_var, 1.0, pattern) for pattern in patterns])
    for decay in (0.03, 0.1, 0.3):
        shared = _extended(
            system, [Mode(decay, 0.0, first_var / 2, first_var / (4 * decay), each) for each in patterns]
        )
        shared.log_process_var.data[0] -= math.log(2)
        yield shared
        if len(patterns) == 1 and system.frequencies[0] == 0:
            variance = first_var / (4 * decay)
            moving = _extended(system, [Mode(decay, 0.0, variance, variance / (2 * decay), patterns[0])])
            moving.log_process_var.data[0] = math.log(variance)
            moving.readout.data[:, :2] = moving.readout.data[:, -2:]
            moving.process_mixing.data = torch.kron(torch.tensor([[1, 0], [-1, 0.1]]), torch.eye(2)).double()
            moving.log_reading_var.data += 0.3  # a random walk had to blame less on the sensor, to keep up
            yield moving


@torch.no_grad()
def _extended(system: LearnedSystem, modes: Iterable[Mode]) -> LearnedSystem:
    """A copy of `system` with further modes, whose noise is their own."""
    weights = system.state_dict()
    for mode in modes:
        values = (math.log(mode.decay), mode.frequency, math.log(mode.process_var), math.log(mode.initial_var))
        for name, value in zip(MODE_PARAMETERS, values, strict=True):
            weights[name] = torch.cat([weights[name], weights[name].new_tensor([value])])
        columns = torch.from_numpy(np.stack([mode.pattern.real, -mode.pattern.imag], 1))
        weights["readout"] = torch.cat([weights["readout"], columns], 1)
        weights["process_mixing"] = torch.block_diag(weights["process_mixing"], torch.eye(2).double())
    return _system_from(weights)


def _without(system: LearnedSystem, mode: int) -> LearnedSystem:
    weights = system.state_dict()
    kept = torch.arange(system.num_modes) != mode
    states = kept.repeat_interleave(2)
    weights |= {name: weights[name][kept] for name in MODE_PARAMETERS}
    weights["readout"] = weights["readout"][:, states]
    weights["process_mixing"] = weights["process_mixing"][states][:, states]
    return _system_from(weights)


def _made_polar(system: LearnedSystem) -> Iterable[LearnedSystem]:
    """Share the noise out: evenly, or process noise to the phase and reading noise to the radius, or the reverse."""
    weights = system.state_dict()
    process_var = weights["log_process_var"].exp() * weights["process_mixing"].square().sum() / 2
    reading_var = weights["log_reading_var"].exp().sum() / weights["readout"].square().sum()
    for lean, decay_change in ((0.0, 0.0), (3.0, 0.0), (3.0, -4.0), (-3.0, 0.0)):
        shares = 2 * (lean * torch.tensor([[-1, 1], [0.5, -0.5]])).softmax(-1)
        changes = {"log_process_var": -6.0, "log_reading_var": -6.0, "log_decay": decay_change}
        polar = weights | {name: weights[name] + change for name, change in changes.items()}
        yield _system_from(polar | {"log_polar_var": (shares * torch.stack([process_var, reading_var[None]])).log()})


def _system_from(weights: dict[str, Tensor]) -> LearnedSystem:
    system = LearnedSystem(len(weights["offset"]), len(weights["frequencies"]), "log_polar_var" in weights).double()
    system.load_state_dict(weights)
    return system

"""Runs the Kalman recursion compiled where it can, and as the PyTorch loop of kalman_filter.py elsewhere.

The kernel gives the track without gradients, and the likelihood with its gradient, which is all that a fit needs.
Shapes: B batch, T rows, C channels, N states.
"""

import ctypes
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..native_library import NativeLibrary, has_cpu_memory
from .adaptive_noise import NoiseBelief, initial_noise
from .kalman_filter import Belief, NoiseTrack, Readings, Track, initial_belief, run_filter, track_loss
from .state_space import LearnedSystem, System

SOURCES = [
    Path(__file__).with_name(name)
    for name in ("kalman_kernel.cpp", "kalman_recursion.h", "adaptive_noise.h", "kalman_types.h", "autodiff.h")
]


class _KalmanProblem(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("records", "rows", "channels", "modes")),
        *((name, ctypes.c_int64) for name in ("is_polar", "is_adaptive", "system_size")),
        *((name, ctypes.c_void_p) for name in ("system", *Readings._fields)),
    ]


def filter_track(
    system: System, readings: Readings, start: tuple[Belief, Tensor] | None = None, noise: NoiseBelief | None = None
) -> Track:
    """The same as `run_filter`, which it calls if a gradient is needed."""
    belief, streak = start = start or initial_belief(system, len(readings.lags))
    tensors = (*system, *readings, *belief, streak, *(noise or ()))
    kernel = None if _needs_gradient(*tensors) else _load_kernel(*tensors)
    if kernel is None:
        return run_filter(system, readings, start, noise)
    return _compiled_track(kernel, system, readings, start, noise)


def filter_loss(system: System, readings: Readings) -> Tensor:
    """The `track_loss` of the filter. It can be differentiated once."""
    kernel = None if _needs_gradient(*readings) else _load_kernel(*system, *readings)
    if kernel is None:
        return track_loss(system, run_filter(system, readings), readings)
    return _CompiledLoss.apply(_pack(system), kernel, system, readings)


def _needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


def _load_kernel(*tensors: Tensor | None) -> ctypes.CDLL | None:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return None
    return KERNEL.load() if all(x is None or has_cpu_memory(x) for x in tensors) else None


def _compiled_track(
    kernel: ctypes.CDLL, system: System, readings: Readings, start: tuple[Belief, Tensor], noise: NoiseBelief | None
) -> Track:
    (batch, rows), states, empty = readings.lags.shape, 2 * len(system.decay), system.decay.new_empty
    channels = len(system.offset)
    prior, posterior = (Belief(empty(batch, rows, states), empty(batch, rows, states, states)) for _ in range(2))
    track = Track(prior, posterior, empty(batch, rows), empty(batch, channels).copy_(start[1]))
    mean, cov = _dense(start[0].mean, batch, states), _dense(start[0].cov, batch, states, states)
    noise_arrays: tuple[Tensor | None, ...] = (None, None, None)
    if system.is_adaptive:
        initial = initial_noise(system, batch)
        last = NoiseBelief(*(empty(x.shape).copy_(given) for x, given in zip(initial, noise or initial, strict=True)))
        adapted = NoiseTrack(empty(batch, rows, channels), empty(batch, rows), last)
        addresses = torch.tensor([field.data_ptr() for field in last], device="cpu")
        track, noise_arrays = track._replace(noise=adapted), (adapted.reading_var, adapted.process_scale, addresses)
    arrays = (mean, cov, track.streak, *prior, *posterior, track.shift_var, *noise_arrays)
    _call(kernel.afa_kalman_track, system, _pack(system), readings, *arrays)
    return track


class _CompiledLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, kernel: ctypes.CDLL, system: System, readings: Readings) -> Tensor:
        log_likelihood = packed.new_empty(())
        ctx.gradient = torch.empty_like(packed) if ctx.needs_input_grad[0] else None
        _call(kernel.afa_kalman_likelihood, system, packed, readings, log_likelihood, ctx.gradient)
        ctx.count = max(1, int(readings.observed.count_nonzero()))
        return log_likelihood / -ctx.count

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_loss: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.gradient * (d_loss / -ctx.count), None, None, None


def _pack(system: System) -> Tensor:
    """The fields in one vector, in their order, with the share of outliers in place of its logit."""
    fields = system._replace(outlier_logit=system.outlier_logit.sigmoid())
    return torch.cat([field.flatten() for field in fields if field is not None])


def _dense(tensor: Tensor, *shape: int) -> Tensor:
    """As the kernel will read it. Any other shape raises here, rather than be read out of bounds."""
    return tensor.expand(shape).double().contiguous()


def _call(function: Any, system: System, packed: Tensor, readings: Readings, *arrays: Tensor | None) -> None:
    shape = (*readings.lags.shape, len(system.offset))
    inputs = [packed, *(_dense(x, *shape) for x in readings[:-1]), _dense(readings.lags, *shape[:2])]
    sizes = (*shape, len(system.decay), system.is_polar, system.is_adaptive, len(packed))
    problem = _KalmanProblem(*sizes, *(x.data_ptr() for x in inputs))
    if function(ctypes.byref(problem), *(ctypes.c_void_p(None if x is None else x.data_ptr()) for x in arrays)):
        raise MemoryError(f"Not enough memory to filter {readings.lags.numel():,} rows.")


def check_kalman_kernel(kernel: ctypes.CDLL) -> None:
    """Raise unless the track, the loss and its gradient match those of the PyTorch recursion."""
    torch.manual_seed(0)
    for channels, modes, form in ((1, 3, "plain"), (3, 2, "plain"), (2, 1, "polar"), (2, 2, "adaptive")):
        learned = LearnedSystem(channels, modes, form == "polar").double()
        parameters = list(learned.parameters())
        for parameter in parameters:
            parameter.data += 0.3 * torch.randn_like(parameter)
        # Sizes that fill no whole vector or segment, with gaps, an outlier and a level shift.
        values, chances, variances = torch.rand(3, 11, 19, channels, dtype=torch.float64)
        values[:, 3] += 30
        values[:, 9:] += 20
        observed = chances > 0.2
        readings = Readings(values * observed, observed, variances * observed, torch.rand(11, 19).double())

        system = learned(torch.full((channels,), 0.01).double() if form == "adaptive" else None)
        results = []
        reference = run_filter(system, readings)
        for track, loss in (
            (reference, track_loss(system, reference, readings)),
            (
                _compiled_track(kernel, system, readings, initial_belief(system, 11), None),
                _CompiledLoss.apply(_pack(system), kernel, system, readings),
            ),
        ):
            gradients = torch.autograd.grad(loss, parameters, retain_graph=True)
            noise = (*track.noise[:2], *track.noise.last) if track.noise else ()
            results.append([*track.prior, *track.posterior, track.shift_var, track.streak, *noise, loss, *gradients])
        for expected, found in zip(*results, strict=True):
            if not (found - expected).norm() <= 1e-6 * expected.norm() + 1e-9:
                raise ArithmeticError("the kernel and the PyTorch recursion differ")


KERNEL = NativeLibrary("Kalman kernel", SOURCES, check_kalman_kernel)

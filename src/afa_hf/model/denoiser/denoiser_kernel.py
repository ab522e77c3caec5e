"""The optional CPU kernel for the filter's tokens and dense layers, which `native_library.py` builds and checks.

Each function without `native` in its name uses the kernel where that gives the same result, and else plain PyTorch.
"""

import ctypes
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from ..layers import FeedForward, ZeroLinear
from ..native_library import NativeLibrary, has_cpu_memory
from ..precision import full_precision
from .denoiser_inputs import ScaledRecords, scale_records
from .experts import PLAIN_BANK, SEASONAL_BANK, consult_experts, relative_variances
from .filter_bank import resume_bank
from .reading_tokens import ReadingTokens, Side, reference_sides, token_sizes
from .same_phase import NUM_PROFILES

OWN_HEADERS = ("dense_layers.h", "reading_tokens.h", "experts.h", "filter_bank.h", "same_phase.h", "scaled_record.h")
SHARED_HEADERS = ("../attention/backends/fused_simd.h", "../attention/backends/huge_pages.h")
SOURCES = [Path(__file__).parent / name for name in ("denoiser_kernel.cpp", *OWN_HEADERS, *SHARED_HEADERS)]


def load_kernel(tensor: Tensor) -> ctypes.CDLL | None:
    """The compiled kernel, if it is available and can read tensors like this one."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return KERNEL.load() if not is_traced and has_cpu_memory(tensor) else None


@torch.no_grad()
def tokenize_readings(records: ScaledRecords, device: torch.device, causal_only: bool = False) -> ReadingTokens:
    """The tokens for a network on `device`. With `causal_only`, the two-sided ones are not to be used."""
    if (kernel := load_kernel(records.values)) is None:
        with full_precision(records.values.device):
            causal, two_sided = (side.to(device) for side in reference_sides(records))
    else:
        causal = native_side(kernel, records, two_sided=False).to(device)
        two_sided = causal if causal_only else native_side(kernel, records, two_sided=True).to(device)
    observed, has_past = records.observed.to(device), (records.before > 0).to(device)
    reading = causal.relative(records.values) * (observed & has_past)
    return ReadingTokens(causal, two_sided, records.times, observed, has_past, reading)


@torch.no_grad()
def two_sided_consensus(records: ScaledRecords) -> tuple[Tensor, Tensor]:
    """The `center` and the `unit` of the two-sided tokens, without the rest."""
    if (kernel := load_kernel(records.values)) is not None:
        return _tokenize(kernel, records, True, None, None)
    with full_precision(records.values.device):
        return consult_experts(records)[1].experts.consensus()


def dense(
    inputs: Tensor,
    norm: nn.LayerNorm | None = None,
    layer: nn.Linear | FeedForward | None = None,
    residual: Tensor | None = None,
) -> Tensor:
    """`residual + layer(norm(inputs))`, without the steps that are None."""
    steps = [step for step in (norm, layer) if step is not None]
    kernel = _inference_kernel([inputs] if residual is None else [inputs, residual], steps)
    if kernel is not None:
        return native_dense(kernel, inputs, norm, layer, residual)
    for step in steps:
        inputs = step(inputs)
    return inputs if residual is None else residual + inputs


class KernelLinear(nn.Linear):
    """`dense` for a layer that other code calls."""

    def forward(self, inputs: Tensor) -> Tensor:
        kernel = _inference_kernel([inputs, self.weight, self.bias])
        return super().forward(inputs) if kernel is None else native_dense(kernel, inputs, None, self, None)


def weighted_mean(side: Side, outputs: Tensor) -> Tensor:
    kernel = _inference_kernel([outputs, side.candidates, side.features])
    return side.weighted_mean(outputs) if kernel is None else native_weighted_mean(kernel, side, outputs)


def resume_filters(carried: Tensor, readings: Tensor, steps: Tensor, designs: Tensor) -> tuple[Tensor, Tensor]:
    """`resume_bank`."""
    kernel, arguments = load_kernel(readings), (carried, readings, steps, designs)
    return resume_bank(*arguments) if kernel is None else native_resume(kernel, *arguments)


def _inference_kernel(tensors: Sequence[Tensor], steps: Sequence[nn.Module] = ()) -> ctypes.CDLL | None:
    """The kernel works in float32, gives no gradients, and would pass over an adapter or a hook in the `steps`."""
    if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"):
        return None
    tensors, modules = list(tensors), [module for step in steps for module in (step, *step.children())]
    for module in modules:
        is_known = type(module) in (nn.LayerNorm, nn.Linear, ZeroLinear, FeedForward) and "forward" not in vars(module)
        if not is_known or module._forward_hooks or module._forward_pre_hooks:
            return None
        tensors += (parameter for parameter in module._parameters.values() if parameter is not None)
    return load_kernel(tensors[0]) if all(x.dtype == torch.float32 and has_cpu_memory(x) for x in tensors) else None


def native_side(kernel: ctypes.CDLL, records: ScaledRecords, two_sided: bool) -> Side:
    values, shape = records.values, records.values.shape
    candidates, features = (values.new_empty(*shape, n, dtype=torch.float32) for n in token_sizes(two_sided))
    return Side(features, candidates, *_tokenize(kernel, records, two_sided, features, candidates))


def _tokenize(
    kernel: ctypes.CDLL, records: ScaledRecords, two_sided: bool, features: Tensor | None, candidates: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Fills in any `features` and `candidates`, and returns the consensus and its error."""
    values, shape = records.values, records.values.shape
    designs = values.new_tensor(PLAIN_BANK + NUM_PROFILES * SEASONAL_BANK)
    numbers = (records.times, values, records.variances, relative_variances(records), records.cycles, designs)
    places = (records.observed, records.before, records.reading_rows)
    center, unit = values.new_empty(shape), values.new_empty(shape, dtype=torch.float32)
    _run(kernel.afa_tokenize, (*shape, two_sided), (*numbers, *places, features, candidates, center, unit))
    return center, unit


def native_dense(
    kernel: ctypes.CDLL,
    inputs: Tensor,
    norm: nn.LayerNorm | None,
    layer: nn.Linear | FeedForward | None,
    residual: Tensor | None,
) -> Tensor:
    linears = (layer.up_proj, layer.down_proj) if isinstance(layer, FeedForward) else (layer, None)
    widths = [inputs.shape[-1], *(0 if linear is None else linear.out_features for linear in linears)]
    outputs = inputs.new_empty(*inputs.shape[:-1], next(filter(None, reversed(widths))))
    epsilon = None if norm is None else inputs.new_tensor(norm.eps)
    parameters = [getattr(step, name, None) for step in (norm, *linears) for name in ("weight", "bias")]
    _run(kernel.afa_dense, (inputs.shape[:-1].numel(), *widths), (inputs, residual, outputs, epsilon, *parameters))
    return outputs


def native_weighted_mean(kernel: ctypes.CDLL, side: Side, outputs: Tensor) -> Tensor:
    inputs, means = (side.candidates, side.features, outputs), outputs.new_empty(outputs.shape[:-1])
    _run(kernel.afa_mix, (means.numel(), *(x.shape[-1] for x in inputs)), (*inputs, means))
    return means


def native_resume(
    kernel: ctypes.CDLL, carried: Tensor, readings: Tensor, steps: Tensor, designs: Tensor
) -> tuple[Tensor, Tensor]:
    carried = carried.clone(memory_format=torch.contiguous_format)
    predictions = readings.new_empty(*readings.shape[:2], 3, len(designs))
    _run(kernel.afa_resume, readings.shape, (carried, readings, steps, designs, predictions))
    return predictions, carried


def _run(function: Callable[..., int], sizes: Sequence[int], tensors: Sequence[Tensor | None]) -> None:
    """Pass a struct of the number of threads, the sizes and the tensors' addresses."""
    tensors = [None if x is None else x.contiguous() for x in tensors]
    fields = (torch.get_num_threads(), *sizes, *(0 if x is None else x.data_ptr() for x in tensors))
    if function((ctypes.c_int64 * len(fields))(*fields)):
        raise MemoryError("Not enough memory to filter so many rows at once.")


@torch.no_grad()
def check_kernel(kernel: ctypes.CDLL) -> None:
    """Raise unless it matches PyTorch, on records of several blocks with gaps, spikes and error bars."""
    torch.manual_seed(0)
    torch.set_num_threads(2)
    times = torch.stack([torch.ones(700), 2 * torch.rand(700), torch.ones(700)]).double().cumsum(1)
    noise, spikes, gaps, variances = torch.rand(4, 3, 700, 1).double()
    values = (3 * times[..., None].sin() + noise + 20 * (spikes < 0.02)).masked_fill(gaps < 0.15, torch.nan)
    variances[0] = 0
    records, _ = scale_records(values, None, times, variances, torch.tensor([6, 2 * torch.pi, 0]))
    for two_sided, wanted in zip((False, True), reference_sides(records), strict=True):
        for name, a, b in zip(Side._fields, native_side(kernel, records, two_sided), wanted, strict=True):
            _compare(name, a, b)
        outputs = torch.randn_like(wanted.features)
        _compare("weighted mean", native_weighted_mean(kernel, wanted, outputs), wanted.weighted_mean(outputs))
    carried = torch.tensor([0, 0, 1, 0, 1, 1, 0]).double()[:, None].expand(3, -1, len(PLAIN_BANK))
    bank = (
        carried,
        torch.randn(3, 9, len(PLAIN_BANK)).double(),
        torch.rand(3, 9, 3).double(),
        times.new_tensor(PLAIN_BANK),
    )
    for a, b in zip(native_resume(kernel, *bank), resume_bank(*bank), strict=True):
        _compare("resumed filters", a, b)
    norm, network, (inputs, residual) = nn.LayerNorm(11), FeedForward(11, 70, 11), torch.randn(2, 53, 11)
    norm.weight.normal_(0, 5), norm.bias.normal_()
    _compare("dense layers", native_dense(kernel, inputs, norm, network, residual), residual + network(norm(inputs)))


def _compare(name: str, found: Tensor, wanted: Tensor) -> None:
    if not ((found - wanted).abs() <= 1e-3 * (wanted.abs() + 1)).all():
        raise ArithmeticError(f"the kernel and the reference differ for the {name}")


KERNEL = NativeLibrary("filter kernel", SOURCES, check_kernel)

"""The optional CPU kernel for causal, robust, isotropic AFA in float32. `native_library.py` builds and checks it."""

import ctypes
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...native_library import NativeLibrary, has_cpu_memory
from ..dynamics import Dynamics
from ..isotropic import isotropic_attention
from ..pairs import Pairs

SOURCES = [Path(__file__).with_name(name) for name in ("fused.cpp", "fused_simd.h")]
HEAD_PARAMETERS = ("decay", "process_var", "query_var", "residual_scale", "sharpness")
SIZES = ("examples", "heads", "tokens", "width", "head_stride", "token_stride", "threads")
TENSORS = (
    *("query", "key", "value", "times", "is_key", "parameters", "key_var", "frequencies", "output", "log_normaliser"),
    *("d_output", "d_query", "d_key", "d_value", "d_key_var", "d_parameters", "d_frequencies"),
)


class _Problem(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in SIZES] + [(name, ctypes.c_void_p) for name in TENSORS]


def load_kernel(query: Tensor) -> ctypes.CDLL | None:
    """The compiled kernel, if it is available and takes tensors like `query`."""
    return KERNEL.load() if query.dtype == torch.float32 and has_cpu_memory(query) else None


def fused_attention(
    kernel: ctypes.CDLL, query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics
) -> Tensor:
    """`times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, 1, N)."""
    rows = query.shape[:3]
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    parameters = torch.stack([getattr(dynamics, name) for name in HEAD_PARAMETERS], -1)
    # A layer's projections have their tokens before their heads in memory. The kernel reads either order in place.
    query = query if query.transpose(1, 2).is_contiguous() else query.contiguous()
    others = (times.expand(rows), is_key, parameters, key_var.expand(rows), dynamics.frequencies.double())
    return _Fused.apply(
        kernel, query, _laid_out_like(key, query), _laid_out_like(value, query), *(x.contiguous() for x in others)
    )


def _laid_out_like(tensor: Tensor, template: Tensor) -> Tensor:
    return tensor.contiguous() if template.is_contiguous() else tensor.transpose(1, 2).contiguous().transpose(1, 2)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: ctypes.CDLL, *inputs: Tensor) -> Tensor:
        query, key_var = inputs[0], inputs[6]
        output, log_normaliser = torch.empty_like(query), torch.empty_like(key_var)
        _call(kernel, *inputs, output, log_normaliser)
        ctx.kernel = kernel
        ctx.save_for_backward(*inputs, output, log_normaliser)
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        query, key, value, times, _, parameters, key_var, frequencies, *_ = saved
        d_query, d_key, d_value, d_key_var = (torch.empty_like(x) for x in (query, key, value, key_var))
        d_parameters, d_frequencies = (times.new_zeros(len(query), *x.shape) for x in (parameters, frequencies))
        gradients = d_query, d_key, d_value, d_key_var, d_parameters, d_frequencies
        _call(ctx.kernel, *saved, _laid_out_like(d_output, query), *gradients)
        return None, d_query, d_key, d_value, None, None, d_parameters.sum(0).float(), d_key_var, d_frequencies.sum(0)


def _call(kernel: ctypes.CDLL, *tensors: Tensor) -> None:
    """Pass dense tensors in the order of `TENSORS`: all of them for the backward pass, else up to `log_normaliser`."""
    shape, strides = tensors[0].shape, tensors[0].stride()
    problem = _Problem(*shape, *strides[1:3], torch.get_num_threads(), *(x.data_ptr() for x in tensors))
    if kernel.afa_attend(ctypes.byref(problem), len(tensors) == len(TENSORS)):
        raise MemoryError(f"Not enough memory to attend over {shape[2]:,} tokens.")


def check_kernel(kernel: ctypes.CDLL) -> None:
    """Raise unless the output and every gradient match the float64 reference's."""
    torch.manual_seed(0)
    torch.set_num_threads(2)
    # Sizes that fill no whole vector or tile, and the usual ones. One head never decays, and one does so at once.
    for length, width in ((139, 10), (64, 32), (23, 24)):
        *vectors, upstream = torch.randn(4, 2, 3, length, width)
        pairs = Pairs(2 * torch.rand(2, length).cumsum(1), torch.rand(2, length) > 0.2, causal=True)
        times = pairs.ordered_times()
        assert times is not None
        fields = (torch.tensor([0, 0.05, 2]), torch.randn(3, width // 2), *(0.5 + torch.rand(5, 3)))
        single, double = ([x.to(t).requires_grad_() for x in (*vectors, *fields)] for t in (torch.float, torch.double))
        output = fused_attention(kernel, single[0], single[1], single[2], times, pairs.is_key, Dynamics(*single[3:]))
        expected, _ = isotropic_attention(double[0], double[1], double[2], pairs, Dynamics(*double[3:]), "robust")
        found = (output, *torch.autograd.grad((output * upstream).sum(), single))
        wanted = (expected, *torch.autograd.grad((expected * upstream).sum(), double))
        for name, a, b in zip(("output", "query", "key", "value", *Dynamics._fields), found, wanted, strict=True):
            if not (a - b).abs().max() <= 1e-3 * (b.abs().max() + 0.1):
                raise ArithmeticError(f"the kernel and the reference differ for the {name}")


KERNEL = NativeLibrary("attention kernel", SOURCES, check_kernel)

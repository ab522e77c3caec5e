"""The optional CPU kernel for causal, robust, isotropic AFA in float32.

It is compiled for this processor on first use and kept in the user's cache. Without a C++ compiler, without its
source (a checkpoint's copy of this folder has none) or with `AFA_KERNEL=0`, the plain PyTorch path runs instead.
"""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..dynamics import Dynamics

SOURCES = [Path(__file__).with_name(name) for name in ("fused.cpp", "fused_simd.h")]
FLAGS = ["-O3", "-std=c++17", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# By the widest vectors that PyTorch found, so that a cache shared between machines stays safe.
VECTOR_FLAGS = {"AVX512": ["-march=skylake-avx512", "-mprefer-vector-width=512"], "AVX2": ["-mavx2", "-mfma"]}
SCALARS = ("decay", "process_var", "query_var", "residual_scale", "sharpness")
SIZES = ("examples", "heads", "tokens", "width", "head_stride", "token_stride", "threads")
TENSORS = (
    *("query", "key", "value", "times", "is_key", "parameters", "key_var", "frequencies", "output", "log_total"),
    *("d_output", "d_query", "d_key", "d_value", "d_key_var", "d_parameters", "d_frequencies"),
)


class _Problem(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in SIZES] + [(name, ctypes.c_void_p) for name in TENSORS]


def kernel_applies(query: Tensor) -> bool:
    plain_tensor = type(query) in (Tensor, torch.nn.Parameter) and not torch._C._are_functorch_transforms_active()
    return (
        os.environ.get("AFA_KERNEL") != "0"
        and (query.device.type, query.dtype) == ("cpu", torch.float32)
        and plain_tensor
        and _library() is not None
    )


def fused_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics
) -> Tensor:
    """`times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, N)."""
    rows = query.shape[:3]
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    parameters = torch.stack([getattr(dynamics, name) for name in SCALARS], -1)
    # A layer's projections have their tokens before their heads in memory. Either order is read where it lies.
    query = query if query.transpose(1, 2).is_contiguous() else query.contiguous()
    others = (times.expand(rows), is_key, parameters, key_var.expand(rows), dynamics.frequencies.double())
    return _Fused.apply(
        query, _laid_out_like(key, query), _laid_out_like(value, query), *(x.contiguous() for x in others)
    )


def _laid_out_like(tensor: Tensor, model: Tensor) -> Tensor:
    return tensor.contiguous() if model.is_contiguous() else tensor.transpose(1, 2).contiguous().transpose(1, 2)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        query, key_var = inputs[0], inputs[6]
        outputs = torch.empty_like(query), torch.empty_like(key_var)
        _run(*inputs, *outputs)
        ctx.save_for_backward(*inputs, *outputs)
        return outputs[0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        query, key, value, times, _, parameters, key_var, frequencies, *_ = saved
        d_query, d_key, d_value, d_key_var = (torch.empty_like(x) for x in (query, key, value, key_var))
        d_parameters, d_frequencies = (times.new_zeros(len(query), *x.shape) for x in (parameters, frequencies))
        gradients = d_query, d_key, d_value, d_key_var, d_parameters, d_frequencies
        _run(*saved, _laid_out_like(d_output, query), *gradients)
        return d_query, d_key, d_value, None, None, d_parameters.sum(0).float(), d_key_var, d_frequencies.sum(0)


def _run(*tensors: Tensor) -> None:
    """Pass dense tensors in the order of `TENSORS`: all of them for the backward pass, else up to `log_total`."""
    library = _library()
    assert library is not None
    shape, strides = tensors[0].shape, tensors[0].stride()
    problem = _Problem(*shape, *strides[1:3], torch.get_num_threads(), *(x.data_ptr() for x in tensors))
    if library.afa_attend(ctypes.byref(problem), len(tensors) == len(TENSORS)):
        raise MemoryError(f"Not enough memory to attend over {shape[2]:,} tokens.")


@functools.cache
def _library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(_build()))
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        logging.getLogger(__name__).debug("The AFA kernel is unavailable, so plain PyTorch runs instead: %s", error)
        return None


def _build() -> Path:
    flags = FLAGS + VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
    # Elsewhere a second OpenMP runtime beside PyTorch's can abort the process.
    flags += ["-fopenmp"] if platform.system() == "Linux" else []
    recipe = b"".join(source.read_bytes() for source in SOURCES) + repr((flags, platform.machine())).encode()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "afa_hf"
    library = cache / f"fused-{hashlib.sha256(recipe).hexdigest()[:16]}.so"
    if not library.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            partial = Path(scratch) / library.name
            command = [os.environ.get("CXX", "c++"), *flags, str(SOURCES[0]), "-o", str(partial)]
            subprocess.run(command, check=True, capture_output=True, timeout=300)
            partial.replace(library)
    return library

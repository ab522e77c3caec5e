"""AFA's convolutional form for even times (section 3.3 of the report), timed against the other backends.

Each figure is the processor time of a forward and backward pass, over that of the convolutional form: below 1, the
backend is faster. Causal, 4 heads of width 24, float32. Set OMP_NUM_THREADS=1.
"""

import os
import time
from collections.abc import Callable

import torch
from torch import Tensor

from afa_hf import Dynamics, afa_attention
from afa_hf.model.attention.backends.convolution import convolutional_attention
from benchmarks.common import print_table

HEADS, WIDTH = 4, 24
# (examples, tokens, decay time in steps, repeats)
CASES = [(1, 16, 1e4, 20), (1, 128, 1e4, 10), (32, 16, 1e4, 10), (32, 64, 1e4, 5), (32, 128, 1e4, 4)]
CASES += [(32, 256, 1e4, 2), (1, 1024, 1e4, 2), (1, 2048, 1e4, 1), (1, 2048, 16, 1)]
# The backend that `afa_attention` is asked for, and whether it may use the C++ kernel.
BACKENDS = {"kernel": ("auto", True), "no compiler": ("auto", False), "reference": ("reference", False)}


def compare(weighting: str, examples: int, length: int, decay_time: float, repeats: int) -> dict:
    torch.manual_seed(0)
    vectors = [torch.randn(examples, HEADS, length, WIDTH, requires_grad=True) for _ in range(3)]
    ones, times = torch.ones(HEADS), torch.arange(length).double().repeat(examples, 1)
    times[:, -1] += 1e-3  # not quite even, so that `afa_attention` takes the other backends, which cost the same
    fields = (
        ones / decay_time,
        torch.randn(HEADS, WIDTH // 2),
        4 * ones / decay_time,
        ones,
        ones,
        WIDTH * ones,
        4 * ones,
    )
    dynamics = Dynamics(*(field.clone().requires_grad_() for field in fields))

    def backend(name: str, has_kernel: bool) -> Callable[[], Tensor]:
        def attend() -> Tensor:
            os.environ["AFA_KERNEL"] = str(int(has_kernel))
            return afa_attention(*vectors, times, dynamics, backend=name, weighting=weighting)

        return attend

    forms = {name: backend(*choice) for name, choice in BACKENDS.items()}
    forms["convolution"] = lambda: convolutional_attention(*vectors, 1.0, dynamics, weighting)
    if examples * length**2 > 2**21:
        del forms["reference"]
    best = dict.fromkeys(forms, float("inf"))
    for _ in range(repeats + 1):
        for name, attend in forms.items():
            start = time.process_time()
            torch.autograd.grad(attend().square().sum(), (*vectors, *dynamics))
            best[name] = min(best[name], time.process_time() - start)
    seconds = best.pop("convolution")
    case = {"weighting": weighting, "examples": examples, "tokens": length, "decay time": decay_time}
    return case | {"milliseconds": 1000 * seconds} | {name: each / seconds for name, each in best.items()}


if __name__ == "__main__":
    print_table([compare(weighting, *case) for weighting in ("robust", "gaussian") for case in CASES])

"""One diagonal S4 layer: S4 (Gu, Goel and Ré, 2022) without its low-rank term, which is known as S4D.

    x' = diag(a) x + u,    y = 2 Re(c . x) + d u

With u held over each step, the layer is both a linear recurrence and one long convolution, which the FFT computes.
Shapes: M complex modes.
"""

import math

import torch
from torch import Tensor, nn


class S4D(nn.Module):
    """A linear filter of one channel, whose error has one learned variance."""

    learning_rate = 0.03

    def __init__(self, modes: int = 32) -> None:
        super().__init__()
        # The usual start, a = -1/2 + i pi n, with a step that spreads the frequencies up to the highest one sampled.
        self.log_decay = nn.Parameter(torch.full((modes,), math.log(0.5)))
        self.frequency = nn.Parameter(math.pi * torch.arange(modes))
        self.log_step = nn.Parameter(torch.tensor(-math.log(modes)))
        self.readout = nn.Parameter(0.1 * torch.randn(modes, 2))  # c, as real and imaginary parts
        self.skip = nn.Parameter(torch.zeros(()))  # d
        self.log_var = nn.Parameter(torch.zeros(()))

    def kernel(self, length: int) -> Tensor:
        """The response (T,) to an input of 1 at the first step: 2 Re sum c (exp(a dt) - 1) / a * exp(a dt t)."""
        poles = torch.complex(-self.log_decay.exp(), self.frequency)
        per_step = poles * self.log_step.exp()
        weights = torch.view_as_complex(self.readout) * per_step.expm1() / poles
        return 2 * (weights @ (per_step[:, None] * torch.arange(length)).exp()).real

    def forward(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        inputs, length = readings[..., 0], readings.shape[1]
        # Padding to twice the length keeps the end of the record from wrapping round to its start.
        spectrum = torch.fft.rfft(inputs, 2 * length) * torch.fft.rfft(self.kernel(length), 2 * length)
        mean = torch.fft.irfft(spectrum)[:, :length, None] + self.skip * readings
        return mean, self.log_var.exp().expand_as(mean)

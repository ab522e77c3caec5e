"""The variance of a key when the system is also measured, continuously, between tokens (thesis, section 7.4)."""

from torch import Tensor

from .dynamics import Dynamics
from .pairs import Transport, per_head, smallest_variance


def measured_growth(decay: Tensor, noise_ratio: Tensor, lag: Tensor) -> Tensor:
    """What `noise_growth` becomes under continuous measurement; `noise_ratio` is sigma2 / eta2.

    It solves the Riccati equation g' = 1 - 2 mu g - (sigma2 / eta2) g^2 from g(0) = 0, and so levels off even
    without decay. The thesis prints a factor 1/2 inside the tanh, which does not solve the equation.
    """
    # g(d) = tanh(K d) / (K + mu tanh(K d)),  K = sqrt(mu^2 + sigma2 / eta2)
    rate = (decay.square() + noise_ratio).clamp(min=smallest_variance(lag.dtype) ** 2).sqrt()
    saturation = (rate * lag).tanh()
    return saturation / (rate + decay * saturation)


class MeasuredTransport(Transport):
    """A `Transport` under which continuous measurement holds the process noise down."""

    def variance(self, dynamics: Dynamics) -> Tensor:
        process_var, key_var = per_head(dynamics.process_var), per_head(dynamics.key_var)
        noise_ratio = process_var / key_var.clamp(min=smallest_variance(key_var.dtype))
        growth = measured_growth(self.decay, noise_ratio, self.pairs.lags.abs().to(self.attenuation.dtype))
        reading_noise = super().variance(dynamics._replace(process_var=0 * dynamics.process_var))
        return process_var * growth + reading_noise

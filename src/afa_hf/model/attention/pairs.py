"""What every form of AFA needs to know about each pair of a query and a key.

Pairwise tensors broadcast to (B, heads, N queries, N keys).
"""

import copy

import torch
from torch import Tensor

from ..precision import as_float64, has_float64
from .dynamics import Dynamics, noise_growth

WEIGHTINGS = ("robust", "gaussian")
# How many pairs to hold at once, over all examples and heads. An accelerator needs few, large operations.
CPU_PAIRS, ACCELERATOR_PAIRS = 2**21, 2**24


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def pair_budget(device: torch.device) -> int:
    return ACCELERATOR_PAIRS if is_accelerator(device) else CPU_PAIRS


def per_head(parameter: Tensor) -> Tensor:
    """Let a parameter of shape (heads,), or (B, heads, N keys), broadcast over pairs."""
    return parameter[:, None, None] if parameter.ndim == 1 else parameter[..., None, :]


def _times_from_first_key(times: Tensor, is_key: Tensor) -> Tensor:
    times = times - times.masked_fill(~is_key, torch.inf).amin(-1, keepdim=True)
    # Padding may carry any time. One that is NaN, or earlier than a key before it, moves up to the latest key.
    latest_key = times.masked_fill(~is_key, -torch.inf).cummax(-1).values
    return torch.where(is_key | (times.isfinite() & (times >= latest_key)), times, latest_key.clamp(min=0))


class Pairs:
    """The time between tokens, and who may attend to whom. Nothing quadratic is built until it is asked for.

    Attributes:
        times: (B, 1 or heads, N) float64, counted from the example's first key.
        is_key: (B, 1, N), on the `device` of the queries, which is by default that of the times.
        rows: which tokens are queries, at first all. A form of attention gets these queries and every token's key.
    """

    def __init__(
        self, times: Tensor, key_mask: Tensor | None, causal: bool, device: torch.device | None = None
    ) -> None:
        device = device or times.device
        times = as_float64(times[:, None] if times.ndim == 2 else times)
        self.causal, self.rows = causal, slice(0, None)
        self._lags: Tensor | None = None
        self._allowed: Tensor | None = None
        self.is_masked = key_mask is not None
        if key_mask is None:
            self.is_key = torch.ones(len(times), 1, times.shape[-1], dtype=torch.bool, device=device)
            self.times = times - times.amin(-1, keepdim=True)
        else:
            is_key = key_mask.bool()[:, None]
            self.is_key, self.times = is_key.to(device), _times_from_first_key(times, is_key.to(times.device))
        # A device without float64 gets each time as the sum of two floats, so that it can form the lags itself.
        self._time_terms = [self.times]
        if not has_float64(device):
            rounded = self.times.float()
            self._time_terms = [rounded.to(device), (self.times - rounded).float().to(device)]

    def ordered_times(self) -> Tensor | None:
        """Times that never decrease and give the same attention, or None if there are none such."""
        times = self.times * (self.is_key.cumsum(-1) > 0) if self.causal and self.is_masked else self.times
        return times if times.shape[-1] < 2 or times.diff().min().item() >= 0 else None

    def for_queries(self, rows: slice) -> "Pairs":
        """Keep only the tokens `rows` as queries. If causal, the tokens after them are dropped."""
        return self._select(slice(rows.stop if self.causal else None), rows)

    def window(self, tokens: slice, rows: slice) -> "Pairs":
        """Keep only a range of `tokens`, and as queries the `rows` among them."""
        return self._select(tokens, slice(rows.start - tokens.start, rows.stop - tokens.start))

    def _select(self, tokens: slice, rows: slice) -> "Pairs":
        pairs = copy.copy(self)
        pairs.rows, pairs._lags, pairs._allowed = rows, None, None
        if tokens != slice(None):
            pairs.times, pairs.is_key = self.times[..., tokens], self.is_key[..., tokens]
            pairs._time_terms = [term[..., tokens] for term in self._time_terms]
        return pairs

    @property
    def lags(self) -> Tensor:
        """Query time minus key time, float64 if the queries' device has it."""
        if self._lags is None:
            lags, *remainder = (term[..., self.rows, None] - term[..., None, :] for term in self._time_terms)
            self._lags = sum(remainder, lags)
        return self._lags

    @property
    def allowed(self) -> Tensor:
        if self._allowed is None:
            allowed = self.is_key[..., None, :].expand_as(self.lags)
            self._allowed = (allowed & (self.lags >= 0)).tril(self.rows.start) if self.causal else allowed
        return self._allowed

    @property
    def has_key(self) -> Tensor:
        return self.allowed.any(-1, keepdim=True)

    def sees_a_key(self) -> Tensor:
        """`has_key` without building the pairs."""
        if not self.causal:
            return self.is_key.any(-1, keepdim=True)[..., None]
        earliest_key = self.times.masked_fill(~self.is_key.to(self.times.device), torch.inf).cummin(-1).values
        return (earliest_key <= self.times)[..., self.rows, None].to(self.is_key.device)

    def keys_only(self, vectors: Tensor) -> Tensor:
        """Zero the masked tokens of `vectors` (B, heads, N, 2D), since a zero weight times NaN is still NaN."""
        return torch.where(self.is_key[..., None], vectors, 0.0)

    def mask(self, logits: Tensor) -> Tensor:
        # A row with no key keeps finite logits, so that no NaN forms; callers zero it with `has_key`.
        return logits.masked_fill(~self.allowed, torch.finfo(logits.dtype).min)

    def softmax(self, logits: Tensor) -> Tensor:
        return self.mask(logits).softmax(-1) * self.has_key


class Transport:
    """Propagates each key to each query's time.

    A key from the past is multiplied by E = exp(-mu d). For a key from the future E = exp(mu |d|) can overflow, so the
    pair is compared at the key's time instead: the query decays, and the logit is corrected for the factor E^2.

    Attributes:
        attenuation: exp(-mu |d|).
        key_gain, query_gain: `attenuation` for the earlier of the two, 1 for the later.
    """

    def __init__(self, pairs: Pairs, decay: Tensor, dtype: torch.dtype) -> None:
        self.pairs = pairs
        self.decay = per_head(decay)
        distance = pairs.lags.abs().to(dtype)
        self.log_attenuation = -self.decay * distance
        self.attenuation = self.log_attenuation.exp()
        self.growth = noise_growth(self.decay, distance)
        self.key_gain, self.query_gain = self.attenuation, self.attenuation.new_ones(())
        if not pairs.causal:
            self.key_is_later = pairs.lags < 0
            self.key_gain = torch.where(self.key_is_later, 1.0, self.attenuation)
            self.query_gain = torch.where(self.key_is_later, self.attenuation, 1.0)

    def variance(self, dynamics: Dynamics) -> Tensor:
        """V = sigma2 g(d) + eta2 E^2 + gamma2, at the later time of the pair."""
        return (
            per_head(dynamics.process_var) * self.growth
            + per_head(dynamics.key_var) * self.key_gain.square()
            + per_head(dynamics.query_var) * self.query_gain.square()
        )

    def logits(self, cost: Tensor, sharpness: Tensor) -> Tensor:
        """-tau times the `key_cost` at the query's time."""
        cost = cost if self.pairs.causal else cost - 2 * self.log_attenuation * self.key_is_later
        return -per_head(sharpness) * cost

    def weights(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The attention weights A, and A * E, which multiplies the values."""
        if self.pairs.causal:
            weights = self.pairs.softmax(logits)
            return weights, weights * self.attenuation
        log_weights = self.pairs.mask(logits).log_softmax(-1).masked_fill(~self.pairs.allowed, -torch.inf)
        return log_weights.exp(), self.value_weights(log_weights)

    def value_weights(self, log_weights: Tensor) -> Tensor:
        """A * E from log A."""
        if self.pairs.causal:
            return (log_weights + self.log_attenuation).exp()
        log_gain = torch.where(self.key_is_later, -self.log_attenuation, self.log_attenuation)
        return (log_weights + log_gain.masked_fill(~self.pairs.allowed, 0.0)).exp()


def smallest_variance(dtype: torch.dtype) -> float:
    """Noise-free dynamics would put a zero under the logarithm at lag 0."""
    return torch.finfo(dtype).tiny ** 0.25


def key_cost(variance: Tensor, squared_residual: Tensor, dynamics: Dynamics, weighting: str) -> Tensor:
    """How badly a key fits. Robust: log(V + R2/c). Gaussian: log V + R2/(c V)."""
    scaled_residual = squared_residual / per_head(dynamics.residual_scale)
    floor = smallest_variance(variance.dtype)
    if weighting == "robust":
        return (variance + scaled_residual).clamp(min=floor).log()
    variance = variance.clamp(min=floor)
    return variance.log() + scaled_residual / variance

"""The forecaster with each attention that `attention_trials.py` compares. The trials here are not in the package."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from afa_hf import AFAAttention, AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.attention.functional import dispatch_attention
from afa_hf.model.attention.learned_dynamics import as_dynamics
from afa_hf.model.attention.pairs import Pairs
from afa_hf.model.forecaster.timeline import SLOTS

SIZE = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "context_length": 3072}


class Unseasonal(AFAAttention):
    """Every head counts time in windows, and none starts at the season's harmonics."""

    def forward(self, hidden_states: Tensor, times: Tensor, *args, **kwargs):
        return super().forward(hidden_states, times[:, 0], *args, **kwargs)


class CountedKeys(AFAAttention):
    """A key's variance falls with the readings in its window, by a learned power that starts at that of a mean."""

    fill: Tensor  # (R, N) each window's readings over those of the fullest

    def __init__(self, *args, **kwargs) -> None:
        super().__init__(*args, **kwargs)
        self.power = nn.Parameter(torch.ones(self.num_heads, 1))

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, need_weights: bool):
        dynamics = as_dynamics(self.dynamics(query.dtype))
        dynamics = dynamics._replace(key_var=dynamics.key_var[:, None] * self.fill[:, None] ** -self.power)
        return dispatch_attention(query, key, value, pairs, dynamics, self.weighting), None


class Reweighted(AFAAttention):
    """A first pass moves each query towards its estimate among the keys; the second judges the keys against that."""

    def __init__(self, *args, **kwargs) -> None:
        super().__init__(*args, **kwargs)
        self.step_logit = nn.Parameter(torch.zeros(self.num_heads, 1, 1))

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, need_weights: bool):
        estimate, _ = super()._attend(query, key, key, pairs, False)
        return super()._attend(query.lerp(estimate, self.step_logit.sigmoid()), key, value, pairs, False)


def configured(attention_type: str) -> AFAForTimeSeriesPrediction:
    return AFAForTimeSeriesPrediction(AFAConfig(**SIZE, attention_type=attention_type))


def swapped(attention: type[AFAAttention], seasonal_heads: int = 2) -> AFAForTimeSeriesPrediction:
    """The isotropic model, with the same starting projections, under another attention."""
    model = configured("isotropic")
    for layer in model.model.layers:
        old = layer.attention
        layer.attention = attention(old.hidden_size, old.num_heads, seasonal_heads=seasonal_heads)
        for name in ("q_proj", "k_proj", "v_proj", "o_proj"):
            setattr(layer.attention, name, getattr(old, name))
    return model


def with_counted_keys() -> AFAForTimeSeriesPrediction:
    model = swapped(CountedKeys)

    def count_readings(_: nn.Module, inputs: tuple[Tensor]) -> None:
        readings = inputs[0][..., SLOTS : 2 * SLOTS].expm1().sum(-1)
        for layer in model.model.layers:
            layer.attention.fill = (readings / readings.amax(1, keepdim=True).clamp(min=1)).clamp(min=0.02)

    model.model.embedding.register_forward_pre_hook(count_readings)
    return model


VARIANTS: dict[str, Callable[[], AFAForTimeSeriesPrediction]] = {
    "rotary": lambda: configured("rotary"),
    "AFA": lambda: configured("isotropic"),
    "no seasonal heads": lambda: swapped(Unseasonal, seasonal_heads=0),
    "counted keys": with_counted_keys,
    "two passes": lambda: swapped(Reweighted),
    "radial_tangential": lambda: configured("radial_tangential"),
    "radial_tangential_norm": lambda: configured("radial_tangential_norm"),
}

"""The trainable parameters behind `Dynamics`."""

import math
from collections.abc import Collection

import torch
from torch import Tensor, nn

from .dynamics import Dynamics
from .tensor import MODAL_FIELDS

NOISE_FIELDS = ("process_var", "key_var", "query_var", "residual_scale")
PER_MODE_TYPES = ("tensor", "separable", "kalman")


class LearnedDynamics(nn.Module):
    """The dynamics of one attention layer. Positive quantities are stored as logarithms.

    It holds only what `attention_type` and its `options` use, so that every parameter gets a gradient. Initial values
    suit unit-variance queries and keys about one unit of time apart.
    """

    frequencies: nn.Parameter

    def __init__(
        self, num_heads: int, num_modes: int, attention_type: str, seasonal_heads: int, options: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.num_heads, self.num_modes = num_heads, num_modes
        self.attention_type, self.seasonal_heads, self.options = attention_type, seasonal_heads, options
        for name, value in self.initial_values().items():
            self.register_parameter(name, nn.Parameter(value))

    def initial_values(self) -> dict[str, Tensor]:
        plain_heads = self.num_heads - self.seasonal_heads
        spectra = [_geometric_frequencies(self.num_modes)] * plain_heads
        spectra += [_seasonal_frequencies(self.num_modes)] * self.seasonal_heads
        values = {"frequencies": torch.stack(spectra)}
        if self.attention_type == "rotary":
            return values

        decay = torch.cat([torch.logspace(-2.5, -1, heads) for heads in (plain_heads, self.seasonal_heads)])
        ones, width = torch.ones(self.num_heads), 2 * self.num_modes
        positive = {
            "decay": decay,
            # A decayed key leaves a small residual. This much process noise keeps it from outweighing a fresh one.
            "process_var": 4 * decay,
            "key_var": 0.25 * ones,
            "query_var": 0.25 * ones,
            "residual_scale": ones if self.attention_type == "radial_tangential_norm" else width * ones,
            # About as selective as a dot product over sqrt(width).
            "sharpness": 1.5 * math.sqrt(width) * ones,
        }
        if self.attention_type == "radial_tangential":
            positive |= {f"tangential_{name}": positive[name] for name in NOISE_FIELDS}
        if self.attention_type in PER_MODE_TYPES:
            # The modes start alike, as in an isotropic head. Their frequencies soon set them apart.
            positive |= {name: positive[name][:, None].repeat(1, self.num_modes) for name in MODAL_FIELDS}
        if self.attention_type == "kalman":
            # The filter's means depend on its two variances only through their ratio.
            positive = {"decay": positive["decay"], "noise_ratio": positive["process_var"] / positive["key_var"]}
        if "summed_precision" in self.options:
            positive["precision_share"] = torch.full((self.num_heads, self.num_modes), 1 / self.num_modes)
        if "value_dynamics" in self.options:
            values["value_frequencies"] = values["frequencies"].clone()
            positive |= {f"value_{name}": positive[name] for name in MODAL_FIELDS}
        values |= {f"log_{name}": value.log() for name, value in positive.items()}
        if self.attention_type.startswith("radial_tangential"):
            values["step_logit"] = 2 * ones
        return values

    def forward(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """Each parameter in its natural unit, under its name without `log_` or `_logit`."""
        values = {}
        for name, parameter in self.named_parameters():
            if name.startswith("log_"):
                values[name.removeprefix("log_")] = parameter.to(dtype).exp()
            elif name.endswith("_logit"):
                values[name.removesuffix("_logit")] = parameter.to(dtype).sigmoid()
            else:
                values[name] = parameter.to(dtype)
        return values


def as_dynamics(values: dict[str, Tensor], prefix: str = "") -> Dynamics:
    """Pick a `Dynamics` from the output of `LearnedDynamics`, preferring the fields whose names have `prefix`."""
    return Dynamics(*(values.get(prefix + name, values[name]) for name in Dynamics._fields))


def key_and_value_dynamics(values: dict[str, Tensor]) -> tuple[Dynamics, Dynamics]:
    """One object twice, unless the values have dynamics of their own."""
    dynamics = as_dynamics(values)
    return dynamics, as_dynamics(values, prefix="value_") if "value_decay" in values else dynamics


def _geometric_frequencies(modes: int) -> Tensor:
    """From a quarter turn per unit of time down to almost none, so that slow modes carry content unrotated."""
    return math.pi / 2 * torch.logspace(0, -4, modes)


def _seasonal_frequencies(modes: int) -> Tensor:
    """For time counted in seasons: the season's harmonics, those of seven seasons (a week of days), and slow modes."""
    harmonics = torch.arange(1, modes // 4 + 1)
    weekly = torch.arange(1, modes * 3 // 16 + 1) / 7
    slow = 0.1 * _geometric_frequencies(modes - len(harmonics) - len(weekly))
    return torch.cat([2 * math.pi * harmonics, 2 * math.pi * weekly, slow])

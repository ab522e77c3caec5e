"""From readings to estimates in the user's units, in plain torch. `modeling_denoising` wraps it for Transformers.

Shapes: B batch, T rows, C channels, R records (B * C).
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ..precision import as_float64
from ..settings import AFASettings
from .denoiser_inputs import ScaledRecords, UserLayout, scale_records
from .denoiser_kernel import load_kernel, tokenize_readings, two_sided_consensus
from .denoiser_network import DenoiserNetwork
from .reading_tokens import Side

# In units of the scale. Until there has been a reading, the causal estimates are 0 with this deviation.
UNKNOWN_STD = 1e6
# With the kernel, records are taken in groups whose work stays in the cache. Plain PyTorch is faster on all at once.
ROWS_PER_THREAD = 2**13
UNITLESS = ("anomaly_score", "reading_dof")


class PlainDenoiser(nn.Module):
    """`AFAForDenoising` with the same weights but only `smooth`, which needs no Transformers."""

    def __init__(self, config: AFASettings) -> None:
        super().__init__()
        self.config, self.network = config, DenoiserNetwork(config)

    @property
    def device(self) -> torch.device:
        return self.network.device

    @torch.no_grad()
    def smooth(self, causal_only: bool = False, output_attentions: bool = False, **inputs: Any) -> dict[str, Any]:
        inputs.setdefault("season_length", self.config.season_length)
        return denoise(self.network, *scale_records(**inputs), causal_only, output_attentions)


class ClassicalFilter(nn.Module):
    """The consensus of the denoiser's experts, which needs no weights: each reading as all the others suggest it."""

    device = torch.device("cpu")

    def forward(self, **inputs: Any) -> dict[str, Tensor]:
        records, layout = scale_records(**inputs)
        expected, std = map(layout.restore_units, two_sided_consensus(records))
        return {"expected": expected, "expected_std": std}


def denoise(
    network: DenoiserNetwork, records: ScaledRecords, layout: UserLayout, causal_only: bool, output_attentions: bool
) -> dict[str, Any]:
    """The fields of `AFADenoiseOutput` but for the loss. `scale_records` gives `records` and `layout`."""
    count, length = records.values.shape
    keep_freed_memory()
    in_groups = not torch.is_grad_enabled() and load_kernel(records.values) is not None
    size = torch.get_num_threads() * max(1, ROWS_PER_THREAD // length) if in_groups else count
    results = [_estimate(network, group, causal_only, output_attentions) for group in records.split(size)]
    groups, attentions = zip(*results, strict=True)
    outputs = {name: torch.cat([group[name] for group in groups]) for name in groups[0]}
    restored = {name: (layout.restore if name in UNITLESS else layout.restore_units)(x) for name, x in outputs.items()}
    if output_attentions:
        return restored | {"attentions": tuple(map(torch.cat, zip(*attentions, strict=True)))}
    return restored


@cache
def keep_freed_memory() -> None:
    """glibc keeps no more freed memory than twice its largest block so far, so each group would fetch its own anew."""
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _estimate(
    network: DenoiserNetwork, records: ScaledRecords, causal_only: bool, output_attentions: bool
) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
    """The outputs (R, T) in the units of the records, and the attention weights."""
    tokens = tokenize_readings(records, network.device, causal_only)
    causal = tokens.causal
    estimates = network.look_back(tokens, output_attentions)

    def value(side: Side, relative: Tensor) -> Tensor:
        return side.center + side.unit * as_float64(relative)

    def size(side: Side, relative: Tensor) -> Tensor:
        return side.unit * as_float64(relative)

    predicted = value(causal, estimates.predicted)
    predicted_std = size(causal, estimates.next_reading.tail_std).maximum(records.rounding_std())
    # Nothing is known before the first reading, and all that is known at it is the reading.
    is_first, is_unknown = records.before == 0, records.through == 0
    filtered_std = torch.where(is_first, 1 + records.variances.sqrt(), size(causal, estimates.filtered_signal.std))
    outputs = {
        "filtered": torch.where(is_first, records.values, value(causal, estimates.filtered)),
        "filtered_std": filtered_std.masked_fill(is_unknown, UNKNOWN_STD),
        "predicted": predicted,
        "predicted_std": predicted_std.masked_fill(is_first, UNKNOWN_STD),
        "anomaly_score": (records.values - predicted).abs() / predicted_std * (records.observed & ~is_first),
    }
    if causal_only:
        return outputs, estimates.attentions
    two_sided, final = tokens.two_sided, network.look_around(tokens, estimates, output_attentions)
    outputs |= {
        "smoothed": value(two_sided, final.smoothed),
        "smoothed_std": size(two_sided, final.smoothed_signal.std),
        "reading_scale": size(two_sided, final.new_reading.scale),
        "reading_dof": final.new_reading.dof,
    }
    return outputs, final.attentions

"""From readings to estimates in the user's units, in plain torch. `modeling_denoising` wraps it for Transformers.

Shapes: B batch, T rows, C channels, R records (B * C).
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ..precision import as_float64
from ..settings import AFASettings
from .denoiser_inputs import ScaledRecords, UserLayout, scale_records, take
from .denoiser_kernel import load_kernel, tokenize_readings, tokenize_sides
from .denoiser_network import DenoiserNetwork
from .reading_tokens import Side

# In units of the scale. Until there has been a reading, the causal estimates are 0 with this deviation.
UNKNOWN_STD = 1e6
# With the kernel, records are taken in groups whose work stays in the cache. Plain PyTorch is faster on all at once.
ROWS_PER_THREAD = 2**12
# In units of the consensus's error.
DISMISSED = 10.0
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
    def smooth(self, cross_check: bool = False, output_attentions: bool = False, **inputs: Any) -> dict[str, Any]:
        inputs.setdefault("season_length", self.config.season_length)
        records, layout = scale_records(**inputs)
        return denoise(self.network, records, layout, cross_check, output_attentions)


def denoise(
    network: DenoiserNetwork,
    records: ScaledRecords,
    layout: UserLayout,
    cross_check: bool = False,
    output_attentions: bool = False,
) -> dict[str, Any]:
    """The fields of `AFADenoiseOutput` but for the loss. `scale_records` gives `records` and `layout`."""
    count, length = records.values.shape
    _keep_freed_memory()
    in_groups = not torch.is_grad_enabled() and load_kernel(records.values) is not None
    size = torch.get_num_threads() * max(1, ROWS_PER_THREAD // length) if in_groups else count
    results = [_estimate(network, group, cross_check, output_attentions) for group in records.split(size)]
    groups, attentions = zip(*results, strict=True)
    outputs = {name: torch.cat([group[name] for group in groups]) for name in groups[0]}
    restored = {name: (layout.restore if name in UNITLESS else layout.restore_units)(x) for name, x in outputs.items()}
    if output_attentions:
        return restored | {"attentions": tuple(map(torch.cat, zip(*attentions, strict=True)))}
    return restored


@cache
def _keep_freed_memory() -> None:
    """glibc keeps no more freed memory than twice its largest block so far, so each group would fetch its own anew."""
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _estimate(
    network: DenoiserNetwork, records: ScaledRecords, cross_check: bool, output_attentions: bool
) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
    """The outputs (R, T) in the units of the records, and the attention weights."""
    tokens = tokenize_readings(records, network.device)
    if cross_check and (dismissed := _lone_outliers(records, tokens.two_sided)).any():
        (cleaner,) = tokenize_sides(records.without(dismissed), network.device, two_sided=[True])
        tokens = tokens._replace(two_sided=cleaner)
    estimates = network(tokens, output_attentions)

    def value(side: Side, relative: Tensor) -> Tensor:
        return side.center + side.unit * as_float64(relative)

    def size(side: Side, relative: Tensor) -> Tensor:
        return side.unit * as_float64(relative)

    causal, two_sided = tokens.causal, tokens.two_sided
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
        "smoothed": value(two_sided, estimates.smoothed),
        "smoothed_std": size(two_sided, estimates.smoothed_signal.std),
        "reading_scale": size(two_sided, estimates.new_reading.scale),
        "reading_dof": estimates.new_reading.dof,
    }
    if cross_check:
        outputs |= {"expected": two_sided.center, "expected_std": two_sided.unit}
    return outputs, estimates.attentions


def _lone_outliers(records: ScaledRecords, two_sided: Side) -> Tensor:
    """(R, T) the readings far from all that the others suggest. They would still pull a little at the rows around.

    One that a neighbour bears out may be part of a real burst, and keeps what say it has.
    """
    distance = (records.values - two_sided.center).abs()
    rows, exists = records.neighbours([-1, 1])
    is_borne_out = (exists & ((take(records.values, rows) - records.values).abs() <= distance / 4)).any(0)
    dismissed = records.observed & (distance > DISMISSED * two_sided.unit) & ~is_borne_out
    return dismissed & (2 * dismissed.sum(1, keepdim=True) < records.count)

"""Rescale a trained forecaster's bands, so that the 80% band holds 80% of the validation readings.

Training narrows the bands to the errors on the readings that it has seen, which are smaller than those on new ones.
The factor goes into the weights, so the checkpoint keeps it wherever it is loaded or exported.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.model.precision import float64_device
from afa_hf.model.quantiles import interpolate_quantiles

COVERAGE, EDGES = 0.8, (0.1, 0.5, 0.9)
# A few readings may be one unusual week, so the present width counts for as much as `PRIOR_READINGS` do.
MIN_READINGS, PRIOR_READINGS = 100, 150
LEAST_FACTOR, GREATEST_FACTOR = 0.75, 3.0


@torch.no_grad()
def calibrate_bands(model: AFAForTimeSeriesPrediction, batches: Iterable[Mapping[str, Tensor]]) -> float:
    """Return the factor by which every quantile has moved from the median; 1 if there was too little to go by."""
    levels = model.config.quantile_levels
    if levels[0] > EDGES[0] or levels[-1] < EDGES[-1]:
        return 1.0
    found = [_needed_factors(model.eval(), batch).cpu() for batch in batches]
    needed, *readings = torch.cat([torch.empty(3, 0), *found], 1)
    count = len(torch.stack(readings, 1).unique(dim=0)) if len(needed) else 0  # windows overlap
    if count < MIN_READINGS:
        return 1.0
    factor = needed.kthvalue(round(COVERAGE * len(needed))).values.item()
    # The validation readings also chose the weights, so they flatter them. Bands are narrowed only half as far.
    factor **= count / (count + PRIOR_READINGS) * (1 if factor > 1 else 0.5)
    factor = min(max(factor, LEAST_FACTOR), GREATEST_FACTOR)
    model.head.widen_bands(factor)
    return factor


def _needed_factors(model: AFAForTimeSeriesPrediction, batch: Mapping[str, Tensor]) -> Tensor:
    """(3, targets) the factor at which the band would just hold each, and its time and value."""
    device = float64_device(model.device)
    batch = {name: tensor.to(device) for name, tensor in batch.items() if isinstance(tensor, Tensor)}
    quantiles, targets = model(**batch, return_dict=True).quantiles.to(device), batch["future_values"]
    low, median, high = interpolate_quantiles(quantiles, model.config.quantile_levels, EDGES).unbind(-1)
    needed = (targets - median) / (torch.where(targets > median, high, low) - median)
    # A band that reaches down to the zero at which a series rests holds every zero, however narrow it is.
    is_at_zero = (batch["past_values"] == 0).any(1, keepdim=True) & (low <= 0) & (targets >= 0)
    is_counted = needed.isfinite() & ~is_at_zero
    is_counted &= batch.get("future_observed_mask", is_counted).bool()
    times = batch["future_times"][..., None].expand_as(targets) if "future_times" in batch else 0 * targets
    return torch.stack([needed.abs(), times, targets])[:, is_counted]

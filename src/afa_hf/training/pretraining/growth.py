"""Starts a larger forecaster from a smaller one's weights."""

import torch

from afa_hf.model import AFAForTimeSeriesPrediction


@torch.no_grad()
def grow_from(base: AFAForTimeSeriesPrediction, model: AFAForTimeSeriesPrediction) -> None:
    """Copy `base` into `model`, which may have more layers and wider feed-forward networks. These start silent."""
    for layer in model.model.layers:
        layer.mlp.down_proj.weight.zero_()
        layer.attention.o_proj.weight.zero_()
    weights = model.state_dict()
    for name, weight in base.state_dict().items():
        weights[name][tuple(map(slice, weight.shape))] = weight
    if model.config.whole_history and not base.config.whole_history:
        model.head.neighbour_proj.load_state_dict(model.head.slot_proj.state_dict())

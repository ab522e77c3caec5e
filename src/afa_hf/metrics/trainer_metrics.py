"""A ready `compute_metrics` for `Trainer`. Shapes: B windows, T context, H horizon, C channels, Q quantile levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import EvalPrediction

from afa_hf.errors import InputError
from afa_hf.metrics.baselines import seasonal_scale
from afa_hf.metrics.scores import DECILES, summarise
from afa_hf.model import AFAConfig
from afa_hf.model.quantiles import interpolate_quantiles

# What `Trainer` fills in when it joins batches of unequal shape.
PADDING = -100


def compute_metrics(
    evaluation: EvalPrediction, *, quantile_levels: Sequence[float] = AFAConfig.quantile_levels, season_length: int = 1
) -> dict[str, float]:
    """Scores for `Trainer(compute_metrics=...)`.

    They are MAE, MSE, sMAPE, weighted quantile loss and 80% coverage over the observed targets, in the user's units.

    With `include_for_metrics=["inputs"]` also MASE, whose season is `season_length` rows. A model with other levels
    than the default needs `functools.partial(compute_metrics, quantile_levels=model.config.quantile_levels)`.
    """
    outputs: Any = evaluation.predictions
    targets: Any = evaluation.label_ids
    if targets is None or (isinstance(targets, tuple) and not targets):
        raise InputError(
            "compute_metrics scores a forecaster on the windows' future_values, but was given no labels. "
            'Pass TrainingArguments(label_names=["future_values"]).'
        )
    quantiles = outputs[1]
    if quantiles.shape[-1] != len(quantile_levels):
        raise InputError(
            f"The model gives {quantiles.shape[-1]} quantiles, not the {len(quantile_levels)} expected. Pass "
            "functools.partial(compute_metrics, quantile_levels=model.config.quantile_levels)."
        )
    if isinstance(targets, tuple):  # label_names also lists the mask
        targets = np.where(targets[1], targets[0], np.nan)
    # A reading may be -100 too, but not with every quantile of its forecast.
    is_padding = (targets == PADDING) & (quantiles == PADDING).all(axis=-1)
    targets = np.where(is_padding | np.isinf(targets), np.nan, targets)
    deciles = interpolate_quantiles(torch.from_numpy(quantiles).double(), quantile_levels, DECILES).numpy()
    histories = getattr(evaluation, "inputs", None)
    return summarise(deciles, targets, None if histories is None else _scales(histories, season_length))


def _scales(histories: np.ndarray, season_length: int) -> np.ndarray:
    """(B, 1, C) from `histories` (B, T, C)."""
    is_padding = np.logical_and.accumulate(histories[:, ::-1] == PADDING, axis=1)[:, ::-1]
    return np.apply_along_axis(seasonal_scale, 1, np.where(is_padding, np.nan, histories), season_length)[:, None]

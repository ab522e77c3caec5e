"""Keeps `config.trained_until` true when a forecaster is trained on windows that it does not describe.

A backtest trusts those marks to say which readings the model has never seen. `build_model` writes them for the windows
that `make_windows` then cuts. Of any other data a trainer cannot tell where it comes from.
"""

from typing import Any

from torch import nn

from afa_hf.evaluation.provenance import UNKNOWN_READINGS
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.windows import Windows


def drop_stale_marks(model: nn.Module, train_dataset: Any) -> None:
    """Call before `model`, or the forecaster that it wraps, is trained on `train_dataset`."""
    for module in model.modules():
        if isinstance(module, AFAForTimeSeriesPrediction) and not _marks_describe(module, train_dataset):
            module.config.trained_until = {UNKNOWN_READINGS: 0}


def has_marks(config: AFAConfig) -> bool:
    return bool(set(config.trained_until or ()) - {UNKNOWN_READINGS})


def _marks_describe(model: AFAForTimeSeriesPrediction, dataset: Any) -> bool:
    """They describe the first training windows of a model that was built here, rather than loaded."""
    if model.config.name_or_path or not has_marks(model.config):
        return False
    if not (isinstance(dataset, Windows) and dataset.training):
        return False
    spans = dataset.spans.tobytes()
    return vars(model).setdefault("_marked_spans", spans) == spans

"""Adaptive Filter Attention for Hugging Face Transformers.

Importing this package registers its models with the Auto classes and its task with `transformers.pipeline`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afa_hf.data.reading import read_table
    from afa_hf.evaluation.backtest import backtest
    from afa_hf.hub.pretrained import pretrained_path
    from afa_hf.metrics.evaluate_modules import load_metric
    from afa_hf.metrics.trainer_metrics import compute_metrics
    from afa_hf.model import AFAAttention, AFAConfig, AFAForTimeSeriesPrediction, AFAModel, Dynamics, afa_attention
    from afa_hf.model.modeling_denoising import AFAForDenoising
    from afa_hf.model.modeling_estimation import AFAForStateEstimation
    from afa_hf.monitor.afa_monitor import AFAMonitor
    from afa_hf.pipeline.afa_pipeline import AFAPipeline
    from afa_hf.training.trainer import AFATrainer

__all__ = [
    "AFAAttention",
    "AFAConfig",
    "AFAForDenoising",
    "AFAForStateEstimation",
    "AFAForTimeSeriesPrediction",
    "AFAModel",
    "AFAMonitor",
    "AFAPipeline",
    "AFATrainer",
    "Dynamics",
    "afa_attention",
    "backtest",
    "compute_metrics",
    "load_metric",
    "pretrained_path",
    "read_table",
]

# Names load on first use, so that the command starts without torch. Those not listed here are in `model`.
_MODULES = {
    "AFAMonitor": "monitor.afa_monitor",
    "AFAPipeline": "pipeline.afa_pipeline",
    "AFATrainer": "training.trainer",
    "backtest": "evaluation.backtest",
    "compute_metrics": "metrics.trainer_metrics",
    "load_metric": "metrics.evaluate_modules",
    "pretrained_path": "hub.pretrained",
    "read_table": "data.reading",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'model')}"), name)


def __dir__() -> list[str]:
    return list(__all__)


# Registering takes seconds of imports. The command needs none of it, and `afa --help` must not wait for it.
if "afa_command" not in sys.modules:
    importlib.import_module(f"{__name__}.pipeline.registration").register_pipeline()

"""Teach `transformers.pipeline` the task "time-series-forecasting"."""

from transformers import AutoModelForTimeSeriesPrediction
from transformers.pipelines import PIPELINE_REGISTRY

from afa_hf.hub.pretrained import pretrained_path
from afa_hf.pipeline.afa_pipeline import AFAPipeline

TASK = "time-series-forecasting"


def register_pipeline() -> None:
    if TASK not in PIPELINE_REGISTRY.supported_tasks:
        default = {"model": (pretrained_path(), None)}  # a folder, and so no revision
        PIPELINE_REGISTRY.register_pipeline(TASK, AFAPipeline, AutoModelForTimeSeriesPrediction, default)

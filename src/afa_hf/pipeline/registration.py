"""Teach `transformers.pipeline` the task "time-series-forecasting"."""

from transformers import AutoModelForTimeSeriesPrediction
from transformers.pipelines import PIPELINE_REGISTRY

from afa_hf.pipeline.afa_pipeline import AFAPipeline

TASK = "time-series-forecasting"


def register_pipeline() -> None:
    if TASK not in PIPELINE_REGISTRY.supported_tasks:
        PIPELINE_REGISTRY.register_pipeline(TASK, pipeline_class=AFAPipeline, pt_model=AutoModelForTimeSeriesPrediction)

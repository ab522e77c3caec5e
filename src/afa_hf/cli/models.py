"""Loading a checkpoint for a command. Importing this module imports torch."""

from transformers.utils.logging import disable_progress_bar

from afa_hf.hub.checkpoints import read_table_settings
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline

# Reading and writing a few megabytes needs no bar.
disable_progress_bar()


def load_forecaster(checkpoint: str) -> AFAForTimeSeriesPrediction:
    read_table_settings(checkpoint)  # refuses an estimator
    return AFAPipeline.from_pretrained(checkpoint).model

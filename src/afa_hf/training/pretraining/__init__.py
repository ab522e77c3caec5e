"""Pretraining the shipped models, on generated and real series."""

from afa_hf.training.pretraining.forecaster_run import PretrainingRun, pretrain
from afa_hf.training.pretraining.saved_state import STATE_FILE

__all__ = ["STATE_FILE", "PretrainingRun", "pretrain"]

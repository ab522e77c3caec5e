"""Pretraining the shipped models on synthetic series."""

from afa_hf.training.pretraining.loop import STATE_FILE, PretrainingRun, pretrain

__all__ = ["STATE_FILE", "PretrainingRun", "pretrain"]

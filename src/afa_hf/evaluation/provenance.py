"""Lets a backtest recognise the series that a checkpoint was trained on, whatever the file or columns are now called.

A checkpoint keeps short hashes of a few of each series' readings, not the readings themselves.
"""

from collections.abc import Mapping

import numpy as np

from afa_hf.data.time.clocks import as_numbers

MARKS_PER_SERIES, MARK_BITS = 6, 40
# Stands for training on unknown readings. No reading's mark is this long, and fine-tuned models inherit it like any.
UNKNOWN_READINGS = "f" * 16
_MIX = np.uint64(0x9E3779B97F4A7C15)


def training_marks(instants: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """For the readings (T,) that training saw, none missing: a few of their marks, each with the last time seen."""
    marks = _marks(instants, values)
    chosen = np.linspace(0, len(marks) - 1, min(MARKS_PER_SERIES, len(marks))).astype(int)
    return {f"{mark:x}": float(as_numbers(instants).max()) for mark in marks[chosen].tolist()}


class TrainingRecord:
    def __init__(self, trained_until: Mapping[str, float] | None) -> None:
        entries = sorted((int(mark, 16), until) for mark, until in (trained_until or {}).items())
        self.marks = np.array([mark for mark, _ in entries], dtype=np.uint64)
        self.until = np.array([until for _, until in entries], dtype=float)

    @property
    def is_complete(self) -> bool:
        """A trainer that cannot tell what it trains on leaves a mark too long to be any reading's."""
        return not (self.marks >> np.uint64(MARK_BITS)).any()

    def seen(self, instants: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which of a series' readings (T,), none missing, lie in a period that the model was trained on."""
        if not len(self.marks):
            return np.zeros(len(values), dtype=bool)
        marks = _marks(instants, values)
        nearest = np.searchsorted(self.marks, marks).clip(max=len(self.marks) - 1)
        return as_numbers(instants) <= self.until[nearest[self.marks[nearest] == marks]].max(initial=-np.inf)


def _marks(instants: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A hash of each reading's time, its value and the three values before it."""
    # Single precision ignores the last digits, in which two exports of the same data may differ.
    with np.errstate(over="ignore"):
        bits = values.astype(np.float32).view(np.uint32).astype(np.uint64)
    marks = as_numbers(instants).astype(np.float64).view(np.uint64)[3:]
    for lag in range(4):
        marks = (marks ^ (marks >> np.uint64(29)) ^ bits[lag : lag + len(marks)]) * _MIX
    return marks >> np.uint64(64 - MARK_BITS)

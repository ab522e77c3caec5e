"""Synthetic forecasting problems for pretraining: a schedule of times, a signal on it, and a sensor that reads it."""

from afa_hf.training.synthetic.examples import draw_example

__all__ = ["draw_example"]

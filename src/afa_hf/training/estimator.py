"""A released import path. The code is in `afa_hf.estimation.fitting`."""

from afa_hf.estimation.fitting import fit_estimator

__all__ = ["fit_estimator"]

"""Mark readings that are not believed, without letting a wild one flatten the rest."""

import numpy as np

from afa_hf.plots.chart import RED, Dots, Mark, crop


def within_reach(observed: np.ndarray, *ordinary: np.ndarray) -> np.ndarray:
    """Where to draw each reading: at the edge, if it lies far beyond all that is `ordinary`."""
    bottom, top = (pick(np.concatenate(ordinary)) for pick in (np.nanmin, np.nanmax))
    reach = (top - bottom) / 2 or np.inf
    return observed.clip(bottom - reach, top + reach)


def outlier_marks(x: np.ndarray, observed: np.ndarray, drawn: np.ndarray, label: str, size: float) -> list[Mark]:
    rings = Dots(x, drawn, label, RED, size, "ring")
    crosses = Dots(x, drawn, f"{label}, off the scale", RED, size, "cross", true_y=observed)
    return [crop(rings, drawn == observed), crop(crosses, drawn != observed)]

"""The plain form of a series, which can be taken as an ordinary level. `times` and `values` are (T,), none missing."""

import numpy as np

from afa_hf.data.quantities.angles import unwrap
from afa_hf.data.quantities.kinds import ANGLE, Quantity
from afa_hf.data.quantities.running_totals import rise_per_step
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step


def plain_form(
    times: np.ndarray, values: np.ndarray, quantity: Quantity, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """An angle is unwrapped, and a total becomes its rise in each step. Returns the times and values that are known."""
    if quantity.is_modelled_by_rate:
        ends, rises = rise_per_step(times, values, step_of_total(times, spacing))
        return ends[~np.isnan(rises)], rises[~np.isnan(rises)]
    return times, unwrap(values) if quantity.kind == ANGLE else values


def step_of_total(times: np.ndarray, spacing: float) -> float:
    """The step in which a total that was read at `times` is modelled: the series' own, or the total's if longer."""
    return max(spacing, typical_step(times[-RECENT_READINGS:])) if times[-1] > times[0] else spacing

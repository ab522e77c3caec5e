"""The plain form of a series' targets, which a model can take as ordinary levels. Shapes: T rows, C targets."""

from collections.abc import Sequence

import numpy as np

from afa_hf.data.quantities.angles import unwrap
from afa_hf.data.quantities.kinds import ANGLE, Quantity
from afa_hf.data.quantities.running_totals import rise_per_step
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step


def plain_rows(
    times: np.ndarray, values: np.ndarray, quantities: Sequence[Quantity], spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Angles are unwrapped, and totals become their rise in each step, on rows that are added where needed.

    `times` (T,) never fall. Returns the new times and values.
    """
    plain, rises = values.copy(), {}
    for target, quantity in enumerate(quantities):
        rows = ~np.isnan(values[:, target])
        if quantity.kind == ANGLE and rows.any():
            plain[rows, target] = unwrap(values[rows, target])
        elif quantity.is_modelled_by_rate and rows.any():
            rises[target] = rise_per_step(times[rows], values[rows, target], step_of_total(times[rows], spacing))
            plain[:, target] = np.nan
    if not rises:
        return times, plain

    kept = ~np.isnan(plain).all(axis=1)
    added = np.setdiff1d(np.concatenate([ends for ends, _ in rises.values()]), times[kept])
    times = np.concatenate([times[kept], added])
    order = np.argsort(times, kind="stable")
    times, plain = times[order], np.concatenate([plain[kept], np.full((len(added), plain.shape[1]), np.nan)])[order]
    for target, (ends, rise) in rises.items():
        plain[np.searchsorted(times, ends), target] = rise
    return times, plain


def step_of_total(times: np.ndarray, spacing: float) -> float:
    """The step in which a total that was read at `times` is modelled: the series' own, or the total's if longer."""
    return max(spacing, typical_step(times[-RECENT_READINGS:])) if times[-1] > times[0] else spacing


def values_at(wanted: np.ndarray, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`columns` (T, F) at the `wanted` times: linear between the rows, and NaN beside a missing value."""
    result = np.empty((len(wanted), columns.shape[1]))
    for position, column in enumerate(columns.T):
        result[:, position] = np.interp(wanted, times, column)
    return result

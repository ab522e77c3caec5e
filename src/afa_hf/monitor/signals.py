"""The transforms for a stream, which may use no later reading: a total becomes its rate, and an angle is unwrapped.

Shapes: R sensors, T readings.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afa_hf.data.quantities.angles import HALF_TURN, TURN, nearest_turn
from afa_hf.data.quantities.kinds import ANGLE, TOTAL, Quantity
from afa_hf.monitor.history import Block

# Unwrapping follows the mean direction of this many readings, so that an outlier or two add no turn.
GUIDING_READINGS = 5
SHORTEST_LAG = 0.1  # in steps, over which a total's rise is spread


class Signals:
    """Makes a block's `values` (R, T) from its readings, and brings estimates of them back."""

    def __init__(self, block: Block, quantities: Sequence[Quantity]) -> None:
        self.observed = block.read("observed")
        self.values, self.lags = self.observed.copy(), np.ones_like(self.observed)
        self.bounds = np.array([(one.lower_bound, one.upper_bound) for one in quantities]).T[..., None]
        self.are_totals, self.are_angles = (np.array([one.kind == k for one in quantities]) for k in (TOTAL, ANGLE))
        if (rows := self.are_totals).any():
            self.values[rows], self.lags[rows] = _rates(Block(block.state, block.rows[rows], block.ranks[rows]))
        if (rows := self.are_angles).any():
            self.values[rows] = _unwrapped(Block(block.state, block.rows[rows], block.ranks[rows]))

    def restore(self, estimate: np.ndarray, *reaches: np.ndarray) -> list[np.ndarray]:
        """In the readings' units: the estimate, and the estimate plus each of `reaches`.

        An angle's estimate lies within half a turn of its reading, so it and its band may pass 0 or 360.
        """
        is_level = ~(self.are_totals | self.are_angles)[:, None]
        if not is_level.all():
            moved = self.observed + (estimate - self.values) * self.lags
            moved[self.are_angles] = nearest_turn(moved, self.observed)[self.are_angles]
            estimate = np.where(is_level, estimate, moved)
        widest = np.where(self.are_angles, HALF_TURN, np.inf)[:, None]
        offsets = [0.0, *((reach * self.lags).clip(-widest, widest) for reach in reaches)]
        return [(estimate + offset).clip(*self.bounds) for offset in offsets]


def _rates(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """A total's rise per step, and the steps that it took. Across a reset it keeps the rate that it had."""
    totals, lags = block.with_earlier("observed", 2), np.diff(block.with_earlier("times", 2)).clip(min=SHORTEST_LAG)
    rates, is_reset = np.diff(totals) / lags, totals[:, 1:] < totals[:, :-1] - np.abs(totals[:, :-1]) / 2
    rates = np.where(is_reset[:, 1:], (rates * ~is_reset)[:, :-1], rates[:, 1:])
    # The first reading has no rate. It lies before the block only when the filter starts again, and so may borrow one.
    if rates.shape[1] > 1:
        rates[:, 0] = np.where(block.ages[:, 0] == 0, rates[:, 1], rates[:, 0])
    return rates, lags[:, 1:]


def _unwrapped(block: Block) -> np.ndarray:
    angles = block.with_earlier("observed", GUIDING_READINGS)
    arrows = sliding_window_view(np.exp(1j * np.radians(angles)), GUIDING_READINGS, axis=1)
    guide: Any = np.angle(sum(arrows.transpose(2, 0, 1)), deg=True)  # (R, 1 + T)
    last = np.where(block.ages[:, :1] == 0, guide[:, :1], block.read("signal", block.ranks[:, :1] - 1))
    turns = np.round(np.diff(guide, prepend=last) / TURN).cumsum(1)
    return nearest_turn(angles[:, GUIDING_READINGS:], (guide - TURN * turns)[:, 1:])

"""What a backtest scores. Shapes: H times, or periods if they are summed; P periods."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from afa_hf.data.quantities.angles import nearest_turn
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.results import Forecast
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock
from afa_hf.metrics.scores import DECILES

MODEL, MEAN, BARE_MODEL = "afa", "afa_mean", "afa_without_covariates"
NAIVE, SEASONAL, DRIFT = RULES = "naive", "seasonal_naive", "naive_with_drift"


class Prediction(NamedTuple):
    point: np.ndarray  # (H,)
    deciles: np.ndarray  # (H, 9)


@dataclass(eq=False)
class Case:
    """One target from one origin: what each method forecast, and what happened."""

    forecast: Forecast  # the model's, as its user gets it. Its series is the history
    origin: np.ndarray  # (1,) an instant
    asked: np.ndarray  # the instants that were forecast, before any were summed
    observed: np.ndarray  # (H,), NaN where there is nothing to score
    methods: dict[str, Prediction] = field(default_factory=dict)
    season: str = "none"  # that of the seasonal rule
    scale: float = 0.0  # the seasonal rule's mean error on the history

    @property
    def series(self) -> Series:
        return self.forecast.series

    @property
    def steps(self) -> np.ndarray:
        """(H,) how far ahead, from 1: in periods if they are summed, and without the hours that a schedule skips."""
        clock, spacing, instants = self.series.profile.clock, self.series.profile.spacing, self.forecast.instants
        if self.forecast.period is not None:
            return 1 + np.arange(len(instants))
        last = self.series.instants[-1:]
        steps = np.rint((clock.read(instants) - clock.read(last)) / spacing).astype(int).clip(min=1)
        if isinstance(clock, ScheduleClock):
            return 1 + clock.following(last, spacing, steps[-1] + 1).searchsorted(instants)
        return steps

    def add(self, method: str, deciles: np.ndarray, point: np.ndarray | None = None) -> None:
        point = deciles[:, DECILES.index(0.5)] if point is None else point
        turns = self.turns(point)
        self.methods[method] = Prediction(point + turns, deciles + turns[:, None])

    def turns(self, point: np.ndarray) -> np.ndarray:
        """What to add to a forecast (H,) of an angle, so that 359 is 2 degrees from 1."""
        if self.series.profile.quantity.kind != ANGLE:
            return np.zeros(len(point))
        return np.nan_to_num(nearest_turn(point, self.observed) - point)


def period_totals(history: Series, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(P,) of the `values` at every step after the `history`; NaN for a period that lacks a reading which it needs."""
    quantity = history.profile.quantity
    if quantity.kind != TOTAL:
        return np.add.reduceat(values, starts)
    rises = np.diff(values[np.append(starts[1:], len(values)) - 1], prepend=history.values[-1])
    return rises % (quantity.reset[0] - quantity.reset[1]) if quantity.reset else rises

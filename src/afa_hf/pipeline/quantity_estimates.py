"""Filter any kind of quantity with any estimator: take known offsets out of a record, and put them back after.

Shapes: T rows, C targets.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from afa_hf.data.quantities.angles import nearest_turn, unwrap, wrap
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.sensor_records import HALF_BAND, Estimate, SensorRecord


class PlainRecord:
    """A record as an estimator is given it.

    An angle is unwrapped. A running total loses its resets and its mean rate, which leaves how far it is ahead of or
    behind its usual pace. Its glitches stay in, to be scored as anomalies.

    `centres` (C,) are the levels that a fitted estimator expects, to which such targets are moved.
    """

    def __init__(self, record: SensorRecord, centres: Sequence[float] | None = None) -> None:
        self.original = record
        self._lost, self._trend = {}, {}
        values = record.values.copy()
        for target, centre in enumerate(np.broadcast_to(0.0 if centres is None else centres, values.shape[1])):
            rows = np.flatnonzero(~np.isnan(values[:, target]))
            kind = record.quantity(target).kind
            if kind == ANGLE and len(rows):
                line = unwrap(values[rows, target])
                values[rows, target] = line + nearest_turn(np.median(line), centre) - np.median(line)
            elif kind == TOTAL and len(rows):
                self._lost[target], trend = _resets_and_trend(record.times, values[:, target], rows)
                values[:, target] += self._lost[target]
                self._trend[target] = trend + np.nanmedian(values[:, target] - trend) - centre
                values[:, target] -= self._trend[target]
        self.record = replace(record, values=values, quantities=())

    def restore(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """The estimates of each target of `record`, as estimates of the original."""
        return [self._restore(target, estimate) for target, estimate in enumerate(estimates)]

    def _restore(self, target: int, estimate: Estimate) -> Estimate:
        quantity, observed = self.original.quantity(target), self.original.values[:, target]
        signals = {name: estimate.columns[name] for name in ("filtered", "smoothed")}
        if quantity.kind == ANGLE:
            signals = {name: wrap(signal, observed) for name, signal in signals.items()}
        elif target in self._trend:
            signals = {name: signal + self._trend[target] for name, signal in signals.items()}
            signals["smoothed"] = isotonic_regression(signals["smoothed"]).x  # the nearest that never falls
            signals = {name: signal - self._lost[target] for name, signal in signals.items()}
        columns = dict(estimate.columns)
        if (reach := columns.pop(HALF_BAND, None)) is not None:
            signals |= {"reading_lower": signals["smoothed"] - reach, "reading_upper": signals["smoothed"] + reach}
        signals = {name: quantity.clip(signal) for name, signal in signals.items()}
        return Estimate(self.original, estimate.target_name, columns | signals | {"observed": observed})


def _resets_and_trend(times: np.ndarray, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row (T,): what resets have taken from the total so far, and its rise at the mean rate."""
    faults = find_faults(values[rows])
    lost = np.zeros(len(values))
    lost[rows] = np.diff(lost_at_resets(times[rows], values[rows], faults), prepend=0.0)
    lost = lost.cumsum()
    ends = rows[~faults.is_glitch][[0, -1]]
    rate = np.diff((values + lost)[ends]) / (np.diff(times[ends]).item() or np.inf)
    return lost, rate * times

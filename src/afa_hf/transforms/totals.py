"""A running total, such as a meter's, in the form that suits the question. Shapes: H times, P periods, S samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from afa_hf.data.notes import first_few, warn
from afa_hf.data.quantities.kinds import TOTAL, plain_form, step_of_total
from afa_hf.data.quantities.running_totals import find_faults, find_jumps, lost_at_resets
from afa_hf.data.results import SIGNALS, Estimate
from afa_hf.data.series import Series
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.distributions import Distribution

# A total that falls in more than this share of its steps is read with noise, so a step's rise may be negative.
MAX_FALLING_SHARE = 0.05


class RunningTotal(Transform):
    @classmethod
    def fit(cls, request: Request, context: Context) -> Transform | None:
        quantity = request.series.profile.quantity
        if quantity.kind != TOTAL:
            return None
        if request.future is None:
            return _Pace(request.series, request.centre or 0.0)
        return (_SmoothGrowth if quantity.is_smooth else _Rises)(request.series.observed(), request.future)


class _Rises(Transform[Distribution]):
    """Forecast the rise in every step from the last reading on, whichever times are asked for."""

    def __init__(self, total: Series, future: np.ndarray) -> None:
        if find_jumps(total.times, total.values)[-1:].any() and not find_faults(total.values).is_glitch[-2]:
            self.finding, total = total.label, total.take(slice(-1))  # no later reading has borne it out
        self.total, self.future, profile, last = total, future, total.profile, total.times[-1]
        step = step_of_total(total.times, profile.spacing)
        self.edges = last + step * np.arange(1 + max(1, math.ceil((future.max() - last) / step - 1e-6)))
        times, rises = plain_form(total.times, total.values, profile.quantity, profile.spacing)
        first = total.instants[0]
        elapsed = np.interp(times, total.times, (total.instants - first).astype(np.float64))
        instants = first + (elapsed.round().astype("timedelta64[us]") if first.dtype.kind == "M" else elapsed)
        self.rises = replace(total.as_level(rises), instants=instants, times=times, variances=None)

    def apply(self, request: Request) -> Request:
        return replace(request, series=self.rises, future=self.edges[1:])

    def invert(self, answer: Distribution) -> Distribution:
        is_noisy = np.mean(self.rises.values < 0) > MAX_FALLING_SHARE
        rises = answer if is_noisy else answer.clipped(0.0, math.inf)
        effects = {
            name: np.interp(self.future, self.edges, np.append(0.0, effect.cumsum()))
            for name, effect in answer.effects.items()
        }
        return _SummedRises(rises, self.total, self.future, self.edges, effects=effects)

    @classmethod
    def report(cls, findings: Sequence[str]) -> None:
        warn(
            "The last reading jumps far beyond any earlier rise, so the forecast goes on from the one before: "
            f"{first_few(findings)}. Check that reading."
        )


@dataclass
class _SmoothGrowth(Transform[Distribution]):
    """Forecast the total itself, which is only kept from falling."""

    total: Series
    future: np.ndarray

    def apply(self, request: Request) -> Request:
        return replace(request, series=request.series.as_level())

    def invert(self, answer: Distribution) -> Distribution:
        return _NeverFalling(answer, self.total, self.future, effects=answer.effects)


class _Pace(Transform[Estimate]):
    """Filter how far the total is ahead of its mean pace. Its glitches stay in, to be scored as anomalies."""

    def __init__(self, total: Series, centre: float) -> None:
        rows, times, values = np.flatnonzero(~np.isnan(total.values)), total.elapsed, total.values
        faults, lost = find_faults(values[rows]), np.zeros(len(values))
        lost[rows] = np.diff(lost_at_resets(times[rows], values[rows], faults), prepend=0.0)
        self.lost = lost.cumsum()  # what resets have taken so far, at every row
        ends = rows[~faults.is_glitch][[0, -1]]
        trend = times * np.diff((values + self.lost)[ends]) / (np.diff(times[ends]).item() or np.inf)
        self.trend = trend + np.nanmedian(values + self.lost - trend) - centre

    def apply(self, request: Request) -> Request:
        return replace(request, series=request.series.as_level(request.series.values + self.lost - self.trend))

    def invert(self, answer: Estimate) -> Estimate:
        from scipy.optimize import isotonic_regression

        signals = {name: answer.columns[name] + self.trend for name in SIGNALS}
        signals["smoothed"] = isotonic_regression(signals["smoothed"]).x  # the nearest that never falls
        return answer.with_signals({name: signal - self.lost for name, signal in signals.items()})


@dataclass(frozen=True, eq=False)
class _TotalForecast(Distribution):
    """A period's total is how much the series rises in it."""

    modelled: Distribution
    total: Series  # its readings
    times: np.ndarray  # (H,)

    def _start(self, times: np.ndarray) -> np.ndarray:
        """(times, 1): the last reading, except for a time in the past."""
        return np.interp(times, self.total.times, self.total.values)[:, None]

    def _start_of_first_period(self) -> float:
        """It runs from the last reading, or from a step earlier if times further on are asked for."""
        clock, spacing, last = self.total.profile.clock, self.total.profile.spacing, self.total.times[-1]
        due = clock.read(clock.following(self.total.instants[-1:], spacing, 1))[0]
        return last if last < self.times[0] <= due else self.times[0] - spacing


@dataclass(frozen=True, eq=False)
class _SummedRises(_TotalForecast):
    edges: np.ndarray  # the time of the last reading, and the end of each step that was forecast

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return np.concatenate([np.quantile(self._readings_at(part), levels, axis=1).T for part in self._parts()])

    def mean(self) -> np.ndarray:
        return np.concatenate([self._readings_at(part).mean(axis=1) for part in self._parts()])

    def sample_paths(self) -> np.ndarray:
        return self._readings_at(self.times)

    def period_totals(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self.times[np.append(starts[1:], len(self.times)) - 1]
        paths = self._paths_at(np.append(self._start_of_first_period(), ends))
        totals = np.diff(paths if self.total.profile.quantity.reset else self._bounded(paths), axis=0)
        return totals, totals.mean(axis=1)

    @cached_property
    def _risen(self) -> np.ndarray:
        paths = self.modelled.sample_paths()
        return np.maximum.accumulate(np.vstack([np.zeros(paths.shape[1]), paths.cumsum(axis=0)]), axis=0)

    def _parts(self) -> list[np.ndarray]:
        """A fine `freq` may ask for many times in each step."""
        return np.array_split(self.times, math.ceil(len(self.times) / max(len(self.edges), 1024)))

    def _readings_at(self, times: np.ndarray) -> np.ndarray:
        """With the resets that are due."""
        paths = self._paths_at(times)
        if reset := self.total.profile.quantity.reset:
            top, bottom = reset
            passed = paths - max(top, self.total.values[-1])
            paths = np.where(passed > 0, bottom + passed % (top - bottom), paths)
        return self._bounded(paths)

    def _paths_at(self, times: np.ndarray) -> np.ndarray:
        position = np.interp(times, self.edges, np.arange(len(self.edges)))
        step = position.astype(int).clip(max=len(self.edges) - 2)
        before, after = self._risen[step], self._risen[step + 1]
        risen = np.minimum(before + (position - step)[:, None] * (after - before), after)
        return self._start(times) + risen


class _NeverFalling(_TotalForecast):
    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self._rising(self.modelled.quantiles(levels))

    def mean(self) -> np.ndarray:
        return self._rising(self.modelled.clipped(*self.bounds).mean()[:, None])[:, 0]

    def sample_paths(self) -> np.ndarray:
        return self._rising(self.modelled.sample_paths())

    def period_totals(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        paths, first = self.sample_paths(), self.times[0]
        # The first step's share of the rise since the last reading is all of it, unless the forecast starts later.
        since_reading = max(first - self.total.times[-1], 1e-9 * self.total.profile.spacing)
        share = min((first - self._start_of_first_period()) / since_reading, 1.0)
        first_rise = share * (paths[:1] - self._bounded(self._start(self.times[:1])))
        totals = np.add.reduceat(np.vstack([first_rise, np.diff(paths, axis=0)]), starts)
        return totals, totals.mean(axis=1)

    def _rising(self, values: np.ndarray) -> np.ndarray:
        return self._bounded(np.maximum.accumulate(np.maximum(values, self._start(self.times)), axis=0))

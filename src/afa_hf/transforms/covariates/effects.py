"""The effect of its covariates on one target, learned from that target's own history.

Times are on the target's clock. Shapes: T readings, H future times, N = T + H rows, P features, G covariates.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_wall
from afa_hf.data.time.durations import DAY
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.transforms.covariates.encoding import Covariate
from afa_hf.transforms.covariates.features import ELABORATE, FlagFeatures, NumberFeatures, Rows
from afa_hf.transforms.covariates.regression import Regression, fit_changes, plausible_powers

MAX_READINGS, MAX_STEPS = 20_000, 200_000
MIN_PAIRS, MAX_PAIRS = 20, 3500
# A covariate counts as unknown this many of its steps from its nearest reading.
MAX_GAP = 6
# The fit's time grows with the cube of the features, so more covariates than this get fewer features each.
MAX_DETAILED, MAX_INTERACTING = 3, 6
# No effect is known for a value that passes its covariate's past range by more than this share of that range.
MAX_EXTRAPOLATION = 0.5

Record = tuple[np.ndarray, np.ndarray]  # a covariate's times and values


class CovariateFeatures:
    """The features of several covariates, at a target's `reading_rows` and then at further `times`."""

    def __init__(
        self, series: Series, covariates: Sequence[Covariate], reading_rows: np.ndarray, times: np.ndarray
    ) -> None:
        self.records = [_on_clock(covariate, series) for covariate in covariates]
        self.readings, self.is_detailed = series.values[reading_rows], len(covariates) <= MAX_DETAILED
        self.rows = _rows(series, reading_rows, times, harmonics=3 if self.is_detailed else 1)
        self.makers = [self._maker(*pair, series) for pair in zip(covariates, self.records, strict=True)]

    def at(self, rows: slice, replaced: Mapping[int, Record]) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """At some of the rows, and with other records for some of the covariates. See `_features`."""
        own, records = self.rows.take(rows), (replaced.get(index, record) for index, record in enumerate(self.records))
        signals = [maker.signals(*record, own) for maker, record in zip(self.makers, records, strict=True)]
        return self._features(signals, own)

    def _maker(self, covariate: Covariate, record: Record, series: Series) -> NumberFeatures | FlagFeatures:
        if covariate.kind == "number":
            return NumberFeatures(*record, self.rows, self.readings, self.is_detailed)
        if covariate.kind == "holidays":
            day = max(series.profile.clock.from_seconds(DAY), series.profile.spacing)
            return FlagFeatures(*record, self.rows, [days * day for days in (-2, -1, 1, 2)], general=1)
        return FlagFeatures(
            *record, self.rows, [steps * series.profile.spacing for steps in (1, 3)], record[1].shape[1]
        )

    def _features(self, signals: Sequence[np.ndarray], rows: Rows) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Blocks of features (any number, N), their weights (P,), and which covariates each needs (G, P)."""
        parts = []
        numbers: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for index, (maker, own) in enumerate(zip(self.makers, signals, strict=True)):
            parts += [(block, weight, [index]) for block, weight in maker.expand(own, rows)]
            if isinstance(maker, NumberFeatures) and len(numbers) < MAX_INTERACTING:
                numbers[index] = maker.quick_and_slow(own)
        for first, second in product(numbers, repeat=2):
            parts.append(((numbers[first][0] * numbers[second][1])[None], ELABORATE, [first, second]))
        sizes = [len(block) for block, _, _ in parts]
        owners = np.array([[index in needed for _, _, needed in parts] for index in range(len(self.makers))])
        return (
            [block for block, _, _ in parts],
            np.repeat([weight for _, weight, _ in parts], sizes),
            owners.repeat(sizes, 1),
        )


class EffectModel:
    """Fits on construction. If the covariates help, `regression` is set and `effects` are their parts of each row."""

    def __init__(self, series: Series, covariates: Sequence[Covariate], future_times: np.ndarray) -> None:
        self.covariates = covariates
        self.records = [_on_clock(covariate, series) for covariate in covariates]
        self.reading_rows = _usable_rows(series, self.records)
        times, self.readings = series.times[self.reading_rows], series.values[self.reading_rows]
        self.regression: Regression | None = None
        self.is_too_short = True
        if len(times) <= MIN_PAIRS:
            return
        later, earlier = _pairs(series, times, self._is_covered(times))
        if len(later) < MIN_PAIRS:
            return

        self.is_too_short = False
        self.features = CovariateFeatures(series, covariates, self.reading_rows, future_times)
        blocks, weights, owners = self.features.at(slice(None), {})
        changes = np.concatenate([block.take(later, 1) - block.take(earlier, 1) for block in blocks])
        self.regression = fit_changes(
            changes,
            weights,
            owners,
            self.readings[later],
            self.readings[earlier],
            plausible_powers(self.readings),
            np.array([each.kind == "number" for each in covariates]),
        )
        if self.regression is not None:
            self.shares = owners / owners.sum(axis=0)  # a product of two covariates counts half for each
            self.effects = self._combine(blocks)  # (G, N)

    def future_effects(self, replaced: Mapping[int, Record]) -> np.ndarray:
        """Each covariate's (G, H), with other records for some of them."""
        return self._combine(self.features.at(slice(len(self.readings), None), replaced)[0])

    def far_off(self, future_times: np.ndarray) -> list[str]:
        """The numbers that, by the last of `future_times`, go far outside the range in which they were fitted."""
        names, (start, now) = [], self.features.rows.times[[0, len(self.readings) - 1]]
        for covariate, (times, values) in zip(self.covariates, self.records, strict=True):
            past, ahead = (
                values[(times >= start) & (times <= now)],
                values[(times > now) & (times <= future_times.max())],
            )
            if covariate.kind == "number" and len(past) and len(ahead):
                beyond = max(ahead.max() - past.max(), past.min() - ahead.min())
                names += [covariate.name] if beyond > MAX_EXTRAPOLATION * np.ptp(past) else []
        return names

    def _combine(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        assert self.regression is not None
        by_block = np.split(self.shares * self.regression.coefficients, np.cumsum([len(block) for block in blocks]), 1)
        # In units of the largest coefficient, since the target's own may be beyond float32.
        unit = np.abs(self.regression.coefficients).max()
        parts = (
            (own / unit).astype(np.float32) @ block for own, block in zip(by_block, blocks, strict=False) if own.any()
        )
        return unit * sum(parts, np.zeros((len(self.shares), blocks[0].shape[1])))

    def _is_covered(self, times: np.ndarray) -> np.ndarray:
        """Whether every measured covariate has a reading near each of `times`."""
        covered = np.ones(len(times), bool)
        for covariate, (own, _) in zip(self.covariates, self.records, strict=True):
            reach = MAX_GAP * typical_step(own[-RECENT_READINGS:])
            if covariate.kind == "number" and (np.diff(own) > 2 * reach).any():
                covered &= own.searchsorted(times + reach) > own.searchsorted(times - reach)
        # One patchy covariate must not cost the others their history.
        return covered if covered.mean() > 0.3 else np.ones(len(times), bool)


def _on_clock(covariate: Covariate, series: Series) -> Record:
    times = series.profile.clock.read(covariate.instants)
    return times, covariate.values[:, 0] if covariate.kind == "number" else covariate.values


def _usable_rows(series: Series, records: Sequence[Record]) -> np.ndarray:
    """The target's latest readings, from when the first covariate's record begins."""
    rows = np.arange(len(series.times))[series.reading_rows][-MAX_READINGS:]
    start = min(times[0] for times, _ in records)
    return rows[series.times[rows] >= max(start, series.times[rows[-1]] - MAX_STEPS * series.profile.spacing)]


def _pairs(series: Series, times: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of readings at the same phase of the week, else of the season, or else close together."""
    span, clock, season = times[-1] - times[0], series.profile.clock, series.profile.seasonal_lag
    cycles = [season] if season and season < span / 3 else []
    if clock.calendar:
        day, week, year = clock.calendar
        if series.profile.spacing <= day and week < span / 6 and season in (None, day, week, year):
            cycles.insert(0, week)
    later = np.flatnonzero(usable)
    for cycle in cycles:
        earlier = ((times[1:] + times[:-1]) / 2).searchsorted(times[later] - cycle)
        paired = usable[earlier] & (np.abs(times[later] - cycle - times[earlier]) <= 0.51 * series.profile.spacing)
        if paired.mean() > 0.3:
            later, earlier = later[paired], earlier[paired]
            break
    else:
        later, earlier = later[2:], later[:-2]
    # Neighbouring pairs say much the same. An uneven stride keeps every phase among those that are left.
    kept = np.flatnonzero(np.arange(len(later)) * 0.6180339887 % 1 < MAX_PAIRS / max(len(later), 1))
    return later[kept], earlier[kept]


def _rows(series: Series, reading_rows: np.ndarray, future_times: np.ndarray, harmonics: int) -> Rows:
    times, clock = np.concatenate([series.times[reading_rows], future_times]), series.profile.clock
    cycle, is_weekend = series.profile.seasonal_lag, None
    if clock.calendar:
        day, week, year = clock.calendar
        cycle = day if series.profile.spacing <= day / 3 else year
        if series.profile.spacing <= day and clock.unit == "seconds":
            last = reading_rows[-1:]
            wall = (to_wall(series.instants[last], clock.zone) - np.datetime64("1969-12-29")) / np.timedelta64(1, "s")
            is_weekend = (times - series.times[last] + wall) % week >= 5 * day
    harmonics = (
        0
        if not cycle or times[len(reading_rows) - 1] - times[0] < 2 * cycle
        else min(harmonics, int(cycle / series.profile.spacing / 4))
    )
    angles = (2 * np.pi * (times / (cycle or 1) % 1)).astype(np.float32) * np.arange(
        1, harmonics + 1, dtype=np.float32
    )[:, None]
    return Rows(
        times, series.profile.spacing, np.stack([np.sin(angles), np.cos(angles)], 1).reshape(-1, len(times)), is_weekend
    )

"""The regression's view of a covariate: its value, its recent past and its build-up, bent and varied over a cycle.

Times are on the target's clock. Shapes: T readings of the covariate, N rows at which features are wanted, P features.
"""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.data.time.spectra import fast_length

# The half-lives of the running averages, in steps of the grid. The first few are also bent.
HALF_LIVES = (1.5, 6, 24, 96, 384)
BEND_LEVELS = (0.2, 0.55, 0.85)
MAX_DELAY = 400  # steps of the grid
# Elaborate features count for less than plain ones, so that a short record falls back on the plain ones.
ELABORATE = 0.4


@dataclass(frozen=True)
class Rows:
    """The times at which features are wanted, the readings first and then the future."""

    times: np.ndarray  # (N,)
    spacing: float
    waves: np.ndarray  # (any number, N) sines and cosines of the day or of the year, the slowest first
    is_weekend: np.ndarray | None  # (N,)

    def take(self, rows: slice) -> "Rows":
        weekend = None if self.is_weekend is None else self.is_weekend[rows]
        return Rows(self.times[rows], self.spacing, self.waves[:, rows], weekend)


class NumberFeatures:
    """Features of a measured quantity. What is learned from the record here is only its scale and its delay."""

    def __init__(
        self, times: np.ndarray, values: np.ndarray, rows: Rows, readings: np.ndarray, is_detailed: bool
    ) -> None:
        """`readings` are the target's, at the first rows."""
        own_step = typical_step(times[-RECENT_READINGS:])
        self.step = float(np.clip(own_step, rows.spacing / 32, rows.spacing))
        self.is_finer = own_step < 0.75 * self.step
        self.origin = rows.times[len(readings) - 1]
        past = values[: max(2, times.searchsorted(self.origin, side="right"))]
        sample = past[:: 1 + len(past) // 1500]
        self.centre, self.scale = sample.mean(), sample.std() or past.std() or 1.0
        self.half_lives = [life for life in HALF_LIVES if life * self.step < (self.origin - rows.times[0]) / 8]
        self.delay = self._find_delay(times, values, rows.times[: len(readings)], readings)
        self.is_detailed = is_detailed
        self.bends: np.ndarray | None = None

    def signals(self, times: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
        """The value, the running averages and the delayed values, (any number, N)."""
        from scipy.signal import lfilter

        values = (values - self.centre) / self.scale
        warm_up = max(self.delay, 3, int(3 * max(self.half_lives, default=0)))
        even, cells = self._on_grid(times, values, rows.times, warm_up)
        signals = [even[cells] if self.is_finer else np.interp(rows.times, times, values, left=0.0)]
        for half_life in self.half_lives:
            kept = 0.5 ** (1 / half_life)
            signals.append(lfilter([1 - kept], [1, -kept], even).take(cells))
        signals += [even[cells - delay] for delay in dict.fromkeys((1, 2, self.delay))]
        return np.array(signals, np.float32)

    def expand(self, signals: np.ndarray, rows: Rows) -> list[tuple[np.ndarray, float]]:
        """Blocks of features (any number, N), each with its weight."""
        bent = signals[
            [*range(1 + min(3 if self.is_detailed else 2, len(self.half_lives))), *([-1] if self.delay > 3 else [])]
        ]
        if self.bends is None:
            sample = np.sort(bent[:, :: 1 + bent.shape[1] // 500], axis=1)
            self.bends = sample[:, (np.array(BEND_LEVELS) * sample.shape[1]).astype(int)]
        hinges = np.maximum(bent[:, None] - self.bends[..., None], 0)
        quick = min(1, len(self.half_lives))
        varied = np.concatenate([bent[0 if self.is_detailed else quick : quick + 1], hinges[quick, 1:]])
        return [(signals, 1.0), (_flat(hinges), ELABORATE), (_flat(varied[:, None] * rows.waves[:4]), ELABORATE)]

    def quick_and_slow(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What acts now (N,) and what has built up (N,). Their products let rain count for more on wet ground."""
        return signals[min(1, len(self.half_lives))], signals[min(3, len(self.half_lives))]

    def _on_grid(
        self, times: np.ndarray, values: np.ndarray, at: np.ndarray, warm_up: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at even steps from `warm_up` steps before the first of `at`, and the step of each of `at`."""
        cells = np.rint((at - self.origin) / self.step).astype(np.intp)
        first = cells.min() - warm_up
        grid = self.origin + self.step * np.arange(first, cells.max() + 1)
        if not self.is_finer:
            return np.interp(grid, times, values, left=0.0), cells - first
        totals = np.interp(
            np.append(grid[0] - self.step, grid), times, np.cumsum(values * np.diff(times, prepend=times[0]))
        )
        return np.diff(totals) / self.step, cells - first

    def _find_delay(self, times: np.ndarray, values: np.ndarray, at: np.ndarray, readings: np.ndarray) -> int:
        """The delay, in steps, at which the covariate's changes best match the target's. 3 unless one stands out."""
        recent = at >= self.origin - 4000 * self.step
        even, cells = self._on_grid(times, values - self.centre, at[recent], 0)
        target = np.interp(np.arange(len(even)), cells, readings[recent])
        longest = min(MAX_DELAY, len(even) // 5)
        if longest <= 4:
            return 3
        size = fast_length(len(even) + longest)
        spectra = fft.rfft(np.diff([target, even]).astype(np.float32), size)
        # Every frequency counts alike, or a daily cycle in both would pass for a delay.
        cross = spectra[0] * spectra[1].conj()
        match = np.abs(fft.irfft(cross / (np.abs(cross) + 1e-30), size))
        best = int(match[:longest].argmax())
        return best if best > 3 and match[best] > 4.5 * match.std() else 3


class FlagFeatures:
    """Features of indicators (T, columns) that hold until their next reading: a switch, categories, or holidays."""

    def __init__(self, times: np.ndarray, flags: np.ndarray, rows: Rows, shifts: list[float], general: int) -> None:
        """Each flag is also read `shifts` earlier. The effect of the first `general` may vary by hour and weekday."""
        self.shifts, self.general = shifts, general
        self.is_finer = typical_step(times[-RECENT_READINGS:]) < 0.75 * rows.spacing

    def signals(self, times: np.ndarray, flags: np.ndarray, rows: Rows) -> np.ndarray:
        """(shifts, columns, N). Finer flags are averaged over the step that a row starts."""
        flags = np.concatenate([np.zeros_like(flags[:1]), flags]).T.astype(np.float32)
        at = rows.times - np.array([0, *self.shifts])[:, None] + 1e-6 * rows.spacing
        # Like `searchsorted`, but quicker on times that are in order.
        first = np.interp(at, times, np.arange(1.0, len(times) + 1), left=0).astype(np.intp)
        if not self.is_finer:
            return flags.take(first, 1).swapaxes(0, 1)
        last, totals = times.searchsorted(at + 0.999 * rows.spacing, side="right"), flags.cumsum(1)
        return (
            ((totals[:, last] - totals[:, first] + flags[:, first]) / (last - first + 1))
            .swapaxes(0, 1)
            .astype(np.float32)
        )

    def expand(self, signals: np.ndarray, rows: Rows) -> list[tuple[np.ndarray, float]]:
        general, particular = signals[:, : self.general], signals[:, self.general :]
        now = general[0]
        blocks = [(now, 1.0), (_flat(general[1:]), ELABORATE), (_flat(particular), ELABORATE)]
        if rows.is_weekend is not None and self.general == 1:
            # A holiday changes little on a day that is free anyway.
            blocks += [(_flat(general) * rows.is_weekend, ELABORATE)]
            now = now * ~rows.is_weekend
        waves = rows.waves if self.general == 1 else rows.waves[:2]
        return [*blocks, (_flat(now[:, None] * waves), ELABORATE)]


def _flat(features: np.ndarray) -> np.ndarray:
    return features.reshape(-1, features.shape[-1])

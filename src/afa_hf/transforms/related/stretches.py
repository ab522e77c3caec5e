"""A linear estimate of a series inside a stretch, from its readings outside it.

Being linear, it treats the target and its sources alike. So what it misses in the sources, which are known inside the
stretch, tells what it misses in the target. Times are in the target's steps.

Shapes: T rows, N of them with a reading, M rows to estimate, K stretches, S series, A terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

# The readings that are averaged at each edge, and how many of those averages the cycles' profiles get too.
EDGE_READINGS, CYCLE_EDGES = (1, 3, 12, 96), 2
NEAREST_CYCLES = 6  # on each side
# Rows get their own weights in each of these ranges of distance from the nearest reading.
DISTANCES = (1.5, 3.5, 9.5, 30)
MAX_ROWS, MAX_ROWS_EACH = 1500, 10  # held out: in all, and in one stretch


@dataclass(frozen=True, eq=False)
class Stretches:
    NUM_RANGES: ClassVar[int] = len(DISTANCES) + 1

    times: np.ndarray  # (T,)
    known: np.ndarray  # (N,) rows
    rows: np.ndarray  # (M,)
    owner: np.ndarray  # (M,) the stretch of each
    before: np.ndarray  # (K,) the rank in `known` of the last reading before each, or -1
    after: np.ndarray  # (K,) that of the first reading after it, or N

    @classmethod
    def around(cls, times: np.ndarray, known: np.ndarray, rows: np.ndarray) -> "Stretches":
        """The gaps in which `rows` lie. A row that has a reading is a gap of its own."""
        before, after = known.searchsorted(rows) - 1, known.searchsorted(rows, "right")
        _, first, owner = np.unique(before + after, return_index=True, return_inverse=True)
        return cls(times, known, rows, owner, before[first], after[first])

    @property
    def sides(self) -> tuple[bool, bool]:
        """Whether there are readings before, and after. The stretches agree in that."""
        return bool(self.before[0] >= 0), bool(self.after[0] < len(self.known))

    @cached_property
    def edges(self) -> np.ndarray:
        """(2, M) the rows of the readings before and after each row. Where there is only one, it is both."""
        ranks = [own for own, is_there in zip((self.before, self.after), self.sides, strict=True) if is_there]
        return self.known[np.array([ranks[0], ranks[-1]])[:, self.owner]]

    @cached_property
    def distances(self) -> np.ndarray:
        """(2, M) to those readings."""
        return np.abs(self.times[self.rows] - self.times[self.edges])

    @cached_property
    def ranges(self) -> np.ndarray:
        """(M,) which range of `DISTANCES` each row is in."""
        return np.searchsorted(DISTANCES, self.distances.min(axis=0))

    @cached_property
    def lengths(self) -> np.ndarray:
        """(M,) the steps that each row's stretch lacks."""
        return np.maximum(self.distances.sum(axis=0) - 1 if all(self.sides) else self.distances[0], 1)

    def held_out(self) -> "Stretches":
        """Stretches of readings that are as long as these, and have readings on the same sides. In order of time."""
        times, (has_before, has_after) = self.times[self.known], self.sides
        lengths = self.lengths if has_before and has_after else self.lengths.max(keepdims=True)
        lengths = np.minimum(lengths, max(1, np.ptp(times) / 8))
        each = int(min(MAX_ROWS_EACH, np.ceil(lengths.mean())))
        margin = len(times) // 10 if not (has_before and has_after) else 1
        starts = np.arange(margin, len(times) - 1) if has_before else np.arange(1, len(times) - margin)
        # Uneven strides keep every phase.
        starts = starts[np.arange(len(starts)) * 0.6180339887 % 1 < MAX_ROWS / each / len(starts)]
        spread = np.arange(len(starts)) * 0.7548776662 % 1
        stops = times.searchsorted(times[starts] + lengths[(spread * len(lengths)).astype(int)] - 0.5)
        stops = np.maximum(stops, starts + 1)
        starts, stops, spread = (x[stops < len(times) + (not has_after)] for x in (starts, stops, spread))
        counts = np.minimum(stops - starts, each)
        owner = np.arange(len(starts)).repeat(counts)
        places = np.arange(len(owner)) - (counts.cumsum() - counts)[owner] + (7 * spread % 1)[owner]
        rows = self.known[starts[owner] + (places * ((stops - starts) / counts)[owner]).astype(int)]
        before = starts - 1 if has_before else np.full(len(starts), -1)
        return Stretches(self.times, self.known, rows, owner, before, stops if has_after else 0 * stops + len(times))

    def terms(self, values: np.ndarray, profiles: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The straight line (M, S) between the edges, and the terms (A, M, S) that may correct it."""
        line, *slower = self._lines(values, EDGE_READINGS)
        terms = [other - line for other in slower]
        for profile in profiles:
            terms += [profile[self.rows], *self._lines(profile, EDGE_READINGS[:CYCLE_EDGES])]
        return line, np.array(terms)

    def _lines(self, values: np.ndarray, widths: Sequence[int]) -> list[np.ndarray]:
        """For each width, (M, S) between the means of so many readings at each edge."""
        count, (has_before, has_after) = len(self.known), self.sides
        totals = np.zeros((count + 1, values.shape[1]))
        values[self.known].cumsum(axis=0, dtype=np.float64, out=totals[1:])
        share = (self.distances[0] / (self.distances.sum(axis=0) + 1e-9)).astype(np.float32)[:, None]

        def mean(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
            means = (totals.take(stop, 0) - totals.take(start, 0)) / (stop - start)[:, None]
            return means.astype(np.float32).take(self.owner, 0)

        lines = []
        for width in widths:
            ends = [mean(np.maximum(self.before + 1 - width, 0), self.before + 1)] if has_before else []
            ends += [mean(self.after, np.minimum(self.after + width, count))] if has_after else []
            lines.append(ends[0] + share * (ends[1] - ends[0]) if len(ends) == 2 else ends[0])
        return lines

    def profile(self, values: np.ndarray, is_read: np.ndarray, cycle: float) -> np.ndarray:
        """(T, S) the usual departure at each row's phase, in the nearest cycles that lie outside any such stretch."""
        cells = np.rint(self.times - self.times[0]).astype(np.intp)
        totals = np.zeros((len(self.known) + 1, values.shape[1]))
        values[self.known].cumsum(axis=0, dtype=np.float64, out=totals[1:])
        stop = np.arange(1, len(totals))
        start = cells[self.known].searchsorted(cells[self.known] - round(cycle), "right")
        level = (totals[1:] - totals.take(start, 0)) / (stop - start)[:, None]

        grid, sums = np.zeros((2, cells[-1] + 1, 2, values.shape[1]), np.float32)  # departures and counts
        grid[cells[self.known], 0] = (values[self.known] - level) * is_read[self.known]
        grid[cells[self.known], 1] = is_read[self.known]
        has_before, has_after = self.sides
        first = np.ceil((min(self.lengths.max(), len(grid) / 8) + 2 * (has_before and has_after)) / cycle)
        for lag in np.rint((first + np.arange(NEAREST_CYCLES * (3 - sum(self.sides)))) * cycle).astype(int):
            if has_before:
                sums[lag:] += grid[:-lag]
            if has_after:
                sums[:-lag] += grid[lag:]
        return (sums[:, 0] / (sums[:, 1] + 0.1)).take(cells, 0)


def fit_weights(terms: np.ndarray, misses: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """(ranges, A) for the `terms` (A, M) of one series, whose straight line `misses` (M,) by so much."""
    weights = np.zeros((Stretches.NUM_RANGES, len(terms)))
    care = robust_weights(misses)
    terms, misses = (terms * care).astype(np.float64), misses * care
    for number in range(len(weights)):
        own = terms[:, ranges == number] if np.count_nonzero(ranges == number) > 2 * len(terms) else terms
        aim = misses if own is terms else misses[ranges == number]
        gram = own @ own.T
        ridge = (0.002 + 1 / own.shape[1]) * gram.diagonal() + 1e-12
        weights[number] = np.linalg.solve(gram + np.diag(ridge), own @ aim)
    return weights


def robust_weights(errors: np.ndarray) -> np.ndarray:
    """(M,) factors for the rows of a least-squares fit, by which large errors count as in Huber's loss."""
    sizes = np.abs(errors)
    limit = 1.5 * sizes.mean() + 1e-20
    return np.sqrt(limit / np.maximum(sizes, limit))

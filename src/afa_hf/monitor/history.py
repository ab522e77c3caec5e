"""The latest readings of every sensor, in rings of a fixed size. Shapes: R sensors, T readings, K lags.

A reading's rank is the number of its sensor's readings before it. An instant is a float here: microseconds since 1970,
which it holds exactly, or the user's own number.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afa_hf.data.time.clocks import INSTANT

# No step looks further back than KEPT, and a block of new readings is at most BLOCK long. So what a reading can see
# does not depend on how many others came with it.
KEPT, BLOCK = 3072, 128
RING = KEPT + BLOCK

Layout = dict[str, tuple[str, tuple[int, ...]]]
HISTORY: Layout = {
    "count": ("i8", ()),
    "first_instant": ("f8", ()),
    "instants": ("f8", (RING,)),
    "observed": ("f8", (RING,)),
    "signal": ("f8", (RING,)),  # as the filter reads it: a total's rate, or an angle unwrapped
    # Set when the filter last started: at which rank and time, and the units and cycles that it was given.
    "origin": ("i8", ()),
    **dict.fromkeys(("time_origin", "step", "centre", "scale"), ("f8", ())),
    "cycles": ("f8", (2,)),  # in steps
    "has_season": ("?", ()),  # a cycle was found, and not merely offered
}
DERIVED: Layout = {"times": ("f8", (RING,))}  # in steps since the time origin. The store leaves them out


def as_floats(instants: np.ndarray) -> np.ndarray:
    return (instants.view(np.int64) if instants.dtype.kind == "M" else instants).astype(np.float64)


def as_instants(floats: np.ndarray, has_dates: bool) -> np.ndarray:
    if not has_dates:
        return floats
    return np.where(np.isnan(floats), np.iinfo(np.int64).min, floats).astype(np.int64).view(INSTANT)


class Batch(NamedTuple):
    """Readings of any sensors. Each (N,)."""

    rows: np.ndarray  # the sensors' places in the fleet
    instants: np.ndarray
    values: np.ndarray
    variances: np.ndarray  # of any error bars, NaN where unknown

    def take(self, chosen: np.ndarray) -> "Batch":
        return Batch(*(column[chosen] for column in self))


class Lagged(NamedTuple):
    """The signal at earlier times. Each (K, R, T)."""

    values: np.ndarray  # interpolated
    since: np.ndarray  # steps from the reading before
    until: np.ndarray  # steps to the next, whose rank is
    rank: np.ndarray
    is_known: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """The same number of consecutive readings from each of some sensors."""

    state: np.ndarray  # a record for each sensor of the fleet
    rows: np.ndarray  # (R,) among those records
    ranks: np.ndarray  # (R, T)

    def own(self, name: str) -> np.ndarray:
        """(R, 1, ...) what each sensor has one of."""
        return self.state[name][self.rows, None]

    @property
    def ages(self) -> np.ndarray:
        """(R, T) the readings since the filter started."""
        return self.ranks - self.own("origin")

    def read(self, name: str, ranks: np.ndarray | None = None) -> np.ndarray:
        """A ring's entries at `ranks` (..., R, T), by default the block's own."""
        ring = self.state[name]
        return ring[self.rows[:, None], (self.ranks if ranks is None else ranks) % ring.shape[1]]

    def write(self, name: str, new: np.ndarray) -> None:
        ring = self.state[name]
        size = ring.shape[1]
        ring[self.rows[:, None], self.ranks[:, -size:] % size] = new[:, -size:]

    def with_earlier(self, name: str, count: int) -> np.ndarray:
        """(R, count + T) the block's entries after the `count` before them. The origin's stands for older ones."""
        ranks = self.ranks[:, :1] + np.arange(-count, self.ranks.shape[1])
        return self.read(name, np.maximum(ranks, self.own("origin")))

    def extend(self, name: str, new: np.ndarray) -> np.ndarray:
        """Write `new` (R, T, ...) to a short ring, and return it after all that the ring held, oldest first."""
        old = self.read(name, self.ranks[:, :1] + np.arange(self.state[name].shape[1]))
        self.write(name, new)
        return np.concatenate([old, new.astype(old.dtype)], 1)

    def search(self, name: str, wanted: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The first rank from `low` on whose entry is not below `wanted` (..., R, T), or `high` if there is none."""
        found = np.broadcast_to(low, wanted.shape).copy()
        for bit in reversed(range(int(np.max(high - low, initial=0)).bit_length())):
            further = found + 2**bit
            found = np.where((further <= high) & (self.read(name, further - 1) < wanted), further, found)
        return found

    def lagged(self, lags: np.ndarray) -> Lagged:
        """The signal `lags` (K, R, 1) steps before each reading, from earlier readings alone."""
        wanted, oldest = self.read("times") - lags, np.maximum(self.ranks - KEPT, self.own("origin"))
        # The margin makes a time that falls on a reading find it, whatever the rounding.
        right = self.search("times", wanted - 1e-6, oldest, self.ranks)
        left = np.maximum(right - 1, oldest)
        since, until = wanted - self.read("times", left), (self.read("times", right) - wanted).clip(min=0)
        is_known = (right < self.ranks) & (since > -1e-6) & (lags > 0)
        share = (since / (since + until).clip(min=1e-6)).clip(0, 1)
        values = self.read("signal", left) * (1 - share) + self.read("signal", right) * share
        return Lagged(values, since, until, right, is_known)


def kept(record: np.void, name: str, stop: int | None = None, most: int = KEPT) -> np.ndarray:
    """A ring's entries for one sensor's latest readings, or for those before rank `stop`."""
    stop = int(record["count"]) if stop is None else stop
    return record[name][np.arange(max(stop - most, 0), stop) % RING]


def usual_step(record: np.void, stop: int) -> float:
    """Between the instants of the latest readings before rank `stop`."""
    return float(np.median(np.diff(kept(record, "instants", stop, 16)))) or 1.0


def known_median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of those that are not NaN. It is several times as fast as NumPy's on small arrays."""
    count = np.count_nonzero(~np.isnan(values), axis=0)
    return np.take_along_axis(np.sort(values, 0), np.stack([(count - 1) // 2, count // 2]), 0).sum(0) / 2

"""How far a sensor lies from what the others of its group suggest. Shapes: N readings, P peers, S samples.

Each of its closest peers predicts it by a line, and the median of their misses counts, so that one faulty peer puts
the blame on nobody else. A reading is compared when the next one comes. By then the peers' readings of its time have
come too, wherever the stream was cut.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from afa_hf.monitor.history import KEPT, RING, Batch, Block, known_median
from afa_hf.monitor.sensors import Sensor

# In readings. Until there are FIT_EVERY, the lines are fitted whenever their number has doubled.
FIRST_FIT, FIT_EVERY, FIT_READINGS, FIT_SAMPLES = 64, 256, 1024, 256
CANDIDATES, MOST_PEERS = 16, 5
FEWEST_PEERS = 2  # with one, nothing shows which of the two has left
# A peer must follow the sensor's changes as well as its level, since any two trends are correlated.
LEVEL_CORRELATION, CHANGE_CORRELATION, CHANGE_LAG = 0.8, 0.5, 2

PeersAt = Callable[[int, int], list[int]]  # the rows of a sensor's peers, from its row and the rank of a new reading


class Timelines:
    """The sensors' kept readings followed by the new ones, which are in order of their rows and then of time."""

    def __init__(self, state: np.ndarray, batch: Batch, count: int) -> None:
        self.state, self.batch, self.counts = state, batch, state["count"][:count].copy()
        self.bounds = batch.rows.searchsorted(np.arange(count + 1))
        self._keys = batch.rows + 1j * batch.instants  # complex numbers sort by their real part first

    def at(self, rows: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The instants and the values."""
        places, is_new = self.bounds[rows] + ranks - self.counts[rows], ranks >= self.counts[rows]
        instants, values = (
            np.where(is_new, new.take(places, mode="clip"), self.state[name][rows, ranks % RING])
            for name, new in (("instants", self.batch.instants), ("observed", self.batch.values))
        )
        return instants, values

    def latest_ranks(self, rows: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """(P, S) of the last reading of each of `rows` (P,) up to each of `instants` (P, S); -1 if none is kept."""
        counts = self.counts[rows, None]
        oldest = (counts - RING).clip(min=0)
        old = Block(self.state, rows, counts).search("instants", np.nextafter(instants, np.inf), oldest, counts)
        new = self._keys.searchsorted(rows[:, None] + 1j * instants, "right") - self.bounds[rows, None]
        return np.where((old > oldest) | (new > 0), old + new - 1, -1)


def compare_with_peers(sensors: Sequence[Sensor], state: np.ndarray, batch: Batch) -> tuple[np.ndarray, PeersAt]:
    """For each new reading (N,), the departure of the one before it, or NaN. This also refits the sensors' `peers`.

    A peer is its row, the slope and the offset of its line, and the age beyond which its reading says nothing.
    """
    departures, groups = np.full(len(batch.rows), np.nan), defaultdict(list)
    for row, sensor in enumerate(sensors):
        if sensor.group is not None:
            groups[sensor.group].append(row)
    if not (large := [members for members in groups.values() if len(members) > FEWEST_PEERS]):
        return departures, lambda row, rank: []
    timelines = Timelines(state, batch, len(sensors))
    ranks = np.arange(len(batch.rows)) + (timelines.counts - timelines.bounds[:-1])[batch.rows]
    fits = defaultdict(list)
    is_due = (ranks >= FIRST_FIT) & ((ranks % FIT_EVERY == 0) | (ranks & (ranks - 1) == 0))
    for place in np.flatnonzero(is_due).tolist():
        fits[int(batch.rows[place])].append(place)

    lines, bounds = np.full((len(ranks), MOST_PEERS, 4), np.nan), timelines.bounds.tolist()
    for members in large:
        # The candidates are a sensor's neighbours by name, as "room 3" is to "room 4".
        by_name = np.array(sorted(members, key=lambda row: (str(sensors[row].id), sensors[row].name)))
        for row in members:
            for index, (start, stop) in enumerate(pairwise([bounds[row], *fits[row], bounds[row + 1]])):
                if index:
                    sensors[row].peers = _choose_peers(timelines, row, by_name, int(ranks[start]))
                if peers := sensors[row].peers:
                    lines[start:stop, : len(peers)] = peers

    places, slots = np.nonzero(~np.isnan(lines[..., 0]))
    peer, slope, offset, oldest = lines[places, slots].T
    instants, own = timelines.at(batch.rows[places], ranks[places] - 1)
    theirs = timelines.latest_ranks(peer.astype(np.intp), instants[:, None])[:, 0]
    read_at, values = timelines.at(peer.astype(np.intp), theirs)
    is_usable = (theirs >= 0) & (instants - read_at <= oldest) & (instants < batch.instants[places])
    misses = np.full((MOST_PEERS + 1, len(ranks)), np.nan)
    misses[slots, places] = np.where(is_usable, own - offset - slope * values, np.nan)
    counts = np.count_nonzero(~np.isnan(misses), axis=0)
    misses[-1, counts % 2 == 0] = 0  # of two middle misses, the smaller counts

    def peers_at(row: int, rank: int) -> list[int]:
        return [int(peer) for peer in lines[bounds[row] + rank - timelines.counts[row], :, 0] if not np.isnan(peer)]

    return np.where(counts >= FEWEST_PEERS, known_median(misses), np.nan), peers_at


def _choose_peers(timelines: Timelines, row: int, members: np.ndarray, count: int) -> list[list[float]]:
    """From the readings before the sensor's of rank `count`."""
    span = min(count, FIT_READINGS)
    instants, own = timelines.at(np.array(row), np.arange(count - span, count, max(span // FIT_SAMPLES, 1)))
    is_earlier = instants < timelines.at(np.array(row), np.array(count))[0]
    if is_earlier.sum() < FIRST_FIT / 2:
        return []
    instants, own = instants[is_earlier], own[is_earlier]
    had_begun = timelines.state["first_instant"][members] <= instants[-1]
    members = members[had_begun & (timelines.counts[members] + np.diff(timelines.bounds)[members] > 0)]
    place = int(np.argmax(members == row))
    first = max(min(place - CANDIDATES // 2, len(members) - CANDIDATES - 1), 0)
    rows = np.delete(members[first : first + CANDIDATES + 1], place - first)

    ranks = timelines.latest_ranks(rows, np.tile(instants, (len(rows), 1)))
    read_at, values = timelines.at(rows[:, None], ranks)
    weights = (ranks >= 0) & (ranks > ranks[:, -1:] - KEPT)
    slope, offset, _ = _fit_lines(values, own, weights)
    misses = np.abs(own - offset - slope * values)
    weights &= misses <= 4 * known_median(np.where(weights, misses, np.nan).T)[:, None]  # without earlier faults
    slope, offset, of_levels = _fit_lines(values, own, weights)
    later, earlier = np.s_[..., CHANGE_LAG:], np.s_[..., :-CHANGE_LAG]
    of_changes = _fit_lines(
        values[later] - values[earlier], own[later] - own[earlier], weights[later] & weights[earlier]
    )[2]
    follows = (np.abs(of_levels) > LEVEL_CORRELATION) & (of_changes * np.sign(of_levels) > CHANGE_CORRELATION)
    closeness = np.abs(of_levels) * (follows & (weights.mean(1) > 0.5))
    oldest = 3 * np.median(np.abs(instants - read_at), axis=1) + (instants[-1] - instants[0]) / span / 2
    best = [index for index in np.argsort(-closeness, kind="stable")[:MOST_PEERS] if closeness[index]]
    lines = [[float(x) for x in (rows[index], slope[index, 0], offset[index, 0], oldest[index])] for index in best]
    return lines if len(lines) >= FEWEST_PEERS else []


def _fit_lines(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes and the offsets (P, 1) of `y` (S,) on each of `x` (P, S), and the correlations (P,)."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(weights, values, 0).sum(1, keepdims=True) / weights.sum(1, keepdims=True).clip(min=1)

    dx, dy = x - mean(x), y - mean(y)
    covariance, x_variance = mean(dx * dy), mean(dx * dx) + 1e-300
    slope = covariance / x_variance
    return slope, mean(y) - slope * mean(x), (covariance / x_variance**0.5 / (mean(dy * dy) + 1e-300) ** 0.5)[:, 0]

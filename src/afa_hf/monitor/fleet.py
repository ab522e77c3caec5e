"""Takes new readings through the filter and the search for incidents. Shapes: R sensors, T readings.

Whatever is decided about a sensor is decided when it has had a certain number of readings, from those readings. So
nothing depends on where the stream was cut, or on a later reading.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from weakref import WeakValueDictionary

import numpy as np

from afa_hf.data.notes import collect_notes
from afa_hf.data.profile import Profile, ProfileOptions, Readings, ShorterThanStep, find_profiles
from afa_hf.data.time.clocks import Clock, NumberClock, SecondClock
from afa_hf.monitor import symptoms
from afa_hf.monitor.episodes import Report, Tracker
from afa_hf.monitor.history import BLOCK, DERIVED, HISTORY, KEPT, RING, Batch, Block, as_instants, kept
from afa_hf.monitor.live_filter import COLUMNS, Filtered, LiveFilter, calibrate_band, typical_change
from afa_hf.monitor.peers import PeersAt, compare_with_peers
from afa_hf.monitor.sensors import Sensor
from afa_hf.monitor.signals import Signals
from afa_hf.monitor.silence import FEWEST_READINGS, MISSED_STEPS, find_silence
from afa_hf.pipeline.runners.denoiser import offered_cycles

REVIEW_EVERY = 256  # readings; before that, whenever their number has doubled
READINGS_AT_ONCE, SENSORS_AT_ONCE = 2048, 256
# The filter starts again if its scale or its step is out by such a factor, or a cycle by such a share.
SCALE_CHANGE, STEP_CHANGE, CYCLE_CHANGE = 2.0, 1.5, 0.02


class Fleet:
    """The sensors, and a record of arrays for each in `state`."""

    def __init__(self, filter: LiveFilter) -> None:
        self.filter, self.sensors, self.rows = filter, list[Sensor](), dict[tuple[str, ...], int]()
        self.has_dates, self.options, self.sensitivity = True, ProfileOptions(), 1.0
        self.zone: tzinfo | None = None
        self._clocks: WeakValueDictionary[str, Clock] = WeakValueDictionary()
        self.learned = filter.layout | symptoms.LAYOUT  # what starting again forgets
        stored, derived = (
            [(name, *form) for name, form in own.items()] for own in (HISTORY | symptoms.APART | self.learned, DERIVED)
        )
        self.stored_type = np.dtype(stored, align=True)  # the first part of a record
        self.state = np.zeros(0, np.dtype(stored + derived, align=True))

    def add(self, sensors: Sequence[Sensor], are_new: bool = True) -> None:
        count = len(self.sensors)
        if count + len(sensors) > len(self.state):
            self.state, earlier = np.zeros(max(count + len(sensors), count * 3 // 2), self.state.dtype), self.state
            self.state[:count] = earlier[:count]
        for name in ("step", "scale"):
            self.state[name][count : count + len(sensors)] = 1.0
        for row, sensor in enumerate(sensors, count):
            self.set_profile(sensor, (self.unread(sensor) if are_new else sensor).profile)
            self.rows[sensor.key] = row
        self.sensors += sensors

    def unread(self, sensor: Sensor) -> Sensor:
        """The sensor as it was before its first reading."""
        clock = SecondClock(zone=self.zone) if self.has_dates else NumberClock()
        return Sensor(sensor.id, sensor.name, sensor.group, Profile(clock))

    def set_profile(self, sensor: Sensor, profile: Profile) -> None:
        """Equal clocks become one object, by which `set_times` tells them apart quickly."""
        sensor.profile = replace(profile, clock=self._clocks.setdefault(repr(profile.clock), profile.clock))

    def advance(self, batch: Batch, sensitivity: float) -> tuple[np.ndarray, list[Report]]:
        """The `COLUMNS` of new readings, which are in order of rows and then of time, and what became of episodes."""
        columns, reports = np.empty((len(COLUMNS), len(batch.rows))), list[Report]()
        sensors, firsts, counts = np.unique(batch.rows, return_index=True, return_counts=True)
        before = self.state["count"][sensors]
        self.state["first_instant"][sensors[before == 0]] = batch.instants[firsts[before == 0]]
        self.sensitivity, (apart, peers_at) = sensitivity, compare_with_peers(self.sensors, self.state, batch)
        for members, ranks in _blocks(before, before + counts):
            block, places = Block(self.state, sensors[members], ranks), ranks + (firsts - before)[members, None]
            for name, new in (("instants", batch.instants), ("observed", batch.values), ("apart", apart)):
                block.write(name, new[places])
            self.set_times(block)
            self.state["count"][block.rows] = done = ranks[:, -1] + 1
            found, runs, ratios = self._examine(block, batch.variances[places])
            columns[:, places] = found.columns
            reports += self._end_silences(block)
            reports += self._track(block, ratios, runs, found.errors, peers_at)
            self._review(block.rows[(done % REVIEW_EVERY == 0) | ((done & (done - 1) == 0) & (done > 1))])
        return columns, reports

    def check(self, now: float) -> list[Report]:
        """The silences that have begun by the instant `now`."""
        reports, counts = [], self.state["count"][: len(self.sensors)]
        for row in np.flatnonzero(counts >= FEWEST_READINGS).tolist():
            sensor, record = self.sensors[row], self.state[row]
            if not sensor.is_silent and (report := find_silence(row, sensor, record, int(counts[row]), now, False)):
                sensor.is_silent = True
                reports.append(report)
        return reports

    def set_times(self, block: Block) -> None:
        instants, clocks = block.read("instants"), [self.sensors[row].profile.clock for row in block.rows.tolist()]
        by_clock = defaultdict(list)
        for index, clock in enumerate(clocks):
            by_clock[id(clock)].append(index)
        for members in by_clock.values():
            clock = clocks[members[0]]
            distinct, places = np.unique(instants[members], return_inverse=True)
            instants[members] = clock.read(as_instants(distinct, self.has_dates))[places]
        block.write("times", (instants - block.own("time_origin")) / block.own("step"))

    def _examine(self, block: Block, variances: np.ndarray) -> tuple[Filtered, np.ndarray, np.ndarray]:
        """What the filter finds, each reading's place in a run of equal ones, and the symptoms over their limits."""
        signals = Signals(block, [self.sensors[row].profile.quantity for row in block.rows.tolist()])
        block.write("signal", signals.values)
        found = self.filter.run(block, signals, variances)
        statistics = symptoms.measure(block, found.errors, found.lagged, found.lags)
        # Peers are compared by their readings, which say little of a rate or of turns.
        statistics.values[signals.are_totals | signals.are_angles, :, symptoms.NAMES.index("apart")] = np.nan
        return found, statistics.runs, symptoms.judge(block, statistics.values, self.sensitivity)

    def _end_silences(self, block: Block) -> Iterator[Report]:
        """A gap is a silence whether or not `check` was called in it, once the sensor's habits are known."""
        is_gap = (np.diff(block.with_earlier("times", 1)) > MISSED_STEPS / STEP_CHANGE) & (block.ranks >= BLOCK)
        is_gap[:, 0] |= [self.sensors[row].is_silent for row in block.rows.tolist()]
        for index, place in np.argwhere(is_gap).tolist():
            row, count = int(block.rows[index]), int(block.ranks[index, place])
            sensor, record = self.sensors[row], self.state[row]
            if report := find_silence(row, sensor, record, count, float(record["instants"][count % RING]), True):
                sensor.is_silent = False
                yield report

    def _track(
        self, block: Block, ratios: np.ndarray, runs: np.ndarray, errors: np.ndarray, peers_at: PeersAt
    ) -> list[Report]:
        has_symptom, reports = np.asarray((ratios > 1).any(-1)), list[Report]()
        for index, (row, is_ill) in enumerate(zip(block.rows.tolist(), has_symptom.max(-1).tolist(), strict=True)):
            if is_ill or self.sensors[row].episode:
                tracker = Tracker(row, self.sensors[row], self.state[row], reports, peers_at)
                for place, rank in enumerate(block.ranks[index].tolist()):
                    if tracker.sensor.episode or has_symptom[index, place]:
                        tracker.step(rank, ratios[index, place], int(runs[index, place]), float(errors[index, place]))
        return reports

    def _review(self, rows: np.ndarray) -> None:
        """Decide the sensors' profiles anew, from the readings that are kept."""
        if not len(rows):
            return
        with collect_notes():
            profiles = self._find_profiles([self.readings(row) for row in rows])
        changed = []
        for row, profile in zip(rows, profiles, strict=True):
            sensor, record = self.sensors[row], self.state[row]
            old, cycles = sensor.profile, np.array(offered_cycles(profile)) / record["step"]
            if isinstance(profile.clock, SecondClock) and isinstance(old.clock, SecondClock) and record["count"] > 2:
                profile = replace(profile, clock=replace(profile.clock, origin=old.clock.origin))
            self.set_profile(sensor, profile)
            record["has_season"] = profile.season is not None
            if (
                record["count"] == 2
                or profile.quantity.kind != old.quantity.kind
                or _time_scale(profile.clock) != _time_scale(old.clock)
                or _differ(profile.reading_step, record["step"], STEP_CHANGE)
                or _differ(typical_change(kept(record, "signal")), record["scale"], SCALE_CHANGE)
                or (np.abs(cycles - record["cycles"]) > CYCLE_CHANGE * cycles).any()
            ):
                changed.append(row)
            else:
                record["cycles"] = cycles
        self.restart(np.array(changed, np.intp))
        calibrate_band(self.state, rows)

    def _find_profiles(self, series: list[Readings]) -> list[Profile]:
        try:
            return [profile for (profile,) in find_profiles([[one] for one in series], self.options)]
        except ShorterThanStep:  # the season that was given does not suit a sensor, or not yet
            if len(series) > 1:
                return [profile for one in series for profile in self._find_profiles([one])]
            return find_profiles([series], replace(self.options, season="none"))[0]

    def restore_times(self, rows: np.ndarray) -> None:
        for part in np.array_split(rows, 1 + len(rows) // SENSORS_AT_ONCE):
            counts = self.state["count"][part, None]
            ranks = np.arange(-min(counts.max(initial=0), RING), 0) + counts
            self.set_times(Block(self.state, part, ranks.clip(min=0)))

    def restart(self, rows: np.ndarray) -> None:
        """Start the filter again under the sensors' profiles, and let it read what is kept. Nothing is reported."""
        if not len(rows):
            return
        for name in self.learned:
            self.state[name][rows] = 0
        for row in rows:
            record, profile = self.state[row], self.sensors[row].profile
            record["origin"] = origin = -(-max(record["count"] - KEPT, 0) // BLOCK) * BLOCK
            first = as_instants(record["instants"][[origin % RING]], self.has_dates)
            record["time_origin"], record["step"] = profile.clock.read(first)[0], profile.reading_step
            record["cycles"] = np.array(offered_cycles(profile)) / profile.reading_step
        self.restore_times(rows)
        counts = self.state["count"][rows]
        for count in np.unique(counts):
            same = rows[counts == count]
            whole = Block(self.state, same, np.tile(np.arange(self.state["origin"][same[0]], count), (len(same), 1)))
            signals = Signals(whole, [self.sensors[row].profile.quantity for row in same]).values
            self.state["centre"][same] = np.median(signals, axis=1)
            self.state["scale"][same] = list(map(typical_change, signals))
        for members, ranks in _blocks(self.state["origin"][rows], counts):
            self._examine(Block(self.state, rows[members], ranks), np.full(ranks.shape, np.nan))

    def readings(self, row: int) -> Readings:
        sensor, record = self.sensors[row], self.state[row]
        instants = as_instants(kept(record, "instants"), self.has_dates)
        return Readings(None, sensor.name, instants, kept(record, "observed"), self.zone)


def _blocks(starts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut ranges of ranks into blocks: which of the ranges each holds (R,), and their ranks (R, T).

    T is a power of two that divides the first rank, so no block runs past a point at which something is decided.
    """
    starts = starts.copy()
    while (left := stops - starts).any():
        alignment = np.where(starts > 0, starts & -starts, 2)
        lengths = np.minimum(2 ** np.frexp(left)[1] // 2, alignment.clip(max=BLOCK))
        for length in np.unique(lengths[lengths > 0]).tolist():
            members, most = np.flatnonzero(lengths == length), min(READINGS_AT_ONCE // length, SENSORS_AT_ONCE)
            for part in np.array_split(members, -(-len(members) // most)):
                yield part, starts[part, None] + np.arange(length)
        starts += lengths


def _time_scale(clock: Clock) -> Clock:
    """A clock without what it knows of the times at which readings are due."""
    if not isinstance(clock, SecondClock):
        return clock
    return SecondClock(zone=clock.zone, origin=clock.origin, reads_wall=clock.reads_wall)


def _differ(a: float, b: float, factor: float) -> bool:
    return max(a / b, b / a) > factor

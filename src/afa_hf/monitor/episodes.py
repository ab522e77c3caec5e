"""From symptoms to episodes. An episode is one sensor's part in an incident."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afa_hf.data.quantities.kinds import TOTAL
from afa_hf.monitor.diagnosis import CYCLE, DRIFT, NOISE, SHIFT, SPIKE, STUCK, Diagnosis, diagnose, find_start, follow
from afa_hf.monitor.history import KEPT, RING, kept, usual_step
from afa_hf.monitor.peers import PeersAt
from afa_hf.monitor.sensors import Episode, Sensor
from afa_hf.monitor.symptoms import NAMES, SYMPTOMS

SUDDEN, FROZEN = {"level", "surprise", "departure"}, {"stuck", "resting"}
# All in readings.
CALM = 24  # that must look well before an episode ends
LOOK_EVERY = 8
SHORTEST_SETTLING, LONGEST_SETTLING = 192, 1024  # until a lasting change is the new normal; four cycles in between
LONGEST_BUILD_UP = 256
MOST_SEVERE = 1000.0
JOB_JITTER = 600  # seconds by which a job may run early or late
REMEMBERED_JOBS = 16


class Report(NamedTuple):
    """An episode as it stands after a reading. Times are instants."""

    row: int
    key: int  # tells the sensor's episodes apart
    at: float
    kind: str
    start: float
    detected: float
    end: float | None
    severity: float
    description: str
    step: float  # between the sensor's readings
    peers: Sequence[int] = ()  # the rows of those that it moves with
    is_apart: bool = False  # it has left them


@dataclass
class Tracker:
    """Follows one sensor through a block."""

    row: int
    sensor: Sensor
    record: np.void
    reports: list[Report]
    peers_at: PeersAt

    def step(self, rank: int, ratios: np.ndarray, run: int, error: float) -> None:
        """Take in a reading's `ratios` of each symptom to its limit, its place in a `run`, and the filter's error."""
        sensor = self.sensor
        seen = {name: ratio for name, ratio in zip(NAMES, ratios.tolist(), strict=True) if ratio > 1}
        if (episode := sensor.episode) and episode.kind == STUCK and not run:
            self._close(rank, rank - 1)
            sensor.calm_since = rank + 1  # the jump back is no news
        if seen and (not sensor.episode or self._is_another_event(sensor.episode, rank, seen, run, error)):
            self._open(rank, seen, run, error)
        if seen:
            sensor.last_symptom = rank
        if (episode := sensor.episode) is None:
            return
        episode.severity = min(max([episode.severity, *seen.values()]), MOST_SEVERE)
        episode.symptoms = sorted({*episode.symptoms, *seen})
        if SUDDEN & seen.keys():
            episode.last_sudden = rank
        age = rank - episode.detected
        if FROZEN & seen.keys() and episode.kind != STUCK:
            episode.kind, episode.description = STUCK, self._describe_stuck(rank)
            episode.started_at = self._instant(rank - min(run, KEPT))
            self._report(rank)
        elif episode.kind != STUCK and (age % LOOK_EVERY == 0 or age == LOOK_EVERY // 2):
            self._look(episode, rank)

    def _is_another_event(self, episode: Episode, rank: int, seen: dict[str, float], run: int, error: float) -> bool:
        if episode.kind == STUCK or (episode.kind == NOISE and "noise" in seen and rank - episode.last_sudden < CALM):
            return False
        if FROZEN & seen.keys():
            return rank - run > episode.detected + LOOK_EVERY
        sudden, since = max(seen.get(name, 0) for name in SUDDEN), rank - episode.last_sudden
        if not sudden or rank - episode.detected < LOOK_EVERY or since < LOOK_EVERY:
            return False
        is_return = episode.kind in (SHIFT, DRIFT) and abs(error + episode.size) < abs(episode.size) / 2
        is_news = sudden > 2 * episode.severity or (
            since > CALM and seen.get("surprise", 0) > (1.5 if episode.kind in (NOISE, CYCLE) else 1)
        )
        return is_news and not is_return

    def _open(self, rank: int, seen: dict[str, float], run: int, error: float) -> None:
        sensor = self.sensor
        # A slow symptom may still be looking at the last episode.
        is_fresh = rank - sensor.last_symptom > CALM
        seen = {
            name: ratio
            for name, ratio in seen.items()
            if name in FROZEN or (rank - SYMPTOMS[name].window >= sensor.calm_since and (is_fresh or name in SUDDEN))
        }
        if not seen:
            return
        if seen.keys() <= {*SUDDEN, "mean level"} and self._recurs(rank, error):
            sensor.calm_since = max(sensor.calm_since, rank)
            return
        start = self._find_start(rank, seen, run)
        if sensor.episode:
            self._close(rank, max(start - 1, sensor.episode.detected))
        sensor.episode = Episode(start, rank, start, self._instant(start), self._instant(rank), symptoms=sorted(seen))

    def _find_start(self, rank: int, seen: dict[str, float], run: int) -> int:
        if FROZEN & seen.keys():
            return rank - min(run, KEPT)
        if "surprise" in seen:
            return rank
        window = min(SYMPTOMS[name].window for name in seen)
        reach = LONGEST_BUILD_UP if seen.keys() <= {"trend", "apart", "lost cycle"} else 64
        earliest = max(rank - reach, self.sensor.calm_since + 1, int(self.record["origin"]) + CALM)
        course = follow(self.record, min(earliest, rank), rank, "apart" in seen)
        return rank - find_start(course, window, seen.keys() <= {"noise", "quiet"})

    def _recurs(self, rank: int, error: float) -> bool:
        """Whether much the same reading came at this point of the last cycle, as that of a nightly job does."""
        record, clock = self.record, self.sensor.profile.clock
        times, signal = kept(record, "times", rank + 1), kept(record, "signal", rank + 1)
        step = record["step"]
        jitter = 0.5 + (clock.from_seconds(JOB_JITTER) // step if clock.unit == "seconds" else 0)
        # A cycle may be longer than the readings that are kept.
        jobs = np.array(self.sensor.jobs).reshape(-1, 2)
        now = times[-1] * step + record["time_origin"]
        self.sensor.jobs = [*self.sensor.jobs[1 - REMEMBERED_JOBS :], [float(now), float(signal[-1])]]
        ago, values = np.append(times[-1] - times, (now - jobs[:, 0]) / step), np.append(signal, jobs[:, 1])
        size = max(abs(error), abs(signal[-1] - np.median(signal[-CALM:])) if jitter < 1 else 0)
        alike = ago[np.abs(values - signal[-1]) < size / 3]
        cycles = [cycle for cycle in (*record["cycles"], *np.divide(clock.calendar[:2], step)) if cycle >= 8 * jitter]
        return any((np.abs(alike - cycle) < jitter).any() for cycle in cycles)

    def _look(self, episode: Episode, rank: int) -> None:
        is_apart = "apart" in episode.symptoms and not SUDDEN & set(episode.symptoms)
        found = diagnose(follow(self.record, episode.start, rank, is_apart), episode.symptoms)
        last = max(episode.start + found.length - 1, episode.last_sudden if found.kind in (SPIKE, NOISE) else 0)
        is_news, age = found.kind != episode.kind, rank - episode.start
        episode.kind, episode.size, episode.description = found.kind, found.size, self._describe(found, episode)
        episode.started_at = self._instant(episode.start - found.lead)
        # A lost cycle looks well by night.
        wait = CALM if found.kind in (SPIKE, NOISE) else np.clip(0.75 * found.period, CALM, LONGEST_SETTLING / 4)
        settling = (
            LONGEST_SETTLING if found.kind == DRIFT else np.clip(4 * found.period, SHORTEST_SETTLING, LONGEST_SETTLING)
        )
        if rank - max(last, episode.detected) >= wait:
            self._close(rank, max(last, episode.detected))
        elif age >= settling and (rank - self.sensor.last_symptom > CALM or age >= 2 * LONGEST_SETTLING):
            episode.description += " This has lasted, and now counts as normal."
            self._close(rank, rank)
        elif is_news or episode.severity >= 2 * episode.reported_severity:
            self._report(rank)

    def _close(self, rank: int, last: int) -> None:
        self._report(rank, self._instant(last))
        self.sensor.episode, self.sensor.calm_since = None, last

    def _report(self, rank: int, end: float | None = None) -> None:
        episode = self.sensor.episode
        assert episode is not None
        episode.reported_severity = episode.severity
        times = (self._instant(rank), episode.kind, episode.started_at, episode.detected_at, end)
        severity, is_apart = float(f"{episode.severity:.3g}"), "apart" in episode.symptoms
        group = usual_step(self.record, rank + 1), self.peers_at(self.row, rank), is_apart
        self.reports.append(Report(self.row, episode.detected, *times, severity, episode.description, *group))

    def _instant(self, rank: int) -> float:
        return float(self.record["instants"][rank % RING])

    def _describe_stuck(self, rank: int) -> str:
        value = self.record["observed"][rank % RING]
        if self.sensor.profile.quantity.kind != TOTAL:
            return f"Stuck at {value:.6g} for longer than it ever stays. Check the sensor and its link."
        how = (
            "rises by the same amount in every step"
            if self.record["signal"][rank % RING]
            else f"stands at {value:.10g}"
        )
        return f"The total {how}, for longer than it ever does. Check the meter and its link."

    def _describe(self, found: Diagnosis, episode: Episode) -> str:
        profile = self.sensor.profile
        is_total, (value, usual) = profile.quantity.kind == TOTAL, found[3:5]
        if profile.quantity.kind == "angle":
            value, usual = value % 360, usual % 360
        unit = f" per {profile.clock.describe(self.record['step'])}" if is_total else ""
        way, digits = "up" if found.size > 0 else "down", 3 + int(np.log10(max(abs(usual / (found.size or 1)), 1)))
        values = f"to {value:.{digits}g}{unit}, where about {usual:.{digits}g} was expected"
        cycle = profile.clock.describe(found.period * self.record["step"])
        text = {
            SPIKE: f"jumped {way} {values}. Check what happened then.",
            SHIFT: f"shifted {way} {values}. Check for a changed setting or load, or a moved sensor.",
            DRIFT: f"has drifted {way} {values}. Check for wear, fouling or a lost calibration.",
            NOISE: f"has {found.size:.2g} times its usual noise. Check the sensor's mounting, wiring and settings.",
            CYCLE: f"{_describe_cycle(found.size)} its cycle of {cycle}. Check the schedule of whatever drives it.",
        }[found.kind]
        peers = " Its related sensors did not follow." if "apart" in episode.symptoms else ""
        return f"{'The rate' if is_total else 'It'} {text}{peers}"


def _describe_cycle(gain: float) -> str:
    if abs(gain) < 0.3:
        return "has lost"
    return f"shows {gain:.0%} of" if gain > 0 and abs(gain - 1) > 0.3 else "has changed the shape or timing of"

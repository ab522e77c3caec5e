"""When an incident began, what kind it is and whether it is over, from how the signal departs from its earlier self."""

from typing import NamedTuple

import numpy as np

from afa_hf.monitor.history import KEPT, RING, known_median

SPIKE, SHIFT, DRIFT, STUCK, CYCLE, NOISE, SILENCE = "spike", "shift", "drift", "stuck", "cycle", "noise", "silence"
BEFORE = 96  # readings, which show how far the signal departs when all is well
LONGEST_SPIKE = 4  # readings
CYCLES_COMPARED = 5
STEP_HANDICAP = 0.95


class Course(NamedTuple):
    """The signal from `BEFORE` readings ahead of a certain one on, and what the readings before that one predict."""

    signal: np.ndarray
    usual: np.ndarray
    period: float  # in steps, of the cycle that `usual` follows; 0 for none
    onset: int  # the place of that reading

    @property
    def departure(self) -> np.ndarray:
        return self.signal - self.usual


class Diagnosis(NamedTuple):
    kind: str
    length: int  # the readings that it has affected
    size: float  # in the signal's unit; for noise and a cycle, as a multiple of the usual
    value: float  # the signal, where it is farthest off for a spike and else lately
    usual: float
    period: float
    lead: int = 0  # the readings by which it began before the onset: a drift shows only once it is under way


def follow(record: np.void, start: int, latest: int, against_peers: bool) -> Course:
    """Up to rank `latest`. The usual is the level before `start`, with whichever cycle then predicted best, or none."""
    ranks = np.arange(max(latest - KEPT, record["origin"]), latest + 1)
    times, signal = record["times"][ranks % RING], record["signal"][ranks % RING]
    cut = max(start - ranks[0], 1)
    first = max(cut - BEFORE, 0)
    onset, own, options = cut - first, signal[first:], [(np.zeros(len(ranks) - first), 0.0)]
    if against_peers:  # which are compared a reading late
        apart = np.nan_to_num(record["apart"][np.minimum(ranks[first:] + 1, latest) % RING])
        return Course(own, own - apart + np.median(apart[:onset]), 0.0, onset)
    for period in record["cycles"][record["cycles"] > 0]:
        back = np.maximum(np.ceil((times[first:] - times[cut - 1]) / period - 1e-6), 1)
        wanted = times[first:] - period * (back + np.arange(CYCLES_COMPARED)[:, None])
        usual = known_median(np.interp(wanted, times[:cut], signal[:cut], left=np.nan))
        if not np.isnan(usual).any():
            options.append((usual, float(record["cycles"][0])))

    def misfit(option: tuple[np.ndarray, float]) -> float:
        left = (own - option[0])[:onset]
        return float(np.abs(left - np.median(left)).mean()) * (1.0 if option[1] else 0.9)

    usual, period = min(options, key=misfit)
    return Course(own, usual + np.median((own - usual)[max(onset - BEFORE // 2, 0) : onset]), period, onset)


def find_start(course: Course, window: int, is_noise: bool) -> int:
    """How many readings before the last the trouble began, which the last `window` show. It is after the onset."""
    sizes = np.abs(np.diff(course.departure, prepend=course.departure[0]) if is_noise else course.departure)
    before, lately = sizes[: course.onset].mean(), sizes[-window:].mean()
    excess = sizes[course.onset :] - (before + lately) / 2
    return int(np.argmax(np.cumsum(excess[::-1] * (1 if lately > before else -1))))


def diagnose(course: Course, symptoms: list[str]) -> Diagnosis:
    departure, onset = course.departure, course.onset
    changes, is_quiet = np.abs(np.diff(departure, prepend=departure[0])), symptoms == ["quiet"]
    length, rough_length = (_pulse_length(x, onset) for x in (np.abs(departure), -changes if is_quiet else changes))
    during, lately = slice(onset, onset + length), slice(onset + 2 * length // 3, onset + length)
    off, usual, level = departure[during], course.usual[during], _middle(departure[lately])
    change = _middle(changes[onset : onset + rough_length])
    # Where a cycle is lost, the departure is rough but the signal is not.
    roughness, own_roughness = (
        _growth(x, onset, rough_length) for x in (changes, np.abs(np.diff(course.signal, prepend=course.signal[0])))
    )

    def found(kind: str, size: float, rows: slice = lately, length: int = length) -> Diagnosis:
        return Diagnosis(
            kind, length, float(size), _middle(course.signal[rows]), _middle(course.usual[rows]), course.period
        )

    # Noise may come with a step, but not with one that dwarfs it.
    is_rough = (
        roughness > 2
        and own_roughness > 1.3
        and 2 * rough_length > min(length, BEFORE // 2)
        and rough_length > 2 * LONGEST_SPIKE
    )
    if is_quiet or (is_rough and abs(_middle(off[:16])) < 2 * change and ("noise" in symptoms or abs(level) < change)):
        return found(NOISE, roughness, length=rough_length)
    worst = onset + int(np.abs(off).argmax())
    if length <= LONGEST_SPIKE or _middle(np.abs(off)) < abs(departure[worst]) / 8:
        return found(SPIKE, departure[worst], slice(worst, worst + 1))

    # The shares of the departure's power that a change of level and a change of the cycle would explain.
    power, swing = (off**2).mean() or 1.0, usual - usual.mean()
    gain = (off * swing).mean() / ((swing**2).mean() or np.inf)
    of_level, of_cycle = off.mean() ** 2 / power, (gain * swing).var() / power
    if course.period and (of_level < 0.4 or (gain < -0.7 and of_cycle > 0.25)):
        return found(CYCLE, 1 + gain)
    foot = _foot_of_ramp(departure[: onset + length], onset)
    return found(SHIFT, level) if foot is None else found(DRIFT, level)._replace(lead=max(onset - foot, 0))


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])


def _growth(sizes: np.ndarray, onset: int, length: int) -> float:
    during = _middle(sizes[onset : onset + length])
    return during / (_middle(sizes[:onset]) or sizes[:onset].mean() or during or 1.0)


def _pulse_length(sizes: np.ndarray, onset: int) -> int:
    """The likeliest length of a stretch from the onset on in which `sizes` are raised."""
    excess = np.cumsum(sizes[onset:] - sizes[:onset].mean())
    return 1 + int(np.argmax(excess / np.sqrt(1 + np.arange(len(excess)))))


def _foot_of_ramp(departure: np.ndarray, onset: int) -> int | None:
    """Where the best ramp begins, if it explains more than a step near the onset does."""
    size = len(departure)
    after = np.arange(size - 1, 0, -1.0)  # the readings from each possible beginning on
    step = np.cumsum((departure - departure.mean())[:0:-1])[::-1]  # its product with the departure
    ramp = np.cumsum(step[::-1])[::-1]
    total = after * (after + 1) / 2
    by_step = step**2 / (after - after**2 / size)
    by_ramp = ramp**2 / (total * (2 * after + 1) / 3 - total**2 / size)
    is_gradual = by_ramp.max() > STEP_HANDICAP * by_step[max(onset - 32, 0) : onset + 32].max()
    return int(by_ramp.argmax()) if is_gradual else None

"""The series that may inform a target, read at the target's times. Shapes: T rows, G relatives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import fft

from afa_hf.data.quantities.kinds import ANGLE, plain_form
from afa_hf.data.series import Family, Series
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.data.time.spectra import fast_length

# A target looks closely at this many of its family, which a glance at so many steps picks from at most so many.
MAX_CANDIDATES, GLANCE_STEPS, MAX_GLANCED = 32, 256, 2048
MAX_GLANCES = 16  # that a family keeps
MAX_GAP = 2  # a series counts as unknown further than this many of its own steps from a reading
MAX_DELAY, DELAY_STEPS = 168, 2048
DELAY_EVIDENCE = 5.0  # in standard deviations of the match at other delays


class Relative(NamedTuple):
    """Times are on the target's clock."""

    name: str
    times: np.ndarray
    values: np.ndarray
    step: float
    delay: float = 0.0  # by which it leads the target; `times` have been moved by it

    @classmethod
    def of(cls, name: str, times: np.ndarray, values: np.ndarray) -> "Relative":
        return cls(name, times, values, typical_step(times[-RECENT_READINGS:]))

    @classmethod
    def on_clock_of(cls, target: Series, known: Series, name: str) -> "Relative":
        if known.profile.clock == (clock := target.profile.clock):
            return cls(name, known.times, known.values, known.profile.reading_step)
        return cls.of(name, np.maximum.accumulate(clock.read(known.instants)), known.values)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its values (T,), and how far its nearest reading is: infinitely, where it counts as unknown."""
        if not (count := len(self.times)):
            return np.zeros(len(times)), np.full(len(times), np.inf)
        places = np.interp(times, self.times, np.arange(count))
        distances = np.abs(self.times[np.rint(places).astype(np.intp)] - times)
        is_beyond = (places == 0) | (places == count - 1)
        distances[distances > np.where(is_beyond, 0.25, MAX_GAP) * self.step] = np.inf
        return np.interp(times, self.times, self.values), distances


def find_relatives(family: Family, target: Series, as_rates: bool) -> list[Relative]:
    """The target's likeliest helpers. For a forecast, totals are read `as_rates`, as the target is."""
    members = [one for one in _candidates(family, target) if (one.id, one.name) != (target.id, target.name)]
    relatives = [_read(family, member, target, as_rates) for member in members]
    return [one for one in relatives if len(one.times) > 1]


def with_delays(relatives: Sequence[Relative], target: Series, may_lag: bool = False) -> list[Relative]:
    """Those that lead the target, or that lag it if they may, each moved by its delay."""
    known, step = target.observed(), target.profile.reading_step
    count = int(min(DELAY_STEPS, (known.times[-1] - known.times[0]) / step))
    if (longest := min(MAX_DELAY, count // 4)) < 8 or not relatives:
        return []
    grid, size = known.times[-1] - step * np.arange(count)[::-1], fast_length(count + longest)
    changes = np.diff(
        [np.interp(grid, known.times, known.values), *(np.interp(grid, one.times, one.values) for one in relatives)]
    )
    changes = (changes / (np.abs(changes).mean(axis=1, keepdims=True) + 1e-300)).clip(-4, 4).astype(np.float32)
    # Every frequency counts alike, or a daily cycle in both would pass for a delay.
    spectra = fft.rfft(changes * np.minimum(1, 5 * np.hanning(count - 1)).astype(np.float32), size)
    spectra /= np.abs(spectra) + 1e-30
    match = np.abs(fft.irfft(spectra[0] * spectra[1:].conj(), size))
    tried = np.arange(-longest * may_lag, longest)
    delays = tried[match[:, tried].argmax(axis=1)]
    leads = (delays != 0) & (match[:, tried].max(axis=1) > DELAY_EVIDENCE * np.sqrt((match**2).mean(axis=1)))
    found = ((relatives[index], delays[index] * step) for index in np.flatnonzero(leads).tolist())
    return [one._replace(times=one.times + delay, delay=delay) for one, delay in found]


def likeness(changes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The correlation (G,) of `changes` (T,) with each of `others` (G, T), which no few large ones decide."""
    own, others = _bounded(changes[None])[0], _bounded(others)
    return others @ own


def _bounded(changes: np.ndarray) -> np.ndarray:
    """Each row with its extremes cut, centred and of unit length."""
    changes = (changes / (np.abs(changes).mean(axis=1, keepdims=True) + 1e-30)).clip(-3, 3).astype(np.float32)
    changes -= changes.mean(axis=1, keepdims=True)
    return changes / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-20)


def _read(family: Family, member: Series, target: Series, as_rates: bool) -> Relative:
    read = Relative.on_clock_of(target, family.readings_of(member), family.name_of(member, target))
    quantity = member.profile.quantity
    if len(read.times) > 1 and (quantity.kind == ANGLE or (as_rates and quantity.is_modelled_by_rate)):
        return Relative.of(read.name, *plain_form(read.times, read.values, quantity, target.profile.spacing))
    return read


def _candidates(family: Family, target: Series) -> Sequence[Series]:
    """In a large family, those whose changes are most like the target's. Targets that end together share a table."""
    if len(family.members) <= MAX_CANDIDATES + 1:
        return family.members
    members = family.around(target, MAX_GLANCED)
    times, values = _as_numbers(known := target.observed()), known.values
    step = 2.0 ** np.round(np.log2(np.median(np.diff(times[-GLANCE_STEPS:])) or 1)) if len(times) > 1 else 1.0
    end = np.ceil(times[-1] / step / 32) * 32 * step
    grid = end - step * np.arange(GLANCE_STEPS)[::-1]
    if (key := (members[0], step, end)) not in family.glances:
        others = (family.readings_of(member) for member in members)
        rows = [np.interp(grid, _as_numbers(one), one.values) if len(one.values) else 0 * grid for one in others]
        if len(family.glances) >= MAX_GLANCES:
            del family.glances[next(iter(family.glances))]
        family.glances[key] = _bounded(np.diff(rows))
    alike = np.abs(family.glances[key] @ _bounded(np.diff(np.interp(grid, times, values))[None])[0])
    return [members[index] for index in np.argsort(-alike, kind="stable")[: MAX_CANDIDATES + 1]]


def _as_numbers(series: Series) -> np.ndarray:
    return series.instants.astype(np.float64)

"""A spike that only one series shows is a fault, and one that its relatives show too is real. Shapes: T rows."""

from collections.abc import Sequence

import numpy as np

from afa_hf.data.outliers import OUTLYING, departures
from afa_hf.data.series import Series
from afa_hf.transforms.related.relatives import Relative

# In deviations of a series' changes: how far out a spike lies that is taken out of a source.
SPIKE = 6.0


def are_shared(target: Series, rows: np.ndarray, relatives: Sequence[Relative]) -> np.ndarray:
    """For each of `rows`: whether at least half of the relatives that were read at that time have a spike too."""
    times, votes, voters = target.times[rows], np.zeros(len(rows)), np.zeros(len(rows))
    for one in relatives if len(rows) else ():
        nearest = np.rint(np.interp(times, one.times, np.arange(len(one.times)))).astype(np.intp)
        is_read = np.abs(one.times[nearest] - times) <= min(one.step, target.profile.reading_step) / 2
        voters += is_read
        votes += is_read & (np.abs(departures(one.values)[nearest]) > OUTLYING * _noise(one.values))
    return (votes > 0) & (2 * votes >= voters)


def without_lone_spikes(values: np.ndarray) -> np.ndarray:
    """`values` (series, T), with the spikes that no other series shows taken out of all but the first, the target."""
    is_read, sizes = ~np.isnan(values[0]), np.zeros(values.shape)
    sizes[0, is_read] = departures(values[0, is_read])
    sizes[1:] = np.reshape([departures(own) for own in values[1:]], sizes[1:].shape)
    noise = np.array([_noise(values[0, is_read]), *map(_noise, values[1:])])[:, None]
    is_spike, is_echo = (np.abs(sizes) > SPIKE * noise) & (noise > 0), np.abs(sizes) > SPIKE / 2 * noise
    # Where the target is missing, it is taken to share the spikes of the only series whose spikes it usually shares.
    is_usual = 2 * (is_spike & is_echo[0]).sum(axis=1) > (is_spike & is_read).sum(axis=1)
    is_usual &= is_usual[1:].sum() == 1
    is_lone = is_spike & (is_echo.sum(axis=0) == 1) & (is_read | ~is_usual[:, None])
    is_lone[0] = False
    # A series that ends in two leaps the same way is on a slope, as a river in flood is.
    leaps = np.diff(values[:, -3:])
    is_lone[(leaps.prod(axis=1) > 0) & (np.abs(leaps) > SPIKE / 2 * noise).all(axis=1), -2:] = False
    return values - sizes * is_lone


def _noise(readings: np.ndarray) -> float:
    """The deviation of normal noise that would make the changes between `readings` as large as they are."""
    changes = np.abs(np.diff(readings))
    return np.partition(changes, rank := int(0.8 * len(changes)))[rank] / 1.81

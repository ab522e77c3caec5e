"""Cut a long record into windows that overlap, so that a filter's memory stays bounded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    rows: np.ndarray  # of the record, in order
    own: slice  # the part of `rows` that this window answers for; the rest are readings on either side


def cut_windows(has_reading: np.ndarray, size: int, margin: int) -> Iterator[Window]:
    """Windows of up to `size` rows, each with the `margin` nearest readings on either side, however far away."""
    readings = np.flatnonzero(has_reading)
    for own in np.array_split(np.arange(len(has_reading)), -(-len(has_reading) // size)):
        first, after = readings.searchsorted([own[0], own[-1] + 1])
        before = readings[max(0, first - margin) : first]
        rows = np.concatenate([before, own, readings[after : after + margin]])
        yield Window(rows, slice(len(before), len(before) + len(own)))

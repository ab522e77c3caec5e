"""The few random draws that the generator is written in."""

import math
from bisect import bisect
from collections.abc import Mapping
from itertools import accumulate
from typing import TypeVar

import numpy as np
from scipy.signal import lfilter

T = TypeVar("T")


class Dice(np.random.Generator):
    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.random()

    def pick(self, weights: Mapping[T, float]) -> T:
        edges = list(accumulate(weights.values()))
        return list(weights)[bisect(edges, self.random() * edges[-1])]

    def shocks(self, count: int, heavy_tails: float = 0.3) -> np.ndarray:
        """Independent noise of about unit size, Student's t with probability `heavy_tails`."""
        if self.chance(heavy_tails):
            return 0.8 * self.standard_t(self.uniform(2.5, 6), count)
        return self.standard_normal(count)

    def wander(self, count: int, memory: float, heavy_tails: float = 0.0) -> np.ndarray:
        """A stationary AR(1) series of about unit size, whose correlation falls to 1/e after `memory` steps."""
        kept = math.exp(-1 / memory)
        shocks = self.shocks(count, heavy_tails)
        shocks[1:] *= math.sqrt(1 - kept**2)
        return lfilter([1.0], [1.0, -kept], shocks)

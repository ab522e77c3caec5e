"""A forecast on its way back through the transforms. Shapes: H times, Q levels, S samples, P periods."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
import torch

from afa_hf.data.series import Series
from afa_hf.model.quantiles import values_at_scores
from afa_hf.transforms.path_scores import path_scores

NUM_PATHS, MIN_PATHS = 1024, 32
MAX_ENTRIES = 2**21  # times by samples, in memory at once
normal_scores = np.vectorize(NormalDist().inv_cdf)
_EVEN_SCORES = torch.from_numpy(normal_scores((np.arange(256) + 0.5) / 256))
_TAIL_SCORE = torch.from_numpy(normal_scores([0.95]))


class Draws(NamedTuple):
    """Sample paths that a user asks for. They are the first `paths` of `sample_paths`, which mirror no other."""

    paths: int
    seed: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Distribution(ABC):
    """The forecast of one series. What lies beyond a bound counts as lying at it."""

    bounds: tuple[float, float] = (-math.inf, math.inf)
    covariate_share: np.ndarray | None = None  # (H,) what covariates that differ from their recent mean add
    # What each covariate, "holidays" and each related series adds to the median, (H,), by its name.
    effects: Mapping[str, np.ndarray] = field(default_factory=dict)
    past_effect: np.ndarray | None = None  # (rows of the series,) the sum of those effects in the history
    set_aside: np.ndarray | None = None  # (rows of the series,) true for the readings that cleaning left out

    @abstractmethod
    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """(H, Q)"""

    @abstractmethod
    def mean(self) -> np.ndarray:
        """(H,)"""

    @abstractmethod
    def sample_paths(self) -> np.ndarray:
        """(H, S). The same forecast always gives the same paths, and the caller's random state is left alone."""

    def period_totals(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Samples (P, S) and the means (P,), for periods that begin at the times numbered `starts`."""
        return np.add.reduceat(self.sample_paths(), starts), np.add.reduceat(self.mean(), starts)

    def clipped(self, lower: float, upper: float) -> Self:
        return replace(self, bounds=(max(lower, self.bounds[0]), min(upper, self.bounds[1])))

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values if self.bounds == (-math.inf, math.inf) else values.clip(*self.bounds)


@dataclass(frozen=True, eq=False)
class QuantileKnots(Distribution):
    """As the forecaster gives it."""

    series: Series
    times: np.ndarray  # (H,)
    knots: np.ndarray  # (H, Q), the quantiles at `levels`, before the bounds
    levels: Sequence[float]
    draws: Draws | None = None
    narrowing_at_zero: float = 1.0  # for a series that rests at zero, too wide a band is too high a mean

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        if all(level in self.levels for level in levels):
            return self._bounded(self.knots[:, [self.levels.index(level) for level in levels]])
        scores = torch.from_numpy(normal_scores(levels))
        return self._bounded(values_at_scores(torch.from_numpy(self.knots), self.levels, scores).numpy())

    def mean(self) -> np.ndarray:
        """That of many evenly spaced quantiles."""
        parts = torch.from_numpy(self.knots).split(MAX_ENTRIES // len(_EVEN_SCORES))
        return np.concatenate([self._at_scores(part, _EVEN_SCORES).mean(axis=1) for part in parts])

    def sample_paths(self) -> np.ndarray:
        if not self.series.has_readings:
            return np.full((len(self.times), 2 * MIN_PATHS), np.nan)
        pairs = int(np.clip(MAX_ENTRIES // len(self.times), MIN_PATHS, NUM_PATHS)) // 2
        generator = torch.Generator().manual_seed(0)  # the global one is shared with other threads
        if self.draws is not None:
            name = f"{self.draws.seed} {self.series.id} {self.series.name}"  # series must not move in step
            pairs = max(pairs, self.draws.paths)
            generator.manual_seed(zlib.crc32(name.encode(errors="replace")))
        scores = path_scores(self.series.observed(), self.times, pairs, generator)
        # Each path's mirror image cancels its luck in the mean.
        paths = self._at_scores(torch.from_numpy(self.knots), torch.cat([scores, -scores], dim=1))
        if not self._rests_at_zero():
            return paths
        # Quantiles blur the gap between nothing and the smallest amount. Rounding by chance keeps the mean.
        smallest = self.series.values[self.series.values > 0].min()
        rounded = smallest * (paths > smallest * torch.rand(paths.shape, generator=generator).numpy())
        return self._bounded(np.where(paths < smallest, rounded, paths))

    def _rests_at_zero(self) -> bool:
        return bool(self.bounds[0] == 0 and (self.series.values == 0).any() and (self.series.values > 0).any())

    def _at_scores(self, knots: torch.Tensor, scores: torch.Tensor) -> np.ndarray:
        if not self._rests_at_zero():
            return self._bounded(values_at_scores(knots, self.levels, scores).numpy())
        # Quantiles say little about the far tail, and over many steps that are mostly zero its errors would add up.
        tail = values_at_scores(knots, self.levels, _TAIL_SCORE).clamp(min=np.nanmax(self.series.values))
        return self._bounded(
            values_at_scores(knots, self.levels, self.narrowing_at_zero * scores).minimum(tail).numpy()
        )

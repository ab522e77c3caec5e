"""Read means and sample paths off a forecast's quantiles. Shapes: T readings, H times, Q levels, S samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri

from afa_hf.data.series import Series
from afa_hf.model.forecaster.sampling import correlated_scores, error_process
from afa_hf.model.quantiles import interpolate_quantiles, values_at_scores

NUM_PATHS, MIN_PATHS = 1024, 32
MAX_ENTRIES = 2**21  # times by samples, in memory at once
RECENT_READINGS = 1024
# The share of an error's variance that lasts through the whole forecast, because the level is only an estimate.
LEVEL_SHARE = 0.03
# For a series that rests at zero, too wide a band is too high a mean, and the models' bands are wide there.
NARROWING_AT_ZERO = 0.9
_EVEN_SCORES = torch.from_numpy(ndtri((np.arange(256) + 0.5) / 256))
_TAIL_SCORE = torch.from_numpy(ndtri([0.95]))


@dataclass(frozen=True, eq=False)
class Distribution:
    """The forecast of one target of a plain series. What lies beyond a bound counts as lying at it."""

    series: Series
    target: int
    times: np.ndarray  # (H,)
    knots: np.ndarray  # (H, Q), the quantiles at `levels`, before the bounds
    levels: Sequence[float]
    lower_bound: float
    upper_bound: float

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self._bounded(interpolate_quantiles(torch.from_numpy(self.knots), self.levels, levels))

    def mean(self) -> np.ndarray:
        """(H,), as the mean of many evenly spaced quantiles."""
        parts = torch.from_numpy(self.knots).split(MAX_ENTRIES // len(_EVEN_SCORES))
        return np.concatenate([self._at_scores(part, _EVEN_SCORES).mean(axis=1) for part in parts])

    def sample_paths(self) -> np.ndarray:
        """(H, S). The same forecast always gives the same paths, and the caller's random state is left alone."""
        rows = self.series.target_rows[self.target]
        times, readings = (x[rows][-RECENT_READINGS:] for x in (self.series.times, self.series.values[:, self.target]))
        step = self.series.spacing
        past, future = (torch.from_numpy((x - times[-1]) / step)[None] for x in (times, self.times))
        season = torch.tensor([[(self.series.season or np.inf) / step]], dtype=torch.float64)
        decay, noise = error_process(torch.tensor(readings)[None], past, season)

        pairs = int(np.clip(MAX_ENTRIES // len(self.times), MIN_PATHS, NUM_PATHS)) // 2
        generator = torch.Generator().manual_seed(0)  # the global one is shared with other threads
        scores = correlated_scores(future, decay, noise, pairs, generator)[0]
        level = torch.randn(pairs, generator=generator, dtype=scores.dtype)
        scores = (1 - LEVEL_SHARE) ** 0.5 * scores + LEVEL_SHARE**0.5 * level
        # Each path's mirror image cancels its luck in the mean.
        return self._at_scores(torch.from_numpy(self.knots), torch.cat([scores, -scores], dim=1))

    def _at_scores(self, knots: torch.Tensor, scores: torch.Tensor) -> np.ndarray:
        readings = self.series.values[:, self.target]
        rests_at_zero = self.lower_bound == 0 and (readings == 0).any() and (readings > 0).any()
        values = values_at_scores(knots, self.levels, NARROWING_AT_ZERO * scores if rests_at_zero else scores)
        if rests_at_zero:
            # Quantiles blur the gap between nothing and the smallest amount, and say little about the far tail. Over
            # many steps that are mostly zero, both errors would add up.
            smallest = readings[readings > 0].min()
            values = torch.where(values < smallest / 2, 0.0, values.clamp(min=smallest))
            tail = values_at_scores(knots, self.levels, _TAIL_SCORE)
            values = values.minimum(tail.clamp(min=np.nanmax(readings)))
        return self._bounded(values)

    def _bounded(self, values: torch.Tensor) -> np.ndarray:
        return values.clamp_(self.lower_bound, self.upper_bound).numpy()

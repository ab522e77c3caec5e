"""A model reads an angle unwrapped, and its answer is brought back to the circle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.quantities.angles import HALF_TURN, nearest_turn, unwrap, wrap
from afa_hf.data.quantities.kinds import ANGLE
from afa_hf.data.results import SIGNALS, Estimate
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.distributions import Distribution


@dataclass
class Angle(Transform[Distribution | Estimate]):
    readings: np.ndarray  # which show whether the circle starts at 0 or at -180

    @classmethod
    def fit(cls, request: Request, context: Context) -> "Angle | None":
        return cls(request.series.readings().values) if request.series.profile.quantity.kind == ANGLE else None

    def apply(self, request: Request) -> Request:
        values, line = request.series.values.copy(), unwrap(self.readings)
        if request.centre is not None:
            line += nearest_turn(np.median(line), request.centre) - np.median(line)
        values[request.series.reading_rows] = line
        return replace(request, series=request.series.as_level(values))

    def invert(self, answer: Distribution | Estimate) -> Distribution | Estimate:
        if isinstance(answer, Estimate):
            return answer.with_signals({name: wrap(answer.columns[name], self.readings) for name in SIGNALS})
        return _Wrapped(answer, self.readings)


@dataclass(frozen=True, eq=False)
class _Wrapped(Distribution):
    line: Distribution
    readings: np.ndarray

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """The median is wrapped, and the other quantiles keep their order around it, so they may pass 0 or 360."""
        median = self.line.quantiles([0.5])
        spread = (self.line.quantiles(levels) - median).clip(-HALF_TURN, HALF_TURN)
        return self._bounded(wrap(median, self.readings) + spread)

    def mean(self) -> np.ndarray:
        return self._bounded(wrap(self.line.mean(), self.readings))

    def sample_paths(self) -> np.ndarray:
        return self._bounded(wrap(self.line.sample_paths(), self.readings))

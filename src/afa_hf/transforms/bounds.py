"""Keep an answer within the bounds of its series. The model never learns of them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afa_hf.data.quantities.kinds import GIVEN
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.distributions import QuantileKnots


@dataclass
class Bounds(Transform):
    lower: float
    upper: float

    @classmethod
    def fit(cls, request: Request, context: Context) -> "Bounds | None":
        quantity = request.series.profile.quantity
        bounds = quantity.lower_bound, quantity.upper_bound
        return None if bounds == (-math.inf, math.inf) else cls(*bounds)

    def apply(self, request: Request) -> Request:
        return request

    def invert(self, answer: Any) -> Any:
        if isinstance(answer, QuantileKnots):
            return within(answer, self.lower, self.upper)
        return answer.clipped(self.lower, self.upper)


def within(answer: QuantileKnots, lower: float, upper: float) -> QuantileKnots:
    """A bound that was only detected is no certainty, so a band that lies wholly beyond one is moved back to it."""
    evidence = answer.series.profile.evidence
    floor = -math.inf if evidence.get("lower_bound") == GIVEN else lower
    ceiling = math.inf if evidence.get("upper_bound") == GIVEN else upper
    low, median, high = replace(answer, bounds=(-math.inf, math.inf)).quantiles([0.1, 0.5, 0.9]).T
    shift = np.where((high <= floor) | (low >= ceiling), median.clip(floor, ceiling) - median, 0.0)
    return replace(answer, knots=answer.knots + shift[:, None]).clipped(lower, upper)

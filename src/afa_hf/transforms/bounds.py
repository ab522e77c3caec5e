"""Keep an answer within the bounds of its series. The model never learns of them."""

import math
from dataclasses import dataclass
from typing import Any

from afa_hf.transforms.base import Context, Request, Transform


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
        return answer.clipped(self.lower, self.upper)

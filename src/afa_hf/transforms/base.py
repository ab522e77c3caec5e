"""What a transform is, and what it works on. `pipeline/path.py` has the list of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from afa_hf.data.outliers import Expectation
from afa_hf.data.series import Group, Series
from afa_hf.transforms.distributions import QuantileKnots

Answer = TypeVar("Answer")  # a `Distribution` at future times, or an `Estimate` at the series' own rows


@dataclass(frozen=True, eq=False)
class Request:
    """A question about one series. Transforms replace `series` and `future`, and leave `group` as it was read."""

    series: Series
    group: Group
    future: np.ndarray | None = None  # (H,) times on the series' clock. None asks about its own rows
    centre: float | None = None  # the level that a fitted estimator expects, for series whose level is arbitrary


@dataclass(frozen=True)
class Context:
    """What a job lends to the transforms."""

    forecast: Callable[[Sequence[Request]], list[QuantileKnots]] | None = None  # the forecaster's runner
    learns_covariates: bool = False  # the model does not read them itself
    holidays: str | None = None  # a country's code
    expect: Callable[[Sequence[Series]], list[Expectation]] | None = None  # the filter's estimates, to clean with
    clean: bool | None = None  # None leaves it to a test of each history
    reads_together: bool = False  # the model needs all the targets of an id
    band: float | None = None  # the share of new readings that a filter's band holds


class Transform(ABC, Generic[Answer]):
    """An instance has been fitted to one request."""

    finding: Any = None  # something small for `report`, which outlives the instance

    @classmethod
    def fit_all(cls, requests: Sequence[Request], context: Context) -> list["Transform | None"]:
        """A transform that runs a model overrides this, to batch the requests."""
        return [cls.fit(request, context) if request.series.has_readings else None for request in requests]

    @classmethod
    def fit(cls, request: Request, context: Context) -> "Transform | None":
        """None if the series needs no such transform."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, request: Request) -> Request:
        """The request as the next transform, or the model, is given it."""

    @abstractmethod
    def invert(self, answer: Answer) -> Answer:
        """The answer to the request that `apply` was given, from the answer to the one that it made."""

    @classmethod
    def report(cls, findings: Sequence[Any]) -> None:
        """Tell the user, once for the whole call."""

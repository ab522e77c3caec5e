"""A forecast together with the series that it continues: what tables and plots are made from."""

from dataclasses import dataclass

import numpy as np

from afa_hf.data.series import Series


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast of one target of one series, at H instants and Q levels."""

    series: Series
    target: int
    instants: np.ndarray  # (H,)
    median: np.ndarray  # (H,)
    levels: tuple[float, ...]
    quantiles: np.ndarray  # (H, Q)
    mean: np.ndarray | None = None  # (H,)
    period: float | None = None  # on the series' clock, if each row is the total of a period that starts at its instant
    covariate_share: np.ndarray | None = (
        None  # (H,) how far covariates that differ from their recent mean move the median
    )

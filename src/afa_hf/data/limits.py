"""The sizes past which a request is refused at once, instead of running out of time or memory."""

import numpy as np

from afa_hf.data.time.clocks import ONE_SECOND
from afa_hf.data.time.durations import YEAR
from afa_hf.errors import InputError

MAX_ROWS = 100_000_000
MAX_SERIES = 1_000_000
MAX_HORIZON = 200_000  # steps after the last observation
MAX_FORECAST_ROWS = 50_000_000
LAST_YEAR = 9000  # later dates are placeholders for "never"
_TOO_LATE = np.datetime64(str(LAST_YEAR), "us")


def check_limit(count: float, limit: int, what: str, cure: str) -> None:
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}. {cure}")


def check_dates(instants: np.ndarray, where: str) -> None:
    """Refuse sorted dates that hold a placeholder, such as 9999-12-31 or 0001-01-01."""
    if instants.dtype.kind != "M" or not len(instants):
        return
    stray = None
    span = (instants[-1] - instants[0]) / ONE_SECOND
    if instants[-1] >= _TOO_LATE:
        stray = instants[-1]
    elif span > 100 * YEAR and len(instants) > 2:
        gaps = np.diff(instants) / ONE_SECOND
        widest = int(gaps.argmax())
        if gaps[widest] > 0.9 * span:
            stray = instants[widest if 2 * widest < len(gaps) - 1 else widest + 1]
    if stray is not None:
        date = stray.astype("datetime64[D]")
        raise InputError(
            f"The date {date}{where} is too far from any other to be a real reading. Correct or remove its row."
        )

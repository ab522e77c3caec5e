"""What a chart shows, in terms that no drawing library owns.

`x` is the time on the wall clock, or plain numbers. A NaN in `y` breaks a line or a band. Later marks lie on top, and
those with a label appear in the legend.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Literal

import numpy as np

from afa_hf.data.quantities.angles import TURN, wrap

INK, GREY, PALE_GREY, GRID = "#2b3440", "#7d8896", "#d3d9e0", "#eceff3"
BLUE, RED, ORANGE, HIGHLIGHT = "#1f6fb4", "#d1495b", "#e08a1e", "#f2b134"
MAX_TITLE = 60


@dataclass(frozen=True, eq=False)
class Line:
    x: np.ndarray
    y: np.ndarray
    label: str
    colour: str
    width: float = 1.0  # in points
    dash: Literal["solid", "dashed", "dotted"] = "solid"


@dataclass(frozen=True, eq=False)
class Dots:
    x: np.ndarray
    y: np.ndarray
    label: str
    colour: str
    size: float = 2.5  # the diameter in points
    shape: Literal["dot", "ring", "cross"] = "dot"
    true_y: np.ndarray | None = None  # of readings that are drawn nearer than they lie


@dataclass(frozen=True, eq=False)
class Band:
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    label: str
    colour: str
    opacity: float = 1.0


Mark = Line | Dots | Band


@dataclass(frozen=True, eq=False)
class Overview:
    """A summary of a long record, drawn above the stretch that is shown in detail."""

    marks: list[Mark]
    caption: str
    detail_caption: str


@dataclass(frozen=True, eq=False)
class Chart:
    """`marks` cover the whole record. A picture shows those within `window`, and a zoomable chart starts there."""

    title: str
    marks: list[Mark]
    window: tuple[Any, Any]
    zone: tzinfo | None = None
    overview: Overview | None = None
    last_reading: Any = None  # the time at which a forecast takes over
    angle_range: np.ndarray | None = None  # the least and greatest reading, if they are angles
    is_thinned: bool = False  # some readings were left out to keep the file small

    @property
    def has_dates(self) -> bool:
        return self.marks[0].x.dtype.kind == "M"

    def as_read(self, y: np.ndarray) -> np.ndarray:
        """Angles are drawn on the turn that keeps a line whole, and labelled as the readings are written."""
        return y if self.angle_range is None else wrap(y, self.angle_range)

    def angle_ticks(self, marks: list[Mark], most: int) -> dict[float, str]:
        """About `most` round angles over the height of `marks`, and their labels."""
        step = next((step for step in (1, 2, 5, 10, 15, 30, 45, 90) if spread(marks) <= most * step), 180)
        ticks = np.arange(-2 * TURN, 2 * TURN + 1, step)
        return {float(tick): f"{angle:g}°" for tick, angle in zip(ticks, self.as_read(ticks), strict=True)}

    def in_window(self) -> list[Mark]:
        return [crop(mark, (mark.x >= self.window[0]) & (mark.x <= self.window[1])) for mark in self.marks]


def spread(marks: list[Mark]) -> float:
    """The height that the marks take up."""
    edges = [y for mark in marks for y in ((mark.low, mark.high) if isinstance(mark, Band) else (mark.y,))]
    return float(np.ptp(np.concatenate([y[~np.isnan(y)] for y in edges])))


def crop(mark: Mark, rows: np.ndarray) -> Mark:
    fields = {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in vars(mark).items()}
    return type(mark)(**fields)


def title_of(id: Hashable, name: str) -> str:
    """One line of printable text."""
    text = str(name if id is None else f"{id}: {name}")
    title = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    half = MAX_TITLE // 2
    return title if len(title) <= MAX_TITLE else f"{title[:half]}…{title[-half:]}"


def tint(colour: str, strength: float) -> str:
    """`colour` mixed with white. Unlike transparent ones, nested bands of tints have the shades of their legend."""
    return "#" + "".join(f"{round(255 - strength * (255 - part)):02x}" for part in bytes.fromhex(colour[1:]))

"""A `Series` is one variable at its own times, and a `Group` holds those that belong together. Shapes: T rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from typing import Any, Literal

import numpy as np

from afa_hf.data.limits import MAX_HORIZON, check_limit
from afa_hf.data.notes import in_series
from afa_hf.data.profile import Profile, Readings, ShorterThanStep
from afa_hf.data.quantities.kinds import Quantity
from afa_hf.data.time.clocks import ONE_SECOND, Clock, ScheduleClock
from afa_hf.data.time.durations import Duration, DurationLike, parse_duration
from afa_hf.errors import InputError
from afa_hf.released import moved

__getattr__ = moved("split_series", "afa_hf.training.series")

Role = Literal["target", "known ahead", "past only"]


@dataclass(frozen=True, eq=False)
class Series:
    """Rows are in order of time. Until `with_profile` gives it a clock, a series has `instants` but no `times`."""

    id: Hashable
    name: str
    instants: np.ndarray  # (T,), see `clocks`
    values: np.ndarray  # (T,), NaN where missing
    zone: tzinfo | None = None
    variances: np.ndarray | None = None  # (T,) of any error bars, NaN where unknown
    role: Role = "target"
    is_categorical: bool = False  # the values are codes
    profile: Profile = field(default_factory=Profile)
    times: np.ndarray = field(default_factory=lambda: np.empty(0))  # (T,) on the profile's clock

    @property
    def label(self) -> str:
        return f"{self.name!r}{in_series(self.id)}"

    @cached_property
    def reading_rows(self) -> np.ndarray | slice:
        """The rows that have a value: a slice, which is free to apply, if that is all."""
        missing = np.isnan(self.values)
        return np.flatnonzero(~missing) if np.count_nonzero(missing) else slice(None)

    @property
    def has_readings(self) -> bool:
        return len(self.values if isinstance(self.reading_rows, slice) else self.reading_rows) > 0

    @property
    def elapsed(self) -> np.ndarray:
        """(T,) since the first row, in seconds if there are dates: the time of a system that knows no calendar."""
        elapsed = self.instants - self.instants[0]
        return elapsed / ONE_SECOND if elapsed.dtype.kind == "m" else elapsed.astype(np.float64)

    def observed(self) -> "Series":
        """Without the empty rows."""
        return self if isinstance(self.reading_rows, slice) else self.take(self.reading_rows)

    def readings(self) -> Readings:
        return Readings(self.id, self.name, self.instants[self.reading_rows], self.values[self.reading_rows], self.zone)

    def take(self, rows: slice | np.ndarray) -> "Series":
        arrays: dict[str, Any] = {name: x[rows] for name, x in self._arrays().items()}
        return replace(self, **arrays)

    def without(self, rows: np.ndarray) -> "Series":
        """With no reading where `rows` (T,) is true."""
        return replace(self, values=np.where(rows, np.nan, self.values))

    def as_of(self, instant: Any) -> "Series":
        """What was known at `instant`."""
        return self if self.role == "known ahead" else self.take(slice(self.instants.searchsorted(instant, "right")))

    def with_profile(self, profile: Profile) -> "Series":
        return replace(self, profile=profile, times=np.maximum.accumulate(profile.clock.read(self.instants)))

    def with_rows_at(self, instants: np.ndarray) -> "Series":
        """With an empty row at each of `instants` that has none."""
        if not len(added := np.setdiff1d(instants, self.instants)):
            return self
        merged = np.concatenate([self.instants, added])
        return self._spread(np.argsort(merged, kind="stable").argsort(), np.sort(merged)).with_profile(self.profile)

    def as_level(self, values: np.ndarray | None = None) -> "Series":
        """What a transform leaves: a series of no special kind and with no bounds, and perhaps with other `values`."""
        profile = replace(self.profile, quantity=Quantity())
        return replace(self, values=self.values if values is None else values, profile=profile)

    def values_at(self, times: np.ndarray) -> np.ndarray:
        """The latest reading at each of `times`; else linear between the rows, and NaN beside an empty one."""
        if not self.has_readings:
            return np.full(len(times), np.nan)
        known, between = self.observed(), np.interp(times, self.times, self.values, np.nan, np.nan)
        rows = known.times.searchsorted(times, side="right") - 1
        return np.where(known.times[rows] == times, known.values[rows], between)

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in ("instants", "values", "variances", "times")}
        return {name: x for name, x in arrays.items() if x is not None and len(x)}

    def _spread(self, rows: np.ndarray, instants: np.ndarray) -> "Series":
        """At `instants`, of which the first of `rows` are its own and the rest are empty."""
        values, variances = np.full((2, len(instants)), np.nan)
        own = rows[: len(self.values)]
        values[own], variances[own] = self.values, np.nan if self.variances is None else self.variances
        return replace(self, instants=instants, values=values, variances=None if self.variances is None else variances)


def on_shared_rows(series: Sequence[Series]) -> list[Series]:
    """Series of one clock, each with an empty row wherever only another has one."""
    if all(np.array_equal(one.times, series[0].times) for one in series[1:]):
        return list(series)
    # The imaginary part numbers the rows that share a time, and complex numbers sort by their real part first.
    keys = [one.times + 1j * (np.arange(len(one.times)) - one.times.searchsorted(one.times)) for one in series]
    shared, first = np.unique(np.concatenate(keys), return_index=True)
    instants = np.concatenate([one.instants for one in series])[first]
    spread = (one._spread(shared.searchsorted(own), instants) for one, own in zip(series, keys, strict=True))
    return [replace(one, times=shared.real) for one in spread]


@dataclass(frozen=True, eq=False)
class Family:
    """Targets that may inform each other. Each has its own times."""

    members: tuple[Series, ...]
    until: Any = None  # in a backtest, the instant after which none of them is known
    glances: dict[Hashable, np.ndarray] = field(default_factory=dict)  # a cache of `transforms/related/relatives.py`
    pasts: dict[Any, "Family"] = field(default_factory=dict)

    @cached_property
    def places(self) -> dict[tuple[Hashable, str], int]:
        return {(member.id, member.name): place for place, member in enumerate(self.members)}

    @cached_property
    def most_rows(self) -> int:
        return max(len(member.values) for member in self.members)

    def as_of(self, instant: Any) -> "Family":
        """All the trials of one origin share it, and so its cache."""
        if instant not in self.pasts:
            self.pasts[instant] = Family(self.members, instant)
        return self.pasts[instant]

    def around(self, member: Series, count: int) -> tuple[Series, ...]:
        """The block of `count` members that it is in, which bounds the work for each member of a large family."""
        start = min(self.places[member.id, member.name] // count * count, max(0, len(self.members) - count))
        return self.members[start : start + count]

    def readings_of(self, member: Series) -> Series:
        return (member if self.until is None else member.as_of(self.until)).observed()

    def name_of(self, member: Series, target: Series) -> str:
        """Just enough to tell it from the `target`."""
        if member.id == target.id:
            return str(member.name)
        return str(member.id) if member.name == target.name else f"{member.id}/{member.name}"


@dataclass(frozen=True, eq=False)
class Group:
    """The series of one id. Its targets share a spacing, and so the times of their forecasts."""

    targets: tuple[Series, ...]
    covariates: tuple[Series, ...] = ()
    family: Family | None = None  # its targets and those that are related to them, if that makes several

    @property
    def id(self) -> Hashable:
        return self.targets[0].id

    @property
    def target_names(self) -> list[str]:
        return [str(target.name) for target in self.targets]

    @property
    def label(self) -> str:
        return ", ".join(repr(target.name) for target in self.targets) + in_series(self.id)

    @property
    def clock(self) -> Clock:
        return self.targets[0].profile.clock

    @property
    def spacing(self) -> float:
        return self.targets[0].profile.spacing

    @property
    def has_readings(self) -> bool:
        return any(target.has_readings for target in self.targets)

    @cached_property
    def last_instant(self) -> np.ndarray:
        """That of the last reading of any target, (1,)."""
        return np.concatenate([one.instants[one.reading_rows][-1:] for one in self.targets]).max(keepdims=True)

    def stack(self) -> np.ndarray:
        """The values (T, targets) of targets that share their rows."""
        return np.stack([target.values for target in self.targets], axis=1)

    def take(self, rows: slice | np.ndarray) -> "Group":
        """Some rows of targets that share them. The covariates stay whole."""
        return replace(self, targets=tuple(target.take(rows) for target in self.targets))


def horizon_steps(group: Group, asked: DurationLike | Duration) -> int:
    """How many steps of `group` a horizon such as 24, "24" or "2 days" covers, to the nearest step."""
    horizon = asked if isinstance(asked, Duration) else parse_duration(asked, "horizon")
    if horizon.unit == "steps" and not horizon.amount.is_integer():
        raise InputError(f"The horizon must be a whole number of steps or a duration, not {horizon.amount:g}.")
    length = group.clock.measure(horizon, group.spacing)
    steps = length / group.spacing
    if isinstance(group.clock, ScheduleClock) and horizon.unit != "steps" and steps > 0.5:
        steps = group.clock.steps_within(group.last_instant, group.spacing, length)
    check_horizon(steps)
    if steps <= 0.5:
        raise ShorterThanStep(
            f"The horizon is shorter than one step ({group.clock.describe(group.spacing)}){in_series(group.id)}. "
            "Ask for a longer one, or set a finer step with --freq."
        )
    return round(steps)


def check_horizon(steps: float) -> None:
    check_limit(steps - 1e-6, MAX_HORIZON, "steps of horizon", "Ask for fewer, or average the data to a coarser step.")

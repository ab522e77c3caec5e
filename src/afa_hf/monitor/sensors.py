"""What a monitor knows of a sensor besides its arrays, and the same as JSON."""

from dataclasses import asdict, dataclass, field, fields
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from afa_hf.data.profile import Profile
from afa_hf.data.quantities.kinds import Quantity
from afa_hf.data.time.clocks import BusinessDayClock, Clock, MonthClock, NumberClock, ScheduleClock, SecondClock

CLOCKS: dict[str, type[Clock]] = {
    "number": NumberClock,
    "second": SecondClock,
    "schedule": ScheduleClock,
    "month": MonthClock,
    "business day": BusinessDayClock,
}
# The fields of clocks that JSON holds in another type: how to write each, and how to read it.
_CLOCK_FIELDS: dict[str, Any] = {
    "origin": (lambda x: int(x.astype("datetime64[us]").astype(np.int64)), lambda x: np.datetime64(x, "us")),
    "time_of_day": (lambda x: int(x.astype("timedelta64[us]").astype(np.int64)), lambda x: np.timedelta64(x, "us")),
    "slots": (lambda x: list(map(int, x)), tuple),
}


@dataclass
class Episode:
    """A sensor's part in an incident. The integers are ranks of its readings."""

    start: int
    detected: int
    last_sudden: int  # the latest reading that was out of the ordinary by itself
    started_at: float  # instants
    detected_at: float
    symptoms: list[str] = field(default_factory=list)
    kind: str = ""
    size: float = 0.0  # see `Diagnosis`
    description: str = ""
    severity: float = 0.0  # the highest ratio of a symptom to its limit
    reported_severity: float = 0.0


@dataclass(eq=False)
class Sensor:
    id: list[Any]  # a text or a number for each id column
    name: str
    group: str | None = None
    profile: Profile = field(default_factory=Profile)
    episode: Episode | None = None
    calm_since: int = 0  # the rank at which the last episode ended
    last_symptom: int = 0
    jobs: list[list[float]] = field(default_factory=list)  # the time on its clock and the signal, of recent outbursts
    is_silent: bool = False
    leap: float | None = None  # the instant of a reading that lay too far ahead to be believed
    peers: list[list[float]] = field(default_factory=list)  # see `peers.py`

    @property
    def key(self) -> tuple[str, ...]:
        """As text, because one table may hold 7 where another holds "7"."""
        return self.name, *map(str, self.id)

    @property
    def label(self) -> str:
        return "/".join([*self.key[1:], self.name])

    def to_json(self) -> dict[str, Any]:
        episode = self.episode and asdict(self.episode)
        return vars(self) | {"profile": _write_profile(self.profile), "episode": episode}

    @classmethod
    def from_json(cls, stored: dict[str, Any], zone: tzinfo | None) -> "Sensor":
        episode = stored["episode"] and Episode(**stored["episode"])
        parsed: dict[str, Any] = {"profile": _read_profile(stored["profile"], zone), "episode": episode}
        return cls(**stored | parsed)


def write_zone(zone: tzinfo | None) -> str | float | None:
    """Its name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]  # of dateutil
    return name or (zone.utcoffset(None) or timedelta()).total_seconds()


def read_zone(stored: str | float | None) -> tzinfo | None:
    if stored is None:
        return None
    return ZoneInfo(stored) if isinstance(stored, str) else timezone(timedelta(seconds=stored))


def _write_profile(profile: Profile) -> dict[str, Any]:
    clock = {each.name: getattr(profile.clock, each.name) for each in fields(profile.clock) if each.name != "zone"}
    clock |= {name: write(clock[name]) for name, (write, _) in _CLOCK_FIELDS.items() if name in clock}
    clock["type"] = next(name for name, kind in CLOCKS.items() if type(profile.clock) is kind)
    quantity = profile.quantity._replace(evidence=())._asdict()
    return {each.name: getattr(profile, each.name) for each in fields(profile)} | {"clock": clock, "quantity": quantity}


def _read_profile(stored: dict[str, Any], zone: tzinfo | None) -> Profile:
    clock, quantity = dict(stored["clock"]), stored["quantity"]
    clock |= {name: read(clock[name]) for name, (_, read) in _CLOCK_FIELDS.items() if name in clock}
    quantity = quantity | {"evidence": (), "reset": quantity["reset"] and tuple(quantity["reset"])}
    parsed: dict[str, Any] = {"clock": CLOCKS[clock.pop("type")](zone=zone, **clock), "quantity": Quantity(**quantity)}
    return Profile(**stored | parsed)

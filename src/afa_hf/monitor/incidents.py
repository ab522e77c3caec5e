"""From episodes to incidents. The sensors of a group that fall ill together share one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from afa_hf.data.notes import first_few
from afa_hf.monitor.diagnosis import SILENCE
from afa_hf.monitor.episodes import Report
from afa_hf.monitor.sensors import Sensor

# In steps: how far apart episodes may start and be one event, and how far if the sensors move together.
SAME_START, SAME_START_OF_PEERS = 3.5, 64
CLOSED_KEPT = 4  # for each group, since a sensor may be slow to notice what the others are already over

Key = tuple[int, int]  # a sensor's row, and its episode's key


@dataclass(eq=False)
class Incident:
    """It goes by the sensor that noticed it first."""

    parts: dict[Key, Report] = field(default_factory=dict)

    @property
    def lead(self) -> Report:
        return next(iter(self.parts.values()))

    @property
    def is_open(self) -> bool:
        return any(part.end is None for part in self.parts.values())

    def summary(self, sensors: Sequence[Sensor]) -> Report:
        lead, parts = self.lead, self.parts.values()
        others = [sensors[row].label for row in dict.fromkeys(part.row for part in parts) if row != lead.row]
        shared = f" The event is shared by {len(others) + 1:,} sensors: also {first_few(others, 8)}." if others else ""
        end = None if self.is_open else max(part.end for part in parts if part.end is not None)
        return lead._replace(
            end=end, severity=max(part.severity for part in parts), description=lead.description + shared
        )


class Ledger:
    """The incidents that may still change."""

    def __init__(self, sensors: list[Sensor], stored: Iterable[list[list[Any]]] = ()) -> None:
        self.sensors = sensors
        self._by_group: dict[Any, list[Incident]] = {}
        self._by_part: dict[Key, Incident] = {}
        self.adopt([Report(*part) for part in parts] for parts in stored)

    def adopt(self, incidents: Iterable[list[Report]]) -> None:
        for parts in incidents:
            incident = Incident({(part.row, part.key): part for part in parts})
            self._group_of(incident.lead).append(incident)
            self._by_part |= dict.fromkeys(incident.parts, incident)

    def parts(self) -> list[list[Report]]:
        return [list(incident.parts.values()) for group in self._by_group.values() for incident in group]

    def enter(self, reports: Iterable[Report]) -> tuple[list[Report], list[Key]]:
        """The incidents that the reports change, as they then stand, and the keys of those that they open."""
        changed, opened = {}, []
        for report in sorted(reports, key=lambda report: (report.at, report.row)):
            key, group = (report.row, report.key), self._group_of(report)
            incident = self._by_part.get(key) or next((one for one in group if self._is_shared(one, report)), None)
            if incident is None:
                group.append(incident := Incident())
                opened.append(key)
            incident.parts[key], self._by_part[key], changed[id(incident)] = report, incident, incident
            if report.end is not None:
                self._forget_closed(group, CLOSED_KEPT * (self.sensors[report.row].group is not None))
        return [incident.summary(self.sensors) for incident in changed.values()], opened

    def _group_of(self, report: Report) -> list[Incident]:
        group = self.sensors[report.row].group
        return self._by_group.setdefault(report.row if group is None else group, [])

    def _is_shared(self, incident: Incident, report: Report) -> bool:
        lead, rows = incident.lead, {row for row, _ in incident.parts}
        if report.row in rows or (lead.kind == SILENCE) != (report.kind == SILENCE):
            return False
        apart = abs(report.start - lead.start) / max(report.step, lead.step)
        are_peers = not rows.isdisjoint(report.peers) and incident.is_open and lead.kind != SILENCE
        return apart <= (SAME_START_OF_PEERS if are_peers and not (report.is_apart or lead.is_apart) else SAME_START)

    def _forget_closed(self, group: list[Incident], kept: int) -> None:
        closed = [incident for incident in group if not incident.is_open]
        for incident in closed[: max(len(closed) - kept, 0)]:
            group.remove(incident)
            for key in incident.parts:
                del self._by_part[key]

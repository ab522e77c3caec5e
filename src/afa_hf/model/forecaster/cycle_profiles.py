"""Profiles of up to three cycles, such as the day, the week and the year, from the whole history.

The readings are averaged into a table with a row for each turn of the cycle and a column for each phase, which takes
time linear in their number. A slot's profiles come from the rows before its own, so their errors over the context show
how far to trust them. Each cycle is read from what the shorter ones leave unexplained.

Shapes: R series, T readings, N tokens, M turns, P phases.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .history import ReadingHistory
from .scaling import Scaler
from .timeline import MIN_SEASON_STEPS, SLOTS, SNAP, Timeline
from .token_windows import TokenWindows

NUM_CYCLES = 3
# The latest turn, the median of the latest five, the mean, and the mean smoothed over neighbouring phases.
PROFILES_PER_CYCLE = 4
# Whether the cycle is there, its length, its number of turns, and how well its broad shape and its detail repeat.
EVIDENCE_PER_CYCLE = 5
MAX_PHASES = 365
MAX_TURNS = 16  # older turns are pooled in the first row
# The weight that each average keeps from one turn to the one before.
LATEST, MEAN, LONG_RUN = 0.03, 0.85, 0.96


@dataclass(frozen=True)
class CycleProfiles:
    """In order of length. All is 0 for a cycle that a series lacks."""

    profiles: Tensor  # (R, N, NUM_CYCLES, PROFILES_PER_CYCLE, SLOTS)
    spread: Tensor  # (R, N, NUM_CYCLES, SLOTS) how much earlier turns differed at this phase
    turns: Tensor  # (R, N, NUM_CYCLES, SLOTS) the faded number of earlier turns with a reading at this phase
    evidence: Tensor  # (R, NUM_CYCLES, EVIDENCE_PER_CYCLE), whose first entry is 1 if the cycle is there
    lengths: Tensor  # (R, NUM_CYCLES) in steps, but infinite for a cycle that is not there


def cycle_profiles(
    history: ReadingHistory, scaler: Scaler, timeline: Timeline, windows: TokenWindows, dtype: torch.dtype
) -> CycleProfiles:
    lengths, span = _choose_cycles(history, timeline), history.span / timeline.step
    observed = ~history.values.isnan()
    positions = timeline.position(history.times).nan_to_num(0.0)
    unexplained = scaler.encode(history.values).nan_to_num(0.0).to(dtype)
    slots = timeline.slot_positions(windows.index)

    rows, tokens = windows.index.shape
    columns = unexplained.new_zeros(rows, tokens, NUM_CYCLES, PROFILES_PER_CYCLE + 2, SLOTS)
    evidence = unexplained.new_zeros(rows, NUM_CYCLES, EVIDENCE_PER_CYCLE)
    explained = unexplained.new_zeros(rows, tokens, 1, SLOTS)
    phase_counts = torch.where(lengths.isfinite(), (lengths + 0.39).floor().clamp(max=MAX_PHASES), 0).long()
    for cycle in range(NUM_CYCLES):
        for phases in set(phase_counts[:, cycle].tolist()) - {0}:
            chosen = (phase_counts[:, cycle] == phases).nonzero()[:, 0]
            length = lengths[chosen, cycle, None]
            turns = span[chosen] / length
            table = _PhaseTable(phases, min(MAX_TURNS, int(turns.max() + 1.5) + 1))
            cells = positions[chosen] * (phases / length)
            averages, repeatability = table.summarise(*table.fill(cells, unexplained[chosen], observed[chosen]))

            found = table.read(averages, slots[chosen] * (phases / length[..., None]))
            raw, departures, reliability, long_run = found.split((2, 2, 2, 1), 2)
            known_profiles = torch.cat([raw, departures + table.level_before(slots[chosen], length)], 2)
            columns[chosen, :, cycle] = torch.cat([explained[chosen] + known_profiles, reliability], 2)
            facts = torch.cat([torch.ones_like(length), length.log() / 2 - 2, turns.clamp(max=32).log() - 1], 1)
            evidence[chosen, cycle] = torch.cat([facts.to(dtype), repeatability], 1)
            if cycle + 1 < NUM_CYCLES and phase_counts[chosen, cycle + 1].any():
                explained[chosen] += long_run
                unexplained[chosen] -= table.read_pattern(averages[:, -phases:, -1], cells)
    profiles = columns[..., :PROFILES_PER_CYCLE, :]
    return CycleProfiles(profiles, columns[..., -2, :], columns[..., -1, :], evidence, lengths)


def _choose_cycles(history: ReadingHistory, timeline: Timeline) -> Tensor:
    """The longest distinct cycles that the history covers, shortest first, in steps. (R, NUM_CYCLES), then infinite."""
    lengths = torch.cat([history.season, history.cycles], 1)
    usable = (lengths > MIN_SEASON_STEPS * timeline.step) & (0.93 * lengths < history.span)
    lengths = pad((lengths / timeline.step).masked_fill(~usable, 0.0), (NUM_CYCLES, 0)).sort(1).values
    lengths = lengths[:, 1:].masked_fill(lengths[:, 1:] < 1.003 * lengths[:, :-1], 0.0)
    longest = lengths.sort(1).values[:, -NUM_CYCLES:]
    return longest.masked_fill(longest == 0, torch.inf).sort(1).values


class _PhaseTable:
    """M turns of P phases, laid end to end. A time is given in cells since the last reading, which is in the last."""

    def __init__(self, phases: int, turns: int) -> None:
        self.phases, self.turns, self.size = phases, turns, phases * turns

    def fill(self, cells: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """Share the readings (R, T) between their two nearest cells: each cell's mean and weight, (R, M * P)."""
        before, share = self._split(cells + (self.size - 1), values.dtype)
        totals, weights = values.new_zeros(2, len(values), self.size + 1)
        for cell, part in ((before, (1 - share) * observed), (before + 1, share * observed)):
            cell = torch.where(cell < 0, cell % self.phases, cell).long()
            totals.scatter_add_(1, cell, part * values)
            weights.scatter_add_(1, cell, part)
        return (totals / weights.clamp(min=1e-6))[:, :-1], weights[:, :-1].clamp(max=1)

    def summarise(self, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """What the earlier turns say of each cell and of the turn to come, (R, (M + 1) * P, 7), and two correlations.

        The seven are the latest value, the median, the mean and the smoothed departure from the level, the spread,
        the number of turns, and the long-run pattern, which is the same in every turn.
        """
        phases = self.phases
        self.levels = _moving_average(means, weights, phases - 1, 0)
        # The level of a cell is the mean of the turn around it, or else of the nearest whole turn.
        first = (weights > 0).to(torch.uint8).argmax(1, keepdim=True)
        ends = torch.arange(self.size, device=means.device) + phases // 2
        level = self.levels.gather(1, ends.maximum(first + phases - 1).clamp(max=self.size - 1))
        departures = means - level
        reach = max(1, phases // 24)
        broad, coverage = _moving_average(departures, weights, reach, reach), _moving_sum(weights, reach, reach)
        coverage = (coverage / (2 * reach + 1)).to(means.dtype)

        smooth = self._earlier(broad, coverage, LONG_RUN)[0]
        mean, turns = self._earlier(departures, weights, MEAN, smooth)
        long_run = self._earlier(departures, weights, LONG_RUN, smooth)[0][:, -phases:].repeat(1, self.turns + 1)
        spread = self._earlier((departures - long_run[:, : self.size]).abs(), weights, MEAN)[0]
        fallback = self._earlier(means, weights, MEAN, mean + pad(level, (phases, 0)))[0]
        latest = self._earlier(means, weights, LATEST, fallback)[0]

        lagged = pad(torch.stack([means, (4 * weights).clamp(max=1)]), (5 * phases, 0))
        five = [fallback.lerp(*lagged[..., back * phases :][..., : self.size + phases]) for back in range(5)]

        compared = weights * turns[:, : self.size].clamp(max=1)
        broad_skill = _correlation(broad, smooth[:, : self.size], compared)
        detail_skill = _correlation(departures - broad, (mean - smooth)[:, : self.size], compared)
        averages = torch.stack([latest, _median_of_five(*five), mean, smooth, spread, turns, long_run], 1).mT
        return averages, torch.stack([broad_skill, detail_skill], 1)

    def read(self, averages: Tensor, cells: Tensor) -> Tensor:
        """Interpolate to the slots' `cells` (R, N, SLOTS): (R, N, 7, SLOTS). All later turns read the turn to come."""
        before, share = self._split(cells.flatten(1), averages.dtype)
        sides = []
        for cell in (before, before + 1):
            turn = ((cell - 1) / self.phases).floor()
            index = cell - 1 + self.phases * ((turn + self.turns).clamp(0, self.turns) - turn)
            sides.append(averages.mT.gather(2, index.long()[:, None].expand(-1, averages.shape[-1], -1)))
        return sides[0].lerp(sides[1], share[:, None]).unflatten(2, cells.shape[1:]).transpose(1, 2)

    def read_pattern(self, pattern: Tensor, cells: Tensor) -> Tensor:
        """Interpolate one turn's `pattern` (R, P) to `cells` (R, T)."""
        before, share = self._split(cells - 1, pattern.dtype)
        index = (before - self.phases * (before / self.phases).floor()).long()
        return pattern.gather(1, index).lerp(pattern.roll(-1, 1).gather(1, index), share)

    def level_before(self, slots: Tensor, length: Tensor) -> Tensor:
        """The mean of the turn that ends where each token begins, or at the last reading, (R, N, 1, 1)."""
        end = ((slots[..., 0] - 1) * (self.phases / length) + SNAP).floor().clamp(max=0) + (self.size - 1)
        return (self.levels.gather(1, end.clamp(min=0).long()) * (end >= 0))[..., None, None]

    def _earlier(
        self, values: Tensor, weights: Tensor, kept: float, fallback: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The fading mean over earlier turns (R, (M + 1) * P), or `fallback` where there are none, and its weight."""
        steps = torch.arange(self.turns + 1, dtype=values.dtype, device=values.device)
        kernel = (kept ** (steps[:, None] - 1 - steps[:-1]).clamp(min=0)).tril(-1)
        weighted, total = ((kernel @ x.unflatten(1, (self.turns, -1))).flatten(1) for x in (weights * values, weights))
        floor = 1e-3 * kept**4
        return (weighted + floor * fallback) / (total + floor), total

    @staticmethod
    def _split(cells: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The cell before each time, and the share of the cell after."""
        before = cells.floor()
        return before, (((cells - before).to(dtype) - SNAP) / (1 - 2 * SNAP)).clamp_(0, 1)


def _moving_sum(values: Tensor, back: int, ahead: int) -> Tensor:
    """In float64, where the difference of two long sums keeps its digits."""
    sums = pad(values.double(), (back + 1, ahead)).cumsum(1)
    return sums[:, back + ahead + 1 :] - sums[:, : values.shape[1]]


def _moving_average(values: Tensor, weights: Tensor, back: int, ahead: int) -> Tensor:
    return (_moving_sum(values * weights, back, ahead) / (_moving_sum(weights, back, ahead) + 1e-4)).to(values.dtype)


def _median_of_five(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    """Many times faster than a sort. The least and the greatest of any four cannot be the median."""
    low, high = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
    return e.clamp(low.minimum(high), low.maximum(high))


def _correlation(actual: Tensor, expected: Tensor, weights: Tensor) -> Tensor:
    """(R,) as Fisher's z, which tells 0.99 from 0.9."""
    energy = (weights * actual.square()).sum(1) * (weights * expected.square()).sum(1)
    return (0.995 * (weights * actual * expected).sum(1) / (energy + 1e-6).sqrt()).atanh()

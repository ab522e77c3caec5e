"""The denoiser's causal half on readings that arrive in pieces, from a carried state of a fixed size.

All is computed in float64, and what is carried is rounded the same way wherever a piece ends. So the results do not
depend on the pieces, up to float64's rounding. Shapes: R records, T new readings, K lags, C channels.
"""

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..attention.averages import Average, average_logits
from ..attention.dynamics import phases, rotate, unrotate
from ..attention.layer import AFAAttention
from ..attention.learned_dynamics import as_dynamics
from ..attention.pairs import Pairs, Transport
from .denoiser_inputs import LARGEST, ScaledRecords
from .denoiser_kernel import resume_filters
from .denoiser_network import DenoiserNetwork
from .denoising import keep_freed_memory
from .experts import (
    LASTING_READINGS,
    PLAIN_BANK,
    RECENT_READINGS,
    SEASONAL_BANK,
    Experts,
    Panel,
    expert_errors,
    mean_error,
    relative_variances,
    trust_in,
)
from .filter_bank import LONGEST_LAG, NOISE_MEMORY, starting_state
from .reading_tokens import NEIGHBOURS, ReadingTokens, Surroundings, make_tokens, relative_to, surprise_moments
from .same_phase import ALIGNMENT_READINGS, LONG_CYCLES, NUM_PROFILES, SEASONS, blend_cycles, weigh_interpolation

# A key's variance grows as it decays, and its weight falls as a high power of that. So few decay times are kept.
DECAY_TIMES, MOST_KEYS = 1.1, 128
BANKS = {"plain": PLAIN_BANK, "seasonal": NUM_PROFILES * SEASONAL_BANK}


class EarlierCycles(NamedTuple):
    """For the times that lie whole cycles before each reading, in the order of `same_phase.py`. Each (K, R, T)."""

    values: Tensor  # interpolated
    since: Tensor  # steps from the reading before that time
    until: Tensor  # steps to the next, whose rank is
    rank: Tensor
    is_known: Tensor


class StreamEstimates(NamedTuple):
    """Each (R, T), in the units of the records. Of a record's first reading only `filtered` has a meaning."""

    predicted: Tensor
    predicted_std: Tensor
    scale: Tensor  # of the Student's t distribution about `predicted`
    dof: Tensor
    filtered: Tensor
    filtered_std: Tensor


class Carried:
    """The state of some `rows` of a fleet, which have had `count` (R,) readings each and now get T more."""

    def __init__(self, state: Mapping[str, Tensor], rows: Tensor, count: Tensor, length: int) -> None:
        self.state, self.rows, self.length = state, rows, length
        self.ranks = count[:, None] + torch.arange(length)  # (R, T)
        # Neighbouring rows, the usual case, need no copy.
        self._range = slice(int(rows[0]), int(rows[-1]) + 1) if (rows.diff() == 1).all() else None

    def __getitem__(self, name: str) -> Tensor:
        return self.state[name][self.rows if self._range is None else self._range]

    def __setitem__(self, name: str, value: Tensor) -> None:
        self.state[name][self.rows if self._range is None else self._range] = value

    def write(self, name: str, new: Tensor) -> None:
        """Put `new` (R, T, ...) in a ring that holds the latest readings' entries."""
        ring = self.state[name]
        size = ring.shape[1]
        ring[self.rows[:, None], self.ranks[:, -size:] % size] = new[:, -size:].to(ring.dtype)

    def read(self, name: str, ranks: Tensor) -> Tensor:
        return self.state[name][self.rows[:, None], ranks % self.state[name].shape[1]]

    def extend(self, name: str, new: Tensor, earlier: int | None = None) -> Tensor:
        """Write `new`, and return it after the ring's oldest entries: all of them, or the `earlier` first."""
        size = self.state[name].shape[1]
        old = self.read(name, self.ranks[:, :1] + torch.arange(min(size, earlier or size)))
        self.write(name, new)
        return torch.cat([old, new.to(old.dtype)], 1).double()

    def running_total(self, name: str, terms: Tensor) -> Tensor:
        """(C, R, 1 + T) the total so far, and after each of `terms` (C, R, T)."""
        totals = torch.cat([self[name + "_total"].T[..., None], terms], -1).cumsum(-1)
        self[name + "_total"] = totals[..., -1].T
        return totals

    def window_sums(self, name: str, terms: Tensor) -> Tensor:
        """Sums of `terms` (C, R, T) over the readings before each, as many as the ring holds."""
        entries = self.extend(name, terms.permute(1, 2, 0), self.length).permute(2, 0, 1)
        return self.running_total(name, entries[..., -self.length :] - entries[..., : self.length])[..., :-1]

    def recent_and_lasting(self, name: str, terms: Tensor) -> list[Tensor]:
        return [self.window_sums(f"{name}_{span}", terms) for span in ("recent", "lasting")]


class CachedAttention(nn.Module):
    """Stands in for a layer's attention. Each query sees itself and the `size` keys before it."""

    carried: Carried

    def __init__(self, layer: AFAAttention, name: str) -> None:
        super().__init__()
        if layer.attention_type != "isotropic" or layer.options:
            raise ValueError("Only a denoiser with plain isotropic attention, such as afa-filter, can follow a stream.")
        self.layer, self.name, self.dynamics = layer, name, as_dynamics(layer.dynamics(torch.float64))
        self.size = math.ceil(min(DECAY_TIMES / self.dynamics.decay.min().item(), MOST_KEYS))

    def forward(self, hidden_states: Tensor, times: Tensor, *_: Tensor, output_attentions: bool) -> tuple[Tensor, None]:
        layer, carried, size = self.layer, self.carried, self.size
        phase = phases(times[:, None], self.dynamics.frequencies, torch.float64)
        query, key, value = (
            unrotate(project(hidden_states).unflatten(-1, (layer.num_heads, -1)).transpose(1, 2), phase)
            for project in (layer.q_proj, layer.k_proj, layer.v_proj)
            if project is not None
        )
        # The rings stay in their own order, since only a key's time and rank matter.
        first, slots = carried.ranks[:, :1], torch.arange(size)
        ranks = torch.cat([first - 1 - (first - 1 - slots) % size, carried.ranks], 1)  # (R, size + T)
        key, value = (self._join(part, x) for part, x in (("keys", key), ("values", value)))
        pairs = Pairs(self._join("times", times[:, None])[:, 0], ranks >= 0, True).for_queries(slice(size, None))
        transport = Transport(pairs, self.dynamics.decay, torch.float64)
        logits = average_logits(query, key, transport, self.dynamics, layer.weighting, Average.STATES)
        is_dropped = carried.ranks[:, None, :, None] - ranks[:, None, None] > size
        weights = transport.weights(logits.masked_fill(is_dropped, -torch.inf))[1]
        return layer.o_proj(rotate(weights @ value, phase).transpose(1, 2).flatten(2)), None

    def _join(self, part: str, new: Tensor) -> Tensor:
        """The cache's entries and then the `new` ones (R, heads, T, ...), which also replace the oldest."""
        old, latest = self.carried[name := f"{self.name}_{part}"], slice(-self.size, None)
        joined = new.new_empty(*new.shape[:2], self.size + new.shape[2], *new.shape[3:])
        joined[:, :, : self.size], joined[:, :, self.size :] = old, (new := new.to(old.dtype))
        slots = self.carried.ranks[:, latest] % self.size
        self.carried.state[name][self.carried.rows[:, None], :, slots] = new.transpose(1, 2)[:, latest]
        return joined


class DenoiserStream:
    """`history` is how many readings back an `EarlierCycles` may point, from the last of a piece."""

    @torch.no_grad()
    def __init__(self, network: DenoiserNetwork, history: int) -> None:
        self.network, self.history = copy.deepcopy(network).to("cpu", torch.float64).eval(), history
        self.caches = []
        for index, block in enumerate(self.network.causal.layers):
            block.attention = CachedAttention(block.attention, f"layer_{index}")  # type: ignore[arg-type]
            self.caches.append(block.attention)
        self.designs = {name: torch.tensor(bank, dtype=torch.float64) for name, bank in BANKS.items()}

    def layout(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The type and the shape of each part of one record's state. It starts as zeros."""
        layout: dict[str, tuple[str, tuple[int, ...]]] = {
            "neighbours": ("f8", (NEIGHBOURS, 4)),
            "residuals": ("f8", (1, 1 + NUM_PROFILES)),
            "extremes": ("f8", (3,)),
            "changes_total": ("f8", (1,)),
            "error_bars_total": ("f8", (2,)),
            "deviations": ("f2", (self.history,)),
        }
        windows = {"alignment": (ALIGNMENT_READINGS, 3 * (SEASONS + LONG_CYCLES))}
        for name, width in {"moments": 4, **{name: len(bank) for name, bank in BANKS.items()}}.items():
            windows |= {f"{name}_recent": (RECENT_READINGS, width), f"{name}_lasting": (LASTING_READINGS, width)}
        for name, shape in windows.items():
            layout |= {name: ("f4", shape), f"{name}_total": ("f8", shape[1:])}
        for cache in self.caches:
            entries = (cache.layer.num_heads, cache.size, 2 * cache.layer.num_modes)
            layout |= {f"{cache.name}_{part}": ("f4", entries) for part in ("keys", "values")}
            layout[f"{cache.name}_times"] = ("f8", (1, cache.size))
        return layout | {name: ("f8", (7, len(bank))) for name, bank in BANKS.items()}

    @torch.inference_mode()
    def advance(self, carried: Carried, records: ScaledRecords, cycles: EarlierCycles) -> StreamEstimates:
        """Take in `records`, whose every row has a reading."""
        keep_freed_memory()
        values, ranks = records.values, carried.ranks
        has_past = ranks > 0
        reading_vars = relative_variances(records, lambda terms: carried.running_total("error_bars", terms)[..., 1:])
        last = carried.read("neighbours", ranks[:, :1] - 1)
        lags = records.times.diff(prepend=last[..., 0]).clamp(0, LONGEST_LAG) * has_past
        steps = torch.stack([lags, reading_vars, 1 / (ranks + 3).clamp(max=NOISE_MEMORY).double()], -1)
        panel = self._consult_experts(carried, values, steps, cycles)
        center, unit = panel.experts.consensus()
        surprise = relative_to(values, center, unit) * has_past

        own = torch.stack([records.times, values, surprise, reading_vars], -1)
        near = carried.extend("neighbours", own).unfold(1, NEIGHBOURS, 1)[:, :-1].flip(-1).permute(2, 3, 0, 1)
        exists = ranks > torch.arange(NEIGHBOURS)[:, None, None]
        seasons = torch.cat([torch.zeros_like(values)[None], panel.profiles.values])
        bridged = carried.extend("residuals", (values - seasons).permute(1, 2, 0))[:, :-1].permute(2, 0, 1) + seasons
        extremes, rounding_std = _extremes_and_rounding(carried, values, (values - near[1, 0]).abs() * has_past)
        moments = carried.recent_and_lasting("moments", surprise_moments(surprise))
        variances = near[3].masked_fill(~exists, 1.0)
        distance = (records.times - near[0]).abs()
        around = Surroundings(exists, distance, near[1], near[2], variances, bridged, extremes, *moments)
        side = make_tokens(records, panel, around, center, unit, two_sided=False)

        for cache in self.caches:
            cache.carried = carried
        tokens = ReadingTokens(side, side, records.times, records.observed, has_past, surprise)
        found = self.network.look_back(tokens, output_attentions=False)
        return StreamEstimates(
            center + unit * found.predicted,
            (unit * found.next_reading.tail_std).maximum(rounding_std),
            unit * found.next_reading.scale,
            found.next_reading.dof,
            torch.where(has_past, center + unit * found.filtered, values),
            unit * found.filtered_signal.std,
        )

    def _consult_experts(self, carried: Carried, values: Tensor, steps: Tensor, cycles: EarlierCycles) -> Panel:
        plain = self._run_bank(carried, "plain", values, values.new_zeros(len(PLAIN_BANK), 1, 1), steps)
        baseline, error = plain.consensus()
        deviations = ((values - baseline) / error).clamp(-4e4, 4e4)
        carried.write("deviations", deviations)
        beside = (trust_in(carried.read("deviations", cycles.rank - back).double()) for back in (1, 0))
        weight = weigh_interpolation(cycles.since, cycles.until, *beside)[1] * cycles.is_known

        def nearby_sums(*terms: Tensor) -> list[Tensor]:
            return list(carried.window_sums("alignment", torch.cat(terms)[:, 0])[:, None].chunk(3))

        profiles = blend_cycles(
            cycles.values[:, None], weight[:, None], values, baseline, trust_in(deviations), nearby_sums
        )
        offsets = profiles.values.repeat_interleave(len(SEASONAL_BANK), 0)
        seasonal = self._run_bank(carried, "seasonal", values, offsets, steps)
        experts = Experts(*map(torch.cat, zip(plain, seasonal, strict=True)))
        return Panel(experts, profiles, offsets[:0], steps[..., 1])

    def _run_bank(self, carried: Carried, name: str, values: Tensor, offsets: Tensor, steps: Tensor) -> Experts:
        designs, state, readings = self.designs[name], carried[name], (values - offsets).permute(1, 2, 0)
        if (is_new := carried.ranks[:, 0] == 0).any():
            state[is_new, :-1] = torch.stack(starting_state(readings[is_new, 0], *designs.T[:2]), 1)
        predictions, carried[name] = resume_filters(state, readings, steps, designs)
        level, level_var, noise = predictions.permute(2, 3, 0, 1).contiguous()
        expected, errors = expert_errors(values - (level + offsets), level_var + steps[..., 1], noise)
        counts = (carried.ranks.clamp(max=width).double() for width in (RECENT_READINGS, LASTING_READINGS))
        return Experts(level + offsets, expected, *map(mean_error, carried.recent_and_lasting(name, errors), counts))


def _extremes_and_rounding(carried: Carried, values: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest earlier reading (2, R, T), and `ScaledRecords.rounding_std`."""
    terms = torch.stack([values, -values, changes.masked_fill(changes == 0, LARGEST)])
    so_far = torch.where(carried.ranks[:, :1] == 0, terms[..., :1], carried["extremes"].T[..., None])
    least = torch.cat([so_far, terms], -1).cummin(-1).values
    carried["extremes"] = least[..., -1].T
    count = carried.running_total("changes", (changes > 0).double()[None])[0, :, :-1]
    lowest, negated_highest, smallest = least[..., :-1]
    return torch.stack([lowest, -negated_highest]), smallest * count / (count + 10) / 6**0.5

"""Turns readings into tokens: one for each window that holds a reading, and one for each window that is queried.

An empty window is no token, so a NaN row, an absent row and padding are the same thing. Forecast tokens attend to
the history and nothing attends to them, so queries cannot affect each other.

Shapes: R series (batch times channels), T readings, H queried times, N tokens.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .timeline import MAX_POSITION, SLOTS, Placement

_ABSENT = torch.iinfo(torch.int64).max


@dataclass(frozen=True)
class SlotMap:
    """Links times to the slots of tokens. Both fields are (R, T or H, 2), for the slot on either side."""

    cell: Tensor  # token * SLOTS + slot
    share: Tensor

    def read(self, slots: Tensor) -> Tensor:
        """Interpolate `slots` (R, N, SLOTS, width) to the times: (R, H, width)."""
        return self._blend(slots.flatten(1, 2), self.cell)

    def read_tokens(self, tokens: Tensor) -> Tensor:
        """Interpolate `tokens` (R, N, width) to the times: (R, H, width)."""
        return self._blend(tokens, self.cell // SLOTS)

    def read_columns(self, columns: Tensor) -> Tensor:
        """`read` for `columns` (R, N, width, SLOTS)."""
        rows = torch.arange(len(columns), device=columns.device)[:, None, None]
        sides = columns[rows, self.cell // SLOTS, :, self.cell % SLOTS]
        return (sides * self.share[..., None].to(columns.dtype)).sum(2)

    def _blend(self, table: Tensor, index: Tensor) -> Tensor:
        rows, cells, width = table.shape
        flat_index = index + cells * torch.arange(rows, device=index.device)[:, None, None]
        sides = table.reshape(-1, width).index_select(0, flat_index.flatten()).view(*index.shape, width)
        return (sides * self.share[..., None].to(table.dtype)).sum(2)

    def write(self, values: Tensor, num_tokens: int) -> tuple[Tensor, Tensor]:
        """Share `values` (R, T), NaN where missing, among the slots: each slot's mean and weight, (R, N, SLOTS)."""
        share = self.share.to(values.dtype) * ~values.isnan()[..., None]
        empty = values.new_zeros(len(values), num_tokens * SLOTS)
        weight = empty.scatter_add(1, self.cell.flatten(1), share.flatten(1))
        total = empty.scatter_add(1, self.cell.flatten(1), (share * values.nan_to_num(0.0)[..., None]).flatten(1))
        # The floor lets a value fade with its weight instead of vanishing at once.
        mean = total / weight.clamp(min=0.05)
        return mean.unflatten(1, (num_tokens, SLOTS)), weight.unflatten(1, (num_tokens, SLOTS))


@dataclass(frozen=True)
class TokenWindows:
    """The tokens of each series in order of time, then padding."""

    index: Tensor  # (R, N) the token's window, which is its time
    is_context: Tensor  # (R, N)
    is_padding: Tensor  # (R, N)
    readings: SlotMap
    queries: SlotMap
    neighbours: SlotMap | None  # the adjacent windows that the queries also read

    @classmethod
    def build(
        cls, readings: Placement, queries: Placement, max_windows: int, neighbours: Placement | None = None
    ) -> "TokenWindows":
        """Keep the latest `max_windows` windows of readings; those before lose their share."""
        # Odd ranks are context. A query into a window that has readings sorts first, and sees only earlier windows.
        context_rank = torch.where(readings.share > 0, 2 * readings.window + 1, _ABSENT)
        queried = [queries] if neighbours is None else [queries, neighbours]
        query_ranks = [torch.where(each.share > 0, 2 * each.window, _ABSENT).flatten(1) for each in queried]
        context, place = _distinct(context_rank.flatten(1))
        excess = ((context != _ABSENT).sum(1, keepdim=True) - max_windows).clamp(min=0)
        oldest = context.gather(1, excess)
        context = context.masked_fill(context < oldest, _ABSENT)
        ranks, tokens = _distinct(torch.cat([context, *query_ranks], 1))
        query_tokens = tokens[:, context.shape[1] :].chunk(len(queried), 1)

        def slot_map(placement: Placement, token: Tensor, share: Tensor) -> SlotMap:
            return SlotMap(token.view_as(share) * SLOTS + placement.slot, share)

        is_padding = ranks == _ABSENT
        index = ranks // 2
        return cls(
            index=index.masked_fill(is_padding, -int(MAX_POSITION)).cummax(1).values,
            is_context=(ranks % 2 == 1) & ~is_padding,
            is_padding=is_padding,
            readings=slot_map(readings, tokens.gather(1, place), readings.share * (context_rank >= oldest[..., None])),
            queries=slot_map(queries, query_tokens[0], queries.share),
            neighbours=None if neighbours is None else slot_map(neighbours, query_tokens[1], neighbours.share),
        )


def _distinct(ranks: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct entries of each row in increasing order, padded with `_ABSENT`, and where each entry is found.

    An absent entry gets some valid place.
    """
    ranks, order = ranks.sort(1)
    place = pad((ranks[:, 1:] != ranks[:, :-1]).cumsum(1), (1, 0))
    width = max(int((place[:, -1] + (ranks[:, -1] != _ABSENT)).max()), 1)
    distinct = ranks.new_full((len(ranks), width + 1), _ABSENT).scatter(1, place, ranks)[:, :width].contiguous()
    return distinct, torch.empty_like(place).scatter_(1, order, place.clamp_(max=width - 1))

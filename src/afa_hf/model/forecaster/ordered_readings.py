"""A series' readings in order of time, and their mean over any interval, however long ago or uneven.

Shapes: R series, T readings. Positions are float64, and count steps since the last reading.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .timeline import is_in_order

# An interval ends about half a step after its last step. The odd part keeps its edges off evenly spaced readings.
EDGE = 0.5137


class OrderedReadings:
    """`positions` (R, T) increase and then are infinite. `values` (R, T, ...) are 0 in that padding."""

    def __init__(self, positions: Tensor, values: Tensor) -> None:
        """Of several `values` for each reading, the first is NaN where there is no reading."""
        absent = values.reshape(*positions.shape, -1)[..., 0].isnan()
        positions = positions.masked_fill(absent, torch.nan)
        self.positions, self.values = positions.nan_to_num(torch.inf, torch.inf), values.nan_to_num(0.0)
        self.count = (~absent).sum(1, keepdim=True)
        if not is_in_order(positions):
            self.positions, order = self.positions.sort(dim=1, stable=True)
            self.values = self.values_at(order)

    def values_at(self, rows: Tensor) -> Tensor:
        """The values of the readings number `rows` (R, ...)."""
        return pick_rows(self.values, rows)

    def rows_back(self, ages: Tensor) -> tuple[Tensor, Tensor]:
        """The rows (R, K) that lie `ages` (K,) readings before the last, and whether there are such."""
        rows = self.count - 1 - ages
        return rows.clamp(min=0), rows >= 0

    def means_between(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The mean reading between neighbouring `edges` (R, ..., E + 1), and whether there is any, both (R, ..., E)."""
        rows = torch.searchsorted(self.positions, edges.flatten(1).contiguous())
        counts, totals = (x.view(edges.shape).diff() for x in (rows, self.sums.gather(1, rows)))
        return (totals / counts.clamp(min=1)).to(self.values.dtype), counts > 0

    @cached_property
    def sums(self) -> Tensor:
        """(R, T + 1, ...) of all earlier values. In float64, the difference of two long sums keeps its digits."""
        return pad(self.values.double().movedim(1, -1), (1, 0)).cumsum(-1).movedim(-1, 1).contiguous()


def pick_rows(table: Tensor, rows: Tensor) -> Tensor:
    """From `table` (R, T, ...), each series' `rows` (R, ...)."""
    flat = rows.flatten(1) + table.shape[1] * torch.arange(len(table), device=rows.device)[:, None]
    return table.flatten(0, 1).index_select(0, flat.flatten()).view(*rows.shape, *table.shape[2:])

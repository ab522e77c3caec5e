"""Computes (Q K^T)^-tau V under a causal mask, in tiles that fit a CPU's cache.

Shapes: G examples times heads, R queries, M keys, of which the last R are the queries' own tokens. `query` is
(G, R, width), `key` (G, M, width), `value` (G, M, any) and `sharpness` (G, 1, 1).
"""

import functools
import math

import torch
from torch import Tensor

# Pairs in a tile, over all examples and heads, and the limits of its rows. A taller tile wastes more on the diagonal.
TILE_PAIRS, MIN_ROWS, MAX_ROWS = 2**18, 32, 256


def mask_value(dtype: torch.dtype) -> float:
    """The Q K^T of a masked pair: so large that its weight is zero, yet small enough to add to without overflow."""
    return torch.finfo(dtype).max / 16


class _Tiling:
    """The queries' own keys are cut like the queries, so only the tiles on the diagonal need a mask."""

    def __init__(self, query: Tensor, key: Tensor, floor: float) -> None:
        groups, rows, earlier = len(query), query.shape[1], key.shape[1] - query.shape[1]
        height = min(max(MIN_ROWS, math.isqrt(TILE_PAIRS // groups)), MAX_ROWS)
        self.row_sizes = _even_sizes(rows, height)
        self.earlier_sizes = _even_sizes(earlier, max(height, TILE_PAIRS // (groups * height)))
        self.queries, self.keys = self.by_row(query), self.by_key(key)
        self.offset = len(self.earlier_sizes)  # from a row to the column of its own keys
        side = self.row_sizes[0]
        self.floor, self.diagonal_floor = floor, _diagonal_floor(floor, query.dtype, query.device)
        # Fresh memory for every tile would cost more than the arithmetic.
        self.scratch = query.new_empty(4, groups * side * max(self.row_sizes + self.earlier_sizes))
        self.views: dict[tuple[int, ...], list[Tensor]] = {}
        # Negligible weights are clamped, because a CPU is slow on subnormal numbers.
        self.min_logit = 0.55 * math.log(torch.finfo(query.dtype).tiny)

    def by_row(self, tensor: Tensor) -> tuple[Tensor, ...]:
        return tensor.split(self.row_sizes, 1)

    def by_key(self, tensor: Tensor) -> tuple[Tensor, ...]:
        return tensor.split(self.earlier_sizes + self.row_sizes, 1)

    def tile(self, row: int, column: int) -> list[Tensor]:
        """Four scratch tiles, the first of which holds Q K^T."""
        query, key = self.queries[row], self.keys[column]
        shape = (*query.shape[:2], key.shape[1])
        if shape not in self.views:
            self.views[shape] = list(self.scratch[:, : math.prod(shape)].unflatten(1, shape))
        product = torch.bmm(query, key.mT, out=self.views[shape][0])
        if column == row + self.offset:
            torch.maximum(product, self.diagonal_floor[: shape[1], : shape[2]], out=product)
        else:
            product.clamp_(min=self.floor)
        return self.views[shape]

    def weights(self, log: Tensor, power: Tensor, shift: Tensor, on_diagonal: bool, out: Tensor) -> Tensor:
        """exp(power * log + shift)."""
        torch.mul(log, power, out=out).add_(shift).clamp_(min=self.min_logit).exp_()
        return out.tril_() if on_diagonal else out


@functools.cache
def _diagonal_floor(floor: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The least Q K^T in a tile on the diagonal: `mask_value` for the keys after each query, else `floor`."""
    return torch.full((MAX_ROWS, MAX_ROWS), mask_value(dtype), dtype=dtype, device=device).triu_(1).add_(floor)


def _even_sizes(total: int, most: int) -> list[int]:
    """Split `total` into sizes near `most` or below. All but the last are multiples of 16, to fill vector registers."""
    if not total:
        return []
    size = min(total, 16 * math.ceil(total / math.ceil(total / most) / 16))
    return [min(size, total - start) for start in range(0, total, size)]


def weighted_sums(query: Tensor, key: Tensor, value: Tensor, sharpness: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The sums (G, R, any), divided by each row's largest weight, and the logarithm of that weight (G, R, 1)."""
    tiling, power = _Tiling(query, key, floor), -sharpness
    values, sums, shifts = tiling.by_key(value), [], []
    for row in range(len(tiling.queries)):
        total = shift = query.new_empty(0)
        for column in range(row + tiling.offset + 1):
            log = tiling.tile(row, column)[0].log_()
            new_shift = log.amin(-1, keepdim=True).mul_(sharpness)
            if column:
                new_shift = torch.minimum(shift, new_shift)
                total *= (new_shift - shift).clamp_(min=tiling.min_logit).exp_()
            weights, shift = tiling.weights(log, power, new_shift, column == row + tiling.offset, out=log), new_shift
            total = total.baddbmm_(weights, values[column]) if column else torch.bmm(weights, values[column])
        sums.append(total)
        shifts.append(shift)
    return torch.cat(sums, 1), -torch.cat(shifts, 1)


def weighted_sums_backward(
    query: Tensor, key: Tensor, value: Tensor, sharpness: Tensor, floor: float, log_scale: Tensor, d_sums: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the first four arguments, from those of the sums divided by exp(`log_scale`), held fixed.

    The first three are written over their arguments, and the last column of `value` gets none.
    """
    tiling, power = _Tiling(query, key, floor), -sharpness
    shifts, d_rows, d_sharpness = tiling.by_row(-log_scale), tiling.by_row(d_sums), torch.zeros_like(sharpness)
    # Each part of a gradient is dense, which a batched product needs in order to add to it quickly.
    d_queries = [part.new_zeros(part.shape) for part in tiling.queries]
    for column, (keys, values) in enumerate(zip(tiling.keys, tiling.by_key(value), strict=True)):
        d_keys, d_values = keys.new_zeros(keys.shape), values.new_zeros(values[..., :-1].shape)
        for row in range(max(0, column - tiling.offset), len(tiling.queries)):
            product, log, weights, d_weights = tiling.tile(row, column)
            tiling.weights(torch.log(product, out=log), power, shifts[row], column == row + tiling.offset, out=weights)
            d_values.baddbmm_(weights.mT, d_rows[row][..., :-1])
            d_logits = weights.mul_(torch.bmm(d_rows[row], values.mT, out=d_weights))
            d_sharpness -= log.mul_(d_logits).sum((1, 2), keepdim=True)
            d_product = d_logits.div_(product)  # the factor `power` is applied below
            d_queries[row].baddbmm_(d_product, keys)
            d_keys.baddbmm_(d_product.mT, tiling.queries[row])
        torch.mul(d_keys, power, out=keys)
        values[..., :-1] = d_values
    for queries, d_part in zip(tiling.queries, d_queries, strict=True):
        torch.mul(d_part, power, out=queries)
    return query, key, value[..., :-1], d_sharpness

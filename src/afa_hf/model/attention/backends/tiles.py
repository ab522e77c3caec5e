"""Computes (Q K^T)^-tau V under a causal mask, in tiles that fit a CPU's cache.

Shapes: G examples times heads, R queries, M keys, of which the last R are the queries' own tokens. `query` is
(G, R, width), `key` (G, M, width), `value` (G, M, any) and `sharpness` (G, 1, 1). A `log_prior` (G, M, 1) is subtracted
from the logarithm of Q K^T.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

# Pairs in a tile, over all examples and heads, and the limits of its rows. A taller tile wastes more on the diagonal.
TILE_PAIRS, MIN_ROWS, MAX_ROWS = 2**18, 32, 256


class Operands(NamedTuple):
    query: Tensor
    key: Tensor
    value: Tensor
    sharpness: Tensor
    log_prior: Tensor | None
    floor: float  # of Q K^T


def mask_value(dtype: torch.dtype) -> float:
    """The Q K^T of a masked pair: so large that its weight is zero, yet small enough to add to without overflow."""
    return torch.finfo(dtype).max / 16


class _Tiling:
    """The queries' own keys are cut like the queries, so only the tiles on the diagonal need a mask."""

    def __init__(self, query: Tensor, key: Tensor, log_prior: Tensor | None, floor: float) -> None:
        groups, rows, earlier = len(query), query.shape[1], key.shape[1] - query.shape[1]
        height = min(max(MIN_ROWS, math.isqrt(TILE_PAIRS // groups)), MAX_ROWS)
        self.row_sizes = _even_sizes(rows, height)
        self.earlier_sizes = _even_sizes(earlier, max(height, TILE_PAIRS // (groups * height)))
        self.queries, self.keys = self.by_row(query), self.by_key(key)
        self.log_priors = None if log_prior is None else self.by_key(log_prior)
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

    def log(self, product: Tensor, row: int, column: int, out: Tensor) -> Tensor:
        """The logarithm of a tile of Q K^T, less the keys' log priors."""
        torch.log(product, out=out)
        if self.log_priors is not None:
            out -= self.log_priors[column].mT
            if column == row + self.offset:  # a prior may outweigh the logarithm of the mask
                out += self.diagonal_floor[: out.shape[1], : out.shape[2]]
        return out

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


def weighted_sums(operands: Operands) -> tuple[Tensor, Tensor]:
    """The sums (G, R, any), divided by each row's largest weight, and the logarithm of that weight (G, R, 1)."""
    query, key, value, sharpness, log_prior, floor = operands
    tiling, power = _Tiling(query, key, log_prior, floor), -sharpness
    values, sums, shifts = tiling.by_key(value), [], []
    for row in range(len(tiling.queries)):
        total = shift = query.new_empty(0)
        for column in range(row + tiling.offset + 1):
            product = tiling.tile(row, column)[0]
            log = tiling.log(product, row, column, out=product)
            new_shift = log.amin(-1, keepdim=True).mul_(sharpness)
            if column:
                new_shift = torch.minimum(shift, new_shift)
                total *= (new_shift - shift).clamp_(min=tiling.min_logit).exp_()
            weights, shift = tiling.weights(log, power, new_shift, column == row + tiling.offset, out=log), new_shift
            total = total.baddbmm_(weights, values[column]) if column else torch.bmm(weights, values[column])
        sums.append(total)
        shifts.append(shift)
    return torch.cat(sums, 1), -torch.cat(shifts, 1)


def weighted_sums_backward(operands: Operands, log_scale: Tensor, d_sums: Tensor) -> Operands:
    """The gradients of the tensors, from those of the sums divided by exp(`log_scale`), held fixed.

    They are written over their operands, except for the sharpness. The last column of `value` gets none.
    """
    query, key, value, sharpness, log_prior, floor = operands
    tiling, power = _Tiling(query, key, log_prior, floor), -sharpness
    shifts, d_rows, d_sharpness = tiling.by_row(-log_scale), tiling.by_row(d_sums), torch.zeros_like(sharpness)
    # Each part of a gradient is dense, which a batched product needs in order to add to it quickly.
    d_queries = [part.new_zeros(part.shape) for part in tiling.queries]
    for column, (keys, values) in enumerate(zip(tiling.keys, tiling.by_key(value), strict=True)):
        d_keys, d_values = keys.new_zeros(keys.shape), values.new_zeros(values[..., :-1].shape)
        d_log_prior = keys.new_zeros(*keys.shape[:2], 1)
        for row in range(max(0, column - tiling.offset), len(tiling.queries)):
            product, log, weights, d_weights = tiling.tile(row, column)
            tiling.log(product, row, column, out=log)
            tiling.weights(log, power, shifts[row], column == row + tiling.offset, out=weights)
            d_values.baddbmm_(weights.mT, d_rows[row][..., :-1])
            d_logits = weights.mul_(torch.bmm(d_rows[row], values.mT, out=d_weights))
            d_sharpness -= log.mul_(d_logits).sum((1, 2), keepdim=True)
            if log_prior is not None:
                d_log_prior += d_logits.sum(1)[..., None]
            d_product = d_logits.div_(product)  # the factor `power` is applied below
            d_queries[row].baddbmm_(d_product, keys)
            d_keys.baddbmm_(d_product.mT, tiling.queries[row])
        torch.mul(d_keys, power, out=keys)
        values[..., :-1] = d_values
        if tiling.log_priors is not None:
            torch.mul(d_log_prior, sharpness, out=tiling.log_priors[column])
    for queries, d_part in zip(tiling.queries, d_queries, strict=True):
        torch.mul(d_part, power, out=queries)
    return operands._replace(value=value[..., :-1], sharpness=d_sharpness)

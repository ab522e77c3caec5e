"""A parallel prefix scan in plain, differentiable operations."""

from collections.abc import Callable

from torch import Tensor

Maps = tuple[Tensor, ...]


def prefix_scan(compose: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """Compose each map along axis 2 with all before it, in O(N) work and O(log N) depth.

    `maps` holds the coefficients of one map for each token. `compose(earlier, later)` must be associative, and keep
    the shape of each coefficient.
    """
    length = maps[0].shape[2]
    if length < 2:
        return maps

    def select(coefficients: Maps, tokens: slice) -> Maps:
        return tuple(x[:, :, tokens] for x in coefficients)

    # Scanning neighbours two by two gives the odd tokens' results. Each even token is one step past an odd one.
    odd = prefix_scan(compose, compose(select(maps, slice(0, -1, 2)), select(maps, slice(1, None, 2))))
    even = compose(select(odd, slice((length - 1) // 2)), select(maps, slice(2, None, 2)))
    results = tuple(x.clone() for x in maps)
    for result, at_odd, at_even in zip(results, odd, even, strict=True):
        result[:, :, 1::2], result[:, :, 2::2] = at_odd, at_even
    return results

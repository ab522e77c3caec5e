"""Windows from a `datasets.IterableDataset`, of which only a pool of series is in memory at a time."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from datasets import Dataset, IterableDataset

from afa_hf.training.windows import TooFewReadings, Windows

POOL_BYTES = 2**26


class WindowStream(torch.utils.data.IterableDataset):
    """Training windows without end: enough from each pool of series to cover it once, then from the next.

    They follow from the seed and the order of the series alone. So every process sees the same stream and keeps its
    share, and a resumed run finds its place by replaying it. `options` are those of `Windows`.
    """

    def __init__(self, dataset: IterableDataset, *, seed: int = 0, **options: Any) -> None:
        self.dataset, self.seed, self.options = dataset, seed, options

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        # `datasets` deals its shards out among a loader's workers.
        worker = torch.utils.data.get_worker_info()
        seeds = np.random.default_rng((self.seed, worker.id if worker else 0))
        for epoch in itertools.count():
            num_pools = 0
            for windows in self._by_pool(epoch, "train", None, seeds):
                num_pools += 1
                yield from map(windows.draw, range(len(windows)))
            if num_pools == 0:
                return
            if num_pools == 1:
                # The corpus is all here, and reopening a stream can take seconds.
                yield from map(windows.draw, itertools.count(len(windows)))

    def validation(self, size: int) -> Windows:
        """Up to `size` windows from the first pool, in periods that training leaves alone."""
        for windows in self._by_pool(0, "validation", size, np.random.default_rng(self.seed)):
            return windows
        raise TooFewReadings

    def _by_pool(self, epoch: int, part: str, size: int | None, seeds: np.random.Generator) -> Iterator[Windows]:
        rows = self.dataset.with_format("arrow")
        rows.set_epoch(epoch)
        for pool in _pools(iter(rows)):
            with suppress(TooFewReadings):
                yield Windows(pool, part, size=size, seed=int(seeds.integers(2**32)), **self.options)


def _pools(rows: Iterator[pa.Table]) -> Iterator[Dataset]:
    for first in rows:
        pool, room = [first], POOL_BYTES - first.nbytes
        while room > 0 and (row := next(rows, None)) is not None:
            pool.append(row)
            room -= row.nbytes
        yield Dataset(pa.concat_tables(pool, promote_options="permissive").combine_chunks(), fingerprint="afa-pool")

"""Synthetic training batches that mix short and long series in every step, with little padding."""

import functools

import numpy as np
from torch import Tensor

from afa_hf.data.synthetic import draw_example
from afa_hf.model.timeline import SLOTS
from afa_hf.training.collation import collate_windows

Example = dict[str, np.ndarray]

# The examples of this many steps are drawn together and sorted by length.
POOL_STEPS = 16
# Each step then takes one run of neighbours from the short, the middling and the long ones, split at these shares.
STRATA = (0.55, 0.87)


def synthetic_batches(seed: int, step: int, size: int) -> list[dict[str, Tensor]]:
    """The `size` examples of a step, as a few batches of similar length."""
    pool, turn = divmod(step, POOL_STEPS)
    return [collate_windows(stratum[turn]) for stratum in _pool(seed, pool, size)]


@functools.lru_cache(maxsize=1)
def _pool(seed: int, pool: int, size: int) -> list[list[list[Example]]]:
    """Examples by stratum, then by step."""
    examples = sorted((draw_example((seed, pool, index)) for index in range(POOL_STEPS * size)), key=_token_estimate)
    shuffler = np.random.default_rng((seed, pool))
    strata = np.split(np.arange(len(examples)), [POOL_STEPS * round(share * size) for share in STRATA])
    return [
        [[examples[index] for index in run] for run in shuffler.permutation(stratum.reshape(POOL_STEPS, -1))]
        for stratum in strata
        if len(stratum)
    ]


def _token_estimate(example: Example) -> float:
    past, future, season = example["past_times"], example["future_times"], float(example["season_length"])
    spacing = np.sort(np.diff(past))[(len(past) - 2) // 3] if len(past) > 1 else 1.0
    window = min(season or spacing * max(len(past) / 24, 4), spacing * SLOTS)
    return (past[-1] - past[0] + len(future)) / window

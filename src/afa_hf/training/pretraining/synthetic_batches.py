"""Synthetic training batches that mix short and long series in every step, with little padding."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from afa_hf.data.synthetic import draw_example
from afa_hf.model import AFAConfig
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.timeline import SLOTS
from afa_hf.model.forecaster.tokens import Tokens, tokenize
from afa_hf.model.modeling_forecast import scaled_targets
from afa_hf.training.collation import collate_windows

Example = dict[str, np.ndarray]

# The examples of this many steps are drawn together and sorted by length.
POOL_STEPS = 16
# Each step then takes one run of neighbours from the short, the middling and the long ones, split at these shares.
STRATA = (0.55, 0.87)


class Batch(NamedTuple):
    tokens: Tokens
    targets: Tensor  # (series, horizon), scaled


def prepare_batch(config: AFAConfig, windows: dict[str, Tensor]) -> Batch:
    """All the work on collated examples that needs no weights."""
    timing = {name: windows[name] for name in ("past_times", "future_times", "season_length")}
    tokens = tokenize(gather_inputs(config, windows["past_values"], **timing), config, torch.float32)
    return Batch(tokens, scaled_targets(windows["future_values"], tokens).float())


@dataclass(frozen=True)
class SyntheticSteps(Dataset):
    """The batches of each step. Reading the steps in order is fastest."""

    config: AFAConfig
    seed: int
    size: int
    archetype_share: Callable[[int], float]  # by step

    def __getitem__(self, step: int) -> list[Batch]:
        batches = synthetic_batches(self.seed, step, self.size, self.archetype_share(step))
        return [prepare_batch(self.config, windows) for windows in batches]


def synthetic_batches(seed: int, step: int, size: int, archetype_share: float = 0.0) -> list[dict[str, Tensor]]:
    """The `size` examples of a step, as a few batches of similar length."""
    pool, turn = divmod(step, POOL_STEPS)
    return [collate_windows(stratum[turn]) for stratum in _pool(seed, pool, size, archetype_share)]


@functools.lru_cache(maxsize=1)
def _pool(seed: int, pool: int, size: int, archetype_share: float) -> list[list[list[Example]]]:
    """Examples by stratum, then by step."""
    count = POOL_STEPS * size
    examples = [draw_example((seed, pool, index), archetype=index < archetype_share * count) for index in range(count)]
    examples.sort(key=_token_estimate)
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

"""Synthetic training batches that mix short and long series in every step, with little padding."""

import functools
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from afa_hf.model import AFAConfig
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.timeline import MIN_SEASON_STEPS, SLOTS, UNSEASONAL_LENGTHS, UNSEASONAL_STEPS
from afa_hf.model.forecaster.tokens import Tokens, tokenize
from afa_hf.model.modeling_forecast import scaled_targets
from afa_hf.training.collation import collate_windows
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.synthetic import draw_example
from afa_hf.training.synthetic.long_examples import Example, draw_long_example

# The examples of this many steps are drawn together and sorted by length.
POOL_STEPS = 32
# Each step then takes one run of neighbours from each range of lengths, split at these shares.
STRATA = (0.4, 0.62, 0.83)


class Batch(NamedTuple):
    tokens: Tokens
    targets: Tensor  # (series, horizon), scaled


def prepare_batch(config: AFAConfig, windows: dict[str, Tensor]) -> Batch:
    """All the work on collated examples that needs no weights."""
    inputs = {name: tensor for name, tensor in windows.items() if name != "future_values"}
    tokens = tokenize(gather_inputs(config, **inputs), config, torch.float32)
    return Batch(tokens, scaled_targets(windows["future_values"], tokens).float())


@dataclass(frozen=True)
class SyntheticSteps(Dataset):
    """The batches of each step. Reading the steps in order is fastest."""

    config: AFAConfig
    seed: int
    size: int
    archetype_share: Callable[[int], float]  # by step
    real: RealSeries | None = None
    real_share: float = 0.0
    passes: int = 1  # over each pool
    _prepared: dict[int, list[Batch]] = field(default_factory=dict)

    def __getitem__(self, step: int) -> list[Batch]:
        pool, turn = step // (self.passes * POOL_STEPS), step % POOL_STEPS
        if self.passes == 1:
            return self._prepare(step, step)
        first = pool * POOL_STEPS + turn
        if first not in self._prepared:
            self._prepared.pop(first - POOL_STEPS, None)
            self._prepared[first] = self._prepare(first, step - step % (self.passes * POOL_STEPS))
        return self._prepared[first]

    def _prepare(self, index: int, step: int) -> list[Batch]:
        """The batches number `index`, in the mix of `step`."""
        draw = draw_long_example if self.config.whole_history else draw_example
        mix = _Mix(draw, self.archetype_share(step), self.real, self.real_share)
        batches = _batches(self.seed, index, self.size, mix, self.config.max_windows)
        return [prepare_batch(self.config, windows) for windows in batches]


class _Mix(NamedTuple):
    """Where examples come from."""

    synthetic: Callable[..., Example]
    archetype_share: float
    real: RealSeries | None = None
    real_share: float = 0.0

    def draw(self, seed: Sequence[int], place: float) -> Example:
        """`place`, from 0 to 1, decides the source."""
        if self.real is not None and place < self.real_share:
            return self.real.draw(seed)
        return self.synthetic(seed, archetype=place < self.real_share + self.archetype_share)


def synthetic_batches(seed: int, step: int, size: int, archetype_share: float = 0.0) -> list[dict[str, Tensor]]:
    """The `size` examples of a step, as a few batches of similar length."""
    return _batches(seed, step, size, _Mix(draw_example, archetype_share), AFAConfig.max_windows)


def _batches(seed: int, step: int, size: int, mix: _Mix, max_windows: int) -> list[dict[str, Tensor]]:
    pool, turn = divmod(step, POOL_STEPS)
    return [collate_windows(stratum[turn]) for stratum in _pool(seed, pool, size, mix, max_windows)]


@functools.lru_cache(maxsize=1)
def _pool(seed: int, pool: int, size: int, mix: _Mix, max_windows: int) -> list[list[list[Example]]]:
    """Examples by stratum, then by step."""
    count = POOL_STEPS * size
    examples = [mix.draw((seed, pool, index), index / count) for index in range(count)]
    examples.sort(key=lambda example: _length(example, max_windows))
    shuffler = np.random.default_rng((seed, pool))
    strata = np.split(np.arange(len(examples)), [POOL_STEPS * round(share * size) for share in STRATA])
    return [
        [[examples[index] for index in run] for run in shuffler.permutation(stratum.reshape(POOL_STEPS, -1))]
        for stratum in strata
        if len(stratum)
    ]


def _length(example: Example, max_windows: int) -> tuple[int, int]:
    """About how many tokens an example makes, in fours, and then its readings."""
    past, future = example["past_times"], example["future_times"]
    recent = past[-SLOTS * max_windows :]
    steps = np.sort(np.diff(recent)) if len(recent) > 1 else np.ones(1)
    spacing = max(steps[(len(steps) - 1) // 3], steps[(len(steps) - 1) * 9 // 10] / 8)
    season = float(example["season_length"]) / spacing
    window = UNSEASONAL_STEPS[bisect_left(UNSEASONAL_LENGTHS, len(recent))]
    if MIN_SEASON_STEPS < season < (recent[-1] - recent[0]) / spacing:
        window = season / math.ceil(season / SLOTS - 0.1) if season > SLOTS else season
    read, queried = (np.count_nonzero(np.diff(times // (window * spacing))) for times in (recent, future))
    return (2 * max_windows if read >= max_windows else int(read + 1.5 * queried)) // 4, len(past)

"""A forecaster's training batches, which mix short and long series in every step, with little padding."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afa_hf.model import AFAConfig
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.timeline import MIN_SEASON_STEPS, SLOTS, UNSEASONAL_LENGTHS, UNSEASONAL_STEPS
from afa_hf.model.forecaster.tokens import Tokens, tokenize
from afa_hf.model.modeling_forecast import scaled_targets
from afa_hf.training.collation import collate_windows
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.pretraining.task import Shard
from afa_hf.training.synthetic import draw_example
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.disturbances import damage_history
from afa_hf.training.synthetic.drills import draw_drill
from afa_hf.training.synthetic.long_examples import Example, draw_long_example

# The examples of this many steps are drawn together and sorted by length.
POOL_STEPS = 32
# Each step then takes one run of neighbours from each range of lengths, split at these shares.
STRATA = (0.3, 0.52, 0.78)


class Batch(NamedTuple):
    tokens: Tokens
    targets: Tensor  # (series, horizon), scaled


class Mix(NamedTuple):
    """Where examples come from. The fields are those of the config and the run."""

    whole_history: bool = False
    archetype_share: float = 0.0
    real: RealSeries | None = None
    corpus: Mapping[str, float] = {}
    corpus_share: float = 0.0
    damage_share: float = 0.0
    drill_share: float = 0.0

    def draw(self, seed: Sequence[int], place: float) -> Example:
        """`place`, from 0 to 1, decides the source."""
        if self.real is not None and place < self.corpus_share:
            example = self.real.draw(seed, self.corpus)
        elif place >= 1 - self.drill_share:
            example = draw_drill(seed)
        else:
            generate = draw_long_example if self.whole_history else draw_example
            example = generate(seed, archetype=place < self.corpus_share + self.archetype_share)
        dice = Dice(np.random.PCG64([*seed, 3]))
        return damage_history(dice, example) if dice.chance(self.damage_share) else example


def draw_pool(seed: Sequence[int], size: int, mix: Mix, max_windows: int) -> list[list[list[Example]]]:
    """For each of `POOL_STEPS` steps, its `size` examples in a few groups of similar length."""
    count = POOL_STEPS * size
    examples = [mix.draw((*seed, index), index / count) for index in range(count)]
    examples.sort(key=lambda example: _length(example, max_windows))
    shuffler = np.random.default_rng(seed)
    strata = np.split(np.arange(count), [POOL_STEPS * round(share * size) for share in STRATA])
    runs = [shuffler.permutation(stratum.reshape(POOL_STEPS, -1)) for stratum in strata if len(stratum)]
    return [[[examples[index] for index in run] for run in step] for step in zip(*runs, strict=True)]


def prepare_step(config: AFAConfig, groups: list[list[Example]], shard: Shard) -> list[Batch]:
    """A batch for each group in which the shard has an example."""
    starts = (shard.rank - np.cumsum([0, *map(len, groups[:-1])])) % shard.total
    own = [group[start :: shard.total] for group, start in zip(groups, starts, strict=True)]
    return [prepare_batch(config, collate_windows(group)) for group in own if group]


def prepare_batch(config: AFAConfig, windows: dict[str, Tensor]) -> Batch:
    """All the work on collated examples that needs no weights."""
    inputs: dict[str, Any] = {name: tensor for name, tensor in windows.items() if name != "future_values"}
    tokens = tokenize(gather_inputs(config, **inputs), config, torch.float32)
    return Batch(tokens, scaled_targets(windows["future_values"], tokens).float())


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

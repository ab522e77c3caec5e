"""The denoiser's training batches: pieces of synthetic and real records, with gaps and faults put in."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afa_hf.model.denoiser.denoiser_inputs import scale_records
from afa_hf.model.denoiser.denoiser_kernel import tokenize_readings
from afa_hf.model.denoiser.denoiser_loss import Targets
from afa_hf.model.denoiser.reading_tokens import ReadingTokens
from afa_hf.training.pretraining.real_records import RealRecords
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.noisy_records import NoisyRecord, add_faults, draw_gaps, draw_noisy_record

# The records of this many steps are drawn together, and their pieces shuffled.
POOL_STEPS = 24
# Rows that are tokenized at once. More would fall out of the processor's cache.
ROWS_AT_ONCE = 3 * 2**14
VALIDATION_RECORDS, VALIDATION_LENGTH = 128, 256


class DenoiserBatch(NamedTuple):
    tokens: ReadingTokens
    targets: Targets


def draw_pool(
    seed: tuple[int, ...], rows: int, length: int, piece: int, real: RealRecords | None, real_share: float
) -> list[DenoiserBatch]:
    """`POOL_STEPS` batches of `rows` rows: records of `length` rows, tokenized whole and then cut into pieces."""
    dice = Dice(np.random.PCG64(seed))
    records = []
    for _ in range(POOL_STEPS * rows // length):
        record = real.draw(dice, length) if real and dice.chance(real_share) else None
        records.append(record or draw_noisy_record(dice, length))
    size = max(1, ROWS_AT_ONCE // length)
    parts = [_prepare(dice, records[first : first + size]) for first in range(0, len(records), size)]
    pool = map_tensors(lambda *fields: torch.cat(fields).unflatten(1, (-1, piece)).flatten(0, 1), *parts)
    order = torch.from_numpy(dice.permutation(len(pool.tokens.times)))
    return [map_tensors(lambda field, chosen=chosen: field[chosen], pool) for chosen in order.chunk(POOL_STEPS)]


def draw_validation(real: RealRecords) -> DenoiserBatch | None:
    """Always the same records, faults and gaps. None if the series are too short."""
    dice = Dice(np.random.PCG64(0))
    records = [record for _ in range(VALIDATION_RECORDS) if (record := real.draw(dice, VALIDATION_LENGTH))]
    return _prepare(dice, records) if records else None


def map_tensors(function: Any, *trees: Any) -> Any:
    """Apply `function` to the matching tensors of nested named tuples."""
    if isinstance(trees[0], Tensor):
        return function(*trees)
    return type(trees[0])(*(map_tensors(function, *fields) for fields in zip(*trees, strict=True)))


def _prepare(dice: Dice, records: list[NoisyRecord]) -> DenoiserBatch:
    def stacked(name: str) -> Tensor:
        return torch.from_numpy(np.array([getattr(record, name) for record in records], dtype=float))

    readings = stacked("readings")
    seen = torch.from_numpy(np.stack([add_faults(dice, record.readings) for record in records]))
    seen[torch.from_numpy(np.stack([draw_gaps(dice, len(record.times)) for record in records]))] = torch.nan
    scaled, layout = scale_records(
        seen[..., None], None, stacked("times"), stacked("variances")[..., None], stacked("cycles")
    )
    # Where the network saw another value or none, the reading itself is new to it.
    new_readings = torch.where(seen == readings, stacked("second_readings"), readings)
    targets = Targets(*(x / layout.scale for x in (readings, new_readings, stacked("signal"))))
    return DenoiserBatch(tokenize_readings(scaled, readings.device), targets)

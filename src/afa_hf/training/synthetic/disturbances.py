"""What may befall any series, generated or real: a change of course, which lasts, and damage to the record."""

import numpy as np

from afa_hf.training.synthetic.dice import Dice

Example = dict[str, np.ndarray]
# A shorter history is left whole: too little of it would remain to tell damage from signal.
MIN_DAMAGED_READINGS = 40


def change_course(dice: Dice, times: np.ndarray, values: np.ndarray, cycle: float) -> np.ndarray:
    """Now and then, a recent jump of any size, or a steady drift. The past ends at time 0."""
    jumps, drifts = dice.chance(0.035), dice.chance(0.025)
    if not (jumps or drifts):
        return values
    spread, cycle = values[(times <= 0) & ~np.isnan(values)][-500:].std(), max(cycle, 7)
    if jumps:
        age = dice.log_uniform(2.5, 40 + cycle)
        # A new level that has held for long is the likelier to go on holding.
        lasts = age * (1 + dice.exponential(2)) if dice.chance(1.5 / (age + 2)) else np.inf
        size = dice.pick({1: 3, -1: 2}) * spread * dice.log_uniform(1.5, 300)
        values = values + size * ((times > -age) & (times <= lasts - age))
    if drifts:
        start = -cycle * dice.log_uniform(4, 80)
        slope = dice.pick({1: 1, -1: 1}) * spread * dice.log_uniform(0.05, 1) / cycle
        values = values + slope * np.maximum(times, start)
    return values


def damage_history(dice: Dice, example: Example) -> Example:
    """Spikes, lost readings, outages or a stuck sensor. The first two often come together, which is the hard case."""
    count = len(example["past_times"])
    if count < MIN_DAMAGED_READINGS:
        return example
    draw = dice.random()
    if draw > 0.85:
        values, length = example["past_values"].copy(), round(dice.log_uniform(4, min(count / 4, 300)))
        start = max(0, count - length - round(dice.log_uniform(1, count)))
        values[start : start + length] = values[start] if dice.chance(0.7) else values.min()
        example = example | {"past_values": values}
    if dice.chance(0.3) or 0.75 < draw <= 0.85:
        end = count - round(dice.log_uniform(1, count / 2))
        length = round(dice.log_uniform(3, min(count / 3, 400)))
        example = _keep(example, (np.arange(count) < end - length) | (np.arange(count) >= end))
    if 0.2 < draw <= 0.75:
        example = lose_readings(dice, example, dice.uniform(0.1, 0.6))
    if draw < 0.55:
        smallest = dice.log_uniform(2, 12)
        example = put_in_spikes(dice, example, dice.log_uniform(0.004, 0.06), (smallest, 2 * smallest))
    return example


def lose_readings(dice: Dice, example: Example, share: float) -> Example:
    kept = dice.random(len(example["past_times"])) >= share
    kept[:2] = True
    return _keep(example, kept)


def put_in_spikes(dice: Dice, example: Example, share: float, sizes: tuple[float, float]) -> Example:
    """Move a `share` of the past readings by between `sizes` standard deviations: all one way, or either way."""
    values = example["past_values"]
    signs = np.where(dice.random(values.shape) < dice.pick({0.5: 4, 1.0: 2, 0.0: 1}), 1, -1)
    spikes = signs * dice.uniform(*sizes, values.shape) * values[-2000:].std()
    return example | {"past_values": values + spikes * (dice.random(values.shape) < share)}


def _keep(example: Example, kept: np.ndarray) -> Example:
    return example | {name: example[name][kept] for name in ("past_values", "past_times")}

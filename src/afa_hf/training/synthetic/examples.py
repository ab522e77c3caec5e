"""One synthetic forecasting problem, in the forecaster's argument names."""

from collections.abc import Sequence

import numpy as np

from afa_hf.training.synthetic.archetypes import draw_archetype
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.schedule import Schedule, draw_schedule
from afa_hf.training.synthetic.sensor import read_signal
from afa_hf.training.synthetic.signal import draw_signal


def draw_example(seed: Sequence[int], archetype: bool = False) -> dict[str, np.ndarray]:
    """The same `seed` always gives the same example. Values are (time, 1), and a `season_length` of 0 is none."""
    dice = Dice(np.random.PCG64(seed))
    schedule, values = draw_archetype(dice) if archetype else draw_general(dice)
    context = schedule.context
    return {
        "past_values": values[:context, None],
        "past_times": schedule.times[:context],
        "future_values": values[context:, None],
        "future_times": schedule.times[context:],
        "season_length": np.array(stated_season(dice, schedule.period)),
    }


def draw_general(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """A schedule, and the readings at its times, with every part drawn independently."""
    schedule = draw_schedule(dice)
    return schedule, read_signal(dice, draw_signal(dice, schedule), schedule)


def stated_season(dice: Dice, period: float) -> float:
    """Users and detectors sometimes give no season, a wrong one, or a multiple of the right one."""
    truth = 0.0 if period == 1 else period
    match dice.pick({"right": 92, "none": 3, "wrong": 3, "multiple": 2}):
        case "right":
            return float(truth)
        case "none":
            return 0.0
        case "wrong":
            return float(round(dice.log_uniform(3, 100)))
        case _:
            return float(truth * dice.pick({2: 1, 7: 2}))

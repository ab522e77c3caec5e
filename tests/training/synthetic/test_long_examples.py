import numpy as np
import pytest

from afa_hf.training.synthetic.calendar_series import thinned_times
from afa_hf.training.synthetic.drills import draw_drill
from afa_hf.training.synthetic.long_examples import draw_long_example


@pytest.fixture(scope="module")
def examples():
    return [draw_long_example((0, index)) for index in range(600)]


def test_examples_are_finite_ordered_and_repeatable(examples):
    for example in examples:
        assert all(np.isfinite(array).all() for array in example.values())
        assert (np.diff(np.concatenate([example["past_times"], example["future_times"]])) >= 0).all()
        assert len(example["future_values"]) == len(example["future_times"]) > 0
    np.testing.assert_equal(draw_long_example((0, 7)), examples[7])


KINDS = {
    "a day within a week within a year": lambda e: (
        e["cycle_lengths"].min() > 1 and np.ptp(e["past_times"]) > e["cycle_lengths"][2]
    ),
    "minutes": lambda e: e["cycle_lengths"][0] == 1440,
    "mostly zeros": lambda e: (e["past_values"] == 0).mean() > 0.6,
    "a running count": lambda e: (np.diff(e["past_values"][:, 0]) >= 0).all() and (e["past_values"] % 1 == 0).all(),
    "a season shorter than the gaps": lambda e: 0 < e["season_length"] < 0.5,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_series_is_drawn(examples, kind):
    assert 2 <= sum(map(KINDS[kind], examples)) < 150


@pytest.mark.parametrize("day", [24, 288, 1440])
def test_thinned_history_is_short_and_still_visits_every_time_of_day(day):
    stretches = thinned_times(800 * day, 10, day)
    times = np.concatenate(stretches)
    assert len(times) < 10_000
    assert times[0] < -799 * day
    assert len(np.unique(stretches[0] % day)) == min(day, len(stretches[0]))


def test_drills_repeat_by_seed_and_have_a_past_with_a_scale_before_their_future():
    drills = [draw_drill((0, index)) for index in range(100)]
    np.testing.assert_equal(drills[7], draw_drill((0, 7)))
    for drill in drills:
        assert drill.keys() == draw_long_example((0, 0)).keys()
        assert drill["past_times"].max() < drill["future_times"].min()
        assert 0 < np.ptp(drill["past_values"]) < np.inf
    assert 5 < sum((drill["past_values"] == 0).mean() > 0.4 for drill in drills) < 35
